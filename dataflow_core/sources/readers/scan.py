"""Sources that are read a tile at a time, from data that need not fit in memory."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from dataflow_core.errors import SourceAbsentError
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities, sorted_entities
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Array, Kind
from dataflow_core.graph.source import Reader
from dataflow_core.sources.parsers.columns import entities_in
from dataflow_core.sources.parsers.limits import refuse_vast
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.timeline.moments import HOUR, timestamp
from dataflow_core.timeline.span import EMPTY, Span

if TYPE_CHECKING:
    from dataflow_core.sources.tabular import Tabular


@dataclass(frozen=True)
class Between:
    """Moments from `first` to `last`, both included. Naive times are read in `tz`."""

    first: int
    last: int
    tz: str

    def aware(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        return timestamp(self.first).floor("us"), timestamp(self.last).ceil("us")

    def naive(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        """A little wider, since the clocks may go back in between."""
        slack = pd.Timedelta(0 if self.tz == "UTC" else HOUR)
        first, last = (moment.tz_convert(self.tz).tz_localize(None) for moment in self.aware())
        return first - slack, last + slack


class Scan(ABC):
    """A stored table. What it returns may hold more rows than were asked for, never fewer."""

    origin: Origin
    kinds: Mapping[str, Kind | None]
    # Columns that are read only if the user names them, like the keys of Hive paths.
    named_only: frozenset[str] = frozenset()

    @abstractmethod
    def select(
        self, columns: Sequence[str], times: Between, entities: Entities
    ) -> pd.DataFrame: ...

    @abstractmethod
    def distinct(self, column: str, most: int | None = None) -> pd.Series: ...

    @abstractmethod
    def edges(self) -> pd.Series:
        """The earliest and the latest time; empty if there are no rows."""

    def stamp(self, times: Between) -> object | None:
        return None


class ScanReader(Reader):
    def __init__(self, source: Tabular, scan: Scan) -> None:
        self._source, self._scan = source, scan
        columns = self._columns = source._columns
        named = {*columns.keys, *(columns.fields or ())}
        present = [name for name in scan.kinds if name in named or name not in scan.named_only]
        self._stored: dict[str, Kind] = {}
        for name in columns.fields_among(present, scan.origin):
            if (kind := scan.kinds[name]) is None:
                raise scan.origin.error(
                    f"column {name!r} is not numbers, booleans or text. Leave it out: see fields=."
                )
            self._stored[name] = kind
        times = scan.edges() if source._frequency else scan.distinct(columns.time[0])
        if times.empty:
            raise SourceAbsentError(f"There are no rows in {scan.origin.name}.")
        stamps = scan.distinct(columns.known_at, 1000) if columns.known_at else None
        self._layout = source._layout([times], stamps, scan.origin)
        self.grid = self._layout.grid
        positions = source._positions([times], self._layout, scan.origin)
        refuse_vast(self.grid, np.sort(positions), 0, scan.origin)
        self._extent = (
            Span(int(positions.min()), int(positions.max()) + 1) if len(positions) else EMPTY
        )
        self.kinds = source._kinds(self._stored)

    @cached_property
    def entities(self) -> Entities:  # type: ignore[override]
        if self._columns.entity is None or self._source._chosen:
            return self._source._chosen
        found = entities_in(self._scan.distinct(self._columns.entity), self._scan.origin)[1]
        return sorted_entities(set(found))

    def extent(self, as_of: int | None) -> Span:
        whole = self._extent
        if as_of is None:
            return whole
        # A row may be known before its bar is complete, but no such bar is ever wanted.
        whole &= Span(whole.start, self.grid.first_incomplete(as_of) + 1)
        last = self._known_near(whole, as_of, from_start=False)
        return last and self._known_near(whole, as_of, from_start=True) | last

    def _known_near(self, whole: Span, as_of: int, from_start: bool) -> Span:
        """The known bars in the first piece that has any, going in from one end."""
        size = 16
        while whole:
            piece = whole & (
                Span(whole.start, whole.start + size)
                if from_start
                else Span(whole.stop - size, whole.stop)
            )
            known = (
                self._rows(piece, self.entities, list(self._stored)[:1]).known_by(as_of).position
            )
            if len(known):
                return Span(int(known[0]), int(known[-1]) + 1)
            whole = Span(piece.stop, whole.stop) if from_start else Span(whole.start, piece.start)
            size = min(4 * size, 16_384)
        return EMPTY

    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        rows = self._rows(span, entities, self._source._columns_behind(fields))
        return self._source._reader_of(rows).read(span, as_of, entities, fields)

    def rows(self, span: Span) -> Rows:
        return self._rows(span, self.entities, list(self._stored))

    def stamp(self, span: Span, as_of: int | None) -> object:
        files = self._scan.stamp(self._between(span))
        if files is None:
            return super().stamp(span, as_of)
        return files, self._source._settings(), self.entities

    def _between(self, span: Span) -> Between:
        first = np.array([span.start])
        earliest = min(int(self.grid.beginnings(first)[0]), self.grid.label(span.start))
        return Between(earliest, self.grid.completion(span.stop - 1), self.grid.tz)

    def _rows(self, span: Span, entities: Entities, fields: Sequence[str]) -> Rows:
        columns = replace(self._columns, fields=tuple(fields))
        some = entities if entities != self.entities or self._source._chosen else None
        names = list(dict.fromkeys([*columns.keys, *fields]))
        frame = self._scan.select(names, self._between(span), some)
        rows = self._source._rows(frame, columns, self._layout, entities, self._scan.origin)
        return replace(rows, fields={f: self._typed(f, rows.fields[f]) for f in fields}).over(span)

    def _typed(self, field: str, array: Array) -> Array:
        kind = self._stored[field]
        if values.is_missing(array).all():
            return values.blank(len(array), kind)
        pair = (kind, values.kind_of(array))
        if pair[0] != pair[1] and pair not in (("float", "integer"), ("float", "boolean")):
            raise self._scan.origin.error(
                f"column {field!r} is declared {kind} but holds {pair[1]}."
            )
        return values.as_kind(array, kind)
