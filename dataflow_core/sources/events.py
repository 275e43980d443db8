"""`Events` aggregates rows at irregular times, such as trades, into bars."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities, entity_count
from dataflow_core.graph.data.rows import LeftOut, Rows
from dataflow_core.graph.data.values import Kind
from dataflow_core.graph.source import Reader
from dataflow_core.nodes.aggregates import aggregate, aggregated_kind, require_known_aggregate
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.table_parser import LongTable, TableParser, TimeLayout
from dataflow_core.sources.parsers.times import Times, read_times
from dataflow_core.sources.readers.ahead import AheadReader
from dataflow_core.sources.readers.memory import VersionsReader
from dataflow_core.sources.tabular import PathOrFrame, Tabular
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration, Ints
from dataflow_core.timeline.span import Span

# For each field, the column that it is made from, and the name of the aggregate.
Aggregations = Mapping[str, tuple[str, str]]


class Events(Tabular):
    """Bars from events at any times, such as trades or departures.

    An event belongs to the bar that is completed at its time or next after it. A read as of a
    moment aggregates the events known by then. A bar without any is missing, its count too.
    With "B", the weekend goes to Monday's bar. With a `calendar`, events outside the sessions are
    left out, and counted in the result's notes.

    Args:
        how: For each field, an aggregate of the column with its name, or `(column, aggregate)`:
            `{"price": "last", "trades": ("price", "count")}`. Aggregates are `Resample`'s.
        known_at: The column that says when each event became known.
        delay: How long after its time an event is known, if there is no `known_at`.
        ahead: Add the aggregates of so many later bars, each of the events that were known at
            this bar's decision time, as bookings are. See `Table`.
        reading: What `Table` takes about a file's form, from `wide` to `sheet`.
    """

    _of_events = True
    ahead: int | None = None

    def __init__(
        self,
        path_or_frame: PathOrFrame,
        time: str | Sequence[str] | None = None,
        entity: str | Sequence[str] | None = None,
        *,
        freq: Duration,
        how: Mapping[str, str | tuple[str, str]],
        known_at: str | None = None,
        tz: str | None = None,
        delay: Duration | None = None,
        ahead: int | None = None,
        calendar: str | None = None,
        offset: Duration | None = None,
        entities: Sequence[str | int] | None = None,
        **reading: Any,
    ) -> None:
        if "duplicates" in reading:
            raise DataFlowError("Events has no duplicates=: two events at one time both count.")
        self._options = Options.from_keywords(reading)
        if reading:
            self.reading = reading
        if not isinstance(how, Mapping) or not how:
            raise DataFlowError("how must name each field's aggregate, like {'price': 'last'}.")
        self.freq, self.how, self.calendar, self.offset = freq, dict(how), calendar, offset
        self._hows = {field: _parse_rule(field, rule) for field, rule in how.items()}
        for _, aggregate_name in self._hows.values():
            require_known_aggregate(aggregate_name)
        self._frequency: Frequency = Frequency.parse(freq, calendar, offset)
        columns = _columns_for(self._hows, list(self._hows))
        self._set_columns(time, entity, columns, known_at, tz, delay, entities)
        self._set_ahead(ahead)
        self._set_data(path_or_frame)

    def _make_parser(self) -> TableParser:
        return _EventParser(
            columns=self._columns,
            options=self._options,
            frequency=self._frequency,
            zone=self._zone,
            delay=self._delay_in_months or self._delay,
            entities=self._chosen,
            aggregations=self._hows,
        )

    def _open_on_rows(self, rows: Rows) -> Reader:
        return _EventsReader(rows, self._hows)

    def _look_ahead(self, reader: Reader, delay: int | None) -> Reader:
        if not self.ahead:
            return reader
        return _EventsAheadReader(reader, self.ahead, self._embargo or 0, delay, self._hows)


@dataclass(frozen=True, kw_only=True)
class _EventParser(TableParser):
    """The parser for a table in which each row is an event. A cell's events stay in time order."""

    frequency: Frequency
    aggregations: Aggregations

    @override
    def find_positions(self, times: list[pd.Series], layout: TimeLayout, origin: Origin) -> Ints:
        return layout.grid.bins_of(_read_moments(times, layout, origin))

    @override
    def parse_rows(self, table: LongTable, layout: TimeLayout, entities: Entities) -> Rows:
        grid = layout.grid
        moments = _read_moments(table.time_columns, layout, table.origin)
        positions = grid.bins_of(moments)
        codes, entities = self._encode_entities(table, entities)
        known_at = self._read_known_at(table, layout, moments)
        fields = table.field_arrays()
        # A calendar has no bar for the night, and an opening trade is at the session's start.
        has_bar = (moments >= grid.bin_starts(positions)) & grid.contains(positions)
        kept = np.flatnonzero((codes >= 0) & has_bar)
        order = kept[np.lexsort((moments[kept], codes[kept], positions[kept]))]
        rows = Rows(grid, entities, positions, codes, known_at, fields).take(order)
        return replace(rows, left_out=LeftOut("outside sessions", moments[(codes >= 0) & ~has_bar]))

    @override
    def needs_all_times(self, layout: TimeLayout) -> bool:
        # The first and the last event may fall on midnight by chance.
        return layout.times_are_dates

    @override
    def can_leave_out_rows(self) -> bool:
        return self.frequency.calendar is not None

    @override
    def columns_for(self, fields: Sequence[str]) -> list[str]:
        return _columns_for(self.aggregations, fields)

    @override
    def field_kinds(self, column_kinds: Mapping[str, Kind]) -> dict[str, Kind]:
        return _field_kinds(self.aggregations, column_kinds)

    def _make_grid(self, times: Times, tz: str, in_utc: bool) -> Grid:
        return self.frequency.bin_grid(tz)


class _EventsReader(VersionsReader):
    """A reader that aggregates, for each bar and entity, the events that were known by then."""

    def __init__(self, rows: Rows, aggregations: Aggregations) -> None:
        super().__init__(rows)
        self._hows = aggregations
        self.kinds = _field_kinds(aggregations, self.kinds)

    @override
    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        rows, entity_indices = self.rows(span).known_by(as_of).of_entities(entities)
        cells = entity_indices * len(span) + (rows.position - span.start)
        # The events go into one series, in which each cell's lie between two edges.
        edges = np.append(np.flatnonzero(np.diff(cells, prepend=-1)), len(cells))
        stacked = {name: array[np.newaxis] for name, array in rows.fields.items()}
        events = Block(self.grid, Span(0, len(rows)), None, stacked)
        bars = {}
        for name in fields:
            column, how = self._hows[name]
            bars[name] = values.blank((entity_count(entities), len(span)), self.kinds[name])
            bars[name].reshape(-1)[cells[edges[:-1]]] = aggregate(events, column, edges, how, 1)[0]
        return Block(self.grid, span, entities, bars)


class _EventsAheadReader(AheadReader):
    """A reader that also aggregates later bars, from the events known at each bar's decision."""

    def __init__(
        self, reader: Reader, steps: int, embargo: int, delay: int | None, hows: Aggregations
    ) -> None:
        super().__init__(reader, steps, embargo, delay)
        self._hows = hows

    @override
    def _gather(
        self, rows: Rows, longest: Ints, bars: Span, fields: Sequence[str]
    ) -> Iterator[tuple[int, Block]]:
        new_counts = np.bincount(longest, minlength=self._steps + 1)
        for step in range(self._steps, -1, -1):
            if step == self._steps or new_counts[step]:
                in_time = _EventsReader(rows.take(longest >= step), self._hows)
                known = in_time.read(bars, None, rows.entities, fields)
            yield step, known


def _parse_rule(field: str, rule: object) -> tuple[str, str]:
    """Return the column and the aggregate that an entry of `how` names."""
    if isinstance(rule, str):
        return field, rule
    if not isinstance(rule, list | tuple) or len(rule) != 2:
        raise DataFlowError(
            f"how has {rule!r} for {field!r}. Write an aggregate such as 'sum', or a column with "
            "one, such as ('price', 'count')."
        )
    return rule[0], rule[1]


def _read_moments(times: list[pd.Series], layout: TimeLayout, origin: Origin) -> Ints:
    """Return when each event happened. One that has only a date counts as at that day's end."""
    tz = layout.grid.tz
    return read_times(times, tz, origin).move_dates_to_day_end(tz, layout.times_are_dates)


def _columns_for(aggregations: Aggregations, fields: Sequence[str]) -> list[str]:
    """Return the columns that these fields are made from, each once."""
    return list(dict.fromkeys(aggregations[field][0] for field in fields))


def _field_kinds(aggregations: Aggregations, column_kinds: Mapping[str, Kind]) -> dict[str, Kind]:
    """Return the kind of each field that can be made from these columns."""
    return {
        field: aggregated_kind(column_kinds[column], how)
        for field, (column, how) in aggregations.items()
        if column in column_kinds
    }
