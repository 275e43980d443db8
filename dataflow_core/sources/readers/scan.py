"""`ScanReader` reads a stored table a tile at a time, so that it need not fit in memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from typing_extensions import override

from dataflow_core.errors import SourceAbsentError
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities, sorted_entities
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Array, Kind
from dataflow_core.graph.source import Reader
from dataflow_core.sources.parsers.entities import factorize_entities
from dataflow_core.sources.parsers.limits import check_grid_size
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.table_parser import LongTable, TableParser
from dataflow_core.sources.parsers.times import read_times
from dataflow_core.timeline.moments import DAY, HOUR, timestamp
from dataflow_core.timeline.span import EMPTY, Span


@dataclass(frozen=True)
class TimeRange:
    """Moments from `first` to `last`, both included. Naive times are read in `tz`."""

    first: int
    last: int
    tz: str

    def aware(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        """Return both ends with their zone, widened to whole microseconds."""
        return timestamp(self.first).floor("us"), timestamp(self.last).ceil("us")

    def naive(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        """Return both ends on the wall clock, a little wider, since it may go back in between."""
        slack = pd.Timedelta(0 if self.tz == "UTC" else HOUR)
        first, last = (moment.tz_convert(self.tz).tz_localize(None) for moment in self.aware())
        return first - slack, last + slack


class Scan(ABC):
    """A stored long table, from which rows can be fetched by time.

    Attributes:
        kinds: Each column's kind, or None if it cannot be a field, as a column of times cannot.
        named_only: Columns that are read only if the user names them, like the keys of Hive paths.
    """

    origin: Origin
    kinds: Mapping[str, Kind | None]
    named_only: frozenset[str] = frozenset()

    @abstractmethod
    def select(self, columns: Sequence[str], times: TimeRange, entities: Entities) -> pd.DataFrame:
        """Fetch the rows of these times and entities (None for all). More may come, never fewer."""

    @abstractmethod
    def distinct(self, column: str, limit: int | None = None) -> pd.Series:
        """Fetch a column's distinct values. With a `limit`, a sample of about that size will do."""

    @abstractmethod
    def time_bounds(self) -> pd.Series:
        """Fetch a few times that include the earliest and the latest; none if there are no rows."""

    def stamp(self, times: TimeRange) -> object | None:
        """Return a value that changes when these rows do, or None if only reading them can tell."""
        return None


@dataclass(frozen=True)
class ScannedSource:
    """What a `ScanReader` needs from the source that opened it.

    Attributes:
        parser: Turns the fetched table into rows.
        open_on_rows: Returns a reader that makes bars of those rows, as the source does.
        settings: The source's arguments. They are part of a stamp, as they change what is read.
    """

    parser: TableParser
    open_on_rows: Callable[[Rows], Reader]
    settings: Mapping[str, object]


class ScanReader(Reader):
    """A reader that fetches only the rows and columns of each read from a `Scan`."""

    def __init__(self, source: ScannedSource, scan: Scan) -> None:
        self._source, self._scan = source, scan
        parser = source.parser
        columns = self._columns = parser.columns
        if parser.entities and not columns.entity:
            raise scan.origin.error("entities= needs an entity= column.")
        named = set(columns.all_named)
        present = [name for name in scan.kinds if name in named or name not in scan.named_only]
        # The kinds of the stored columns that fields are made from.
        self._stored: dict[str, Kind] = {}
        for name in columns.select_fields(present, scan.origin):
            if (kind := scan.kinds[name]) is None:
                raise scan.origin.error(
                    f"column {name!r} is not numbers, booleans or text. Leave it out: see fields=."
                )
            self._stored[name] = kind
        # Without a frequency the grid is the table's own times, so all of them are needed.
        times = scan.time_bounds() if parser.frequency else scan.distinct(columns.time[0])
        if times.empty:
            raise SourceAbsentError(f"There are no rows in {scan.origin.name}.")
        known_at = scan.distinct(columns.known_at, 1000) if columns.known_at else None
        self._layout = parser.find_layout([times], known_at, scan.origin)
        if parser.needs_all_times(self._layout):
            times = scan.distinct(columns.time[0])
            self._layout = parser.find_layout([times], known_at, scan.origin)
        self.grid = self._layout.grid
        # An event's date is stored as the start of its day, but counts as the end.
        self._date_margin = DAY + HOUR if self._layout.times_are_dates else 0
        moments = read_times([times], self.grid.tz, scan.origin).ns
        self._time_bounds = int(moments.min()) - 1, int(moments.max()) + self._date_margin
        positions = parser.find_positions([times], self._layout, scan.origin)
        check_grid_size(self.grid, np.sort(positions), 0, scan.origin)
        self._extent = (
            Span(int(positions.min()), int(positions.max()) + 1) if len(positions) else EMPTY
        )
        self.kinds = parser.field_kinds(self._stored)

    @cached_property
    def entities(self) -> Entities:  # type: ignore[override]
        """The entities that the user listed, or else all that the table has."""
        listed = self._source.parser.entities
        if self._columns.entity is None or listed:
            return listed
        _, names = factorize_entities(self._scan.distinct(self._columns.entity), self._scan.origin)
        return sorted_entities(set(names))

    @override
    def extent(self, as_of: int | None) -> Span:
        span = self._extent
        if as_of is not None:
            # A row may be known before its bar is complete, but no such bar is ever wanted.
            span &= Span(span.start, self.grid.first_incomplete(as_of) + 1)
        elif not self._source.parser.can_leave_out_rows():
            return span
        last = self._find_known_bars(span, as_of, from_start=False)
        if not last:
            return last
        return self._find_known_bars(span, as_of, from_start=True) | last

    @override
    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        rows = self._fetch_rows(span, entities, self._source.parser.columns_for(fields))
        return self._source.open_on_rows(rows).read(span, as_of, entities, fields)

    @override
    def rows(self, span: Span) -> Rows:
        return self._fetch_rows(span, self.entities, list(self._stored))

    @override
    def count_left_out(self, after: int | None, until: int | None, pieces: int) -> dict[str, int]:
        if not self._source.parser.can_leave_out_rows():
            return {}
        after = self._time_bounds[0] if after is None else after
        until = self._time_bounds[1] if until is None else until
        counts: Counter[str] = Counter()
        # Here a span holds moments, and not bars.
        for piece in Span(after, until).cut(pieces):
            times = TimeRange(piece.start - self._date_margin, piece.stop, self.grid.tz)
            if left_out := self._parse(times, self.entities, list(self._stored)[:1]).left_out:
                counts.update(left_out.count_between(piece.start, piece.stop))
        return counts

    @override
    def stamp(self, span: Span, as_of: int | None) -> object:
        stamp = self._scan.stamp(self._time_range(span))
        if stamp is None:
            return super().stamp(span, as_of)
        return stamp, self._source.settings, self.entities

    def _find_known_bars(self, span: Span, as_of: int | None, from_start: bool) -> Span:
        """Read growing pieces from one end, and return the known bars of the first that has any."""
        size = 16
        while span:
            if from_start:
                piece = span & Span(span.start, span.start + size)
                span = Span(piece.stop, span.stop)
            else:
                piece = span & Span(span.stop - size, span.stop)
                span = Span(span.start, piece.start)
            rows = self._fetch_rows(piece, self.entities, list(self._stored)[:1])
            known = rows.known_by(as_of).position
            if len(known):
                return Span(int(known[0]), int(known[-1]) + 1)
            size = min(4 * size, 16_384)
        return EMPTY

    def _time_range(self, span: Span) -> TimeRange:
        """Return the times that a row of these bars can have, however it is labelled."""
        earliest = min(self.grid.completion(span.start - 1), self.grid.label(span.start))
        latest = self.grid.completion(span.stop - 1)
        return TimeRange(earliest - self._date_margin, latest, self.grid.tz)

    def _fetch_rows(self, span: Span, entities: Entities, fields: Sequence[str]) -> Rows:
        rows = self._parse(self._time_range(span), entities, fields)
        arrays = {name: self._cast_to_declared(name, rows.fields[name]) for name in fields}
        return replace(rows, fields=arrays).over(span)

    def _parse(self, times: TimeRange, entities: Entities, fields: Sequence[str]) -> Rows:
        """Fetch and parse the rows of these times, and perhaps of a few more."""
        parser = self._source.parser
        columns = replace(self._columns, fields=tuple(fields))
        is_subset = entities != self.entities or parser.entities
        names = list(dict.fromkeys(columns.all_named))
        frame = self._scan.select(names, times, entities if is_subset else None)
        table = LongTable(frame, columns, self._scan.origin)
        return parser.parse_rows(table, self._layout, entities)

    def _cast_to_declared(self, field: str, array: Array) -> Array:
        """Give values their column's declared kind, so that it does not depend on the tile."""
        declared = self._stored[field]
        if values.is_missing(array).all():
            return values.blank(len(array), declared)
        actual = values.kind_of(array)
        can_widen = declared == "float" and actual in ("integer", "boolean")
        if actual != declared and not can_widen:
            raise self._scan.origin.error(
                f"column {field!r} is declared {declared} but holds {actual}."
            )
        return values.as_kind(array, declared, field)
