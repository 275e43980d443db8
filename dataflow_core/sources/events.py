"""Irregular events, aggregated to bars."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities, width
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Kind
from dataflow_core.graph.source import Reader
from dataflow_core.nodes.aggregates import aggregate, aggregated_kind, refuse_unknown
from dataflow_core.sources.parsers.columns import Columns, field_arrays
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.times import Times, read_times
from dataflow_core.sources.readers.memory import VersionsReader
from dataflow_core.sources.tabular import Data, Layout, Tabular
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration, Ints
from dataflow_core.timeline.span import Span

Hows = Mapping[str, tuple[str, str]]


class Events(Tabular):
    """Bars from events at any times, such as trades or departures.

    An event belongs to the bar that is completed at its time or next after it. A read as of a
    moment aggregates the events known by then. A bar without any is missing, its count too.

    Args:
        how: For each field, an aggregate of the column with its name, or `(column, aggregate)`:
            `{"price": "last", "trades": ("price", "count")}`. Aggregates are `Resample`'s.
        known_at: The column that says when each event became known.
        delay: How long after its time an event is known, if there is no `known_at`.
        reading: What `Table` takes about a file's form, from `wide` to `sheet`.
    """

    _of_events = True

    def __init__(
        self,
        path_or_frame: Data,
        time: str | Sequence[str] | None = None,
        entity: str | Sequence[str] | None = None,
        *,
        freq: Duration,
        how: Mapping[str, str | tuple[str, str]],
        known_at: str | None = None,
        tz: str | None = None,
        delay: Duration | None = None,
        calendar: str | None = None,
        offset: Duration | None = None,
        entities: Sequence[str | int] | None = None,
        **reading: Any,
    ) -> None:
        if "duplicates" in reading:
            raise DataFlowError("Events has no duplicates=: two events at one time both count.")
        self._options = Options.named(reading)
        if reading:
            self.reading = reading
        if not isinstance(how, Mapping) or not how:
            raise DataFlowError("how must name each field's aggregate, like {'price': 'last'}.")
        self.freq, self.how, self.calendar, self.offset = freq, dict(how), calendar, offset
        self._hows = {f: (f, h) if isinstance(h, str) else (h[0], h[-1]) for f, h in how.items()}
        for _, one in self._hows.values():
            refuse_unknown(one)
        self._frequency: Frequency = Frequency.parse(freq, calendar, offset)
        columns = self._columns_behind(list(self._hows))
        self._set_columns(time, entity, columns, known_at, tz, delay, entities)
        self._set_data(path_or_frame)

    def _columns_behind(self, fields: Sequence[str]) -> list[str]:
        return list(dict.fromkeys(self._hows[field][0] for field in fields))

    def _kinds(self, stored: Mapping[str, Kind]) -> dict[str, Kind]:
        return _kinds(self._hows, stored)

    def _reader_of(self, rows: Rows) -> Reader:
        return _EventsReader(rows, self._hows)

    def _grid_for(self, times: Times, tz: str) -> Grid:
        return self._frequency.bins(tz)

    def _moments(self, columns: list[pd.Series], layout: Layout, origin: Origin) -> Ints:
        times = read_times(columns, layout.grid.tz, origin)
        return times.dates_at_their_end(layout.grid.tz, layout.times_are_dates)

    def _positions(self, times: list[pd.Series], layout: Layout, origin: Origin) -> Ints:
        return layout.grid.completed_by(self._moments(times, layout, origin) - 1) + 1

    def _rows(
        self,
        frame: pd.DataFrame,
        columns: Columns,
        layout: Layout,
        entities: Entities,
        origin: Origin,
    ) -> Rows:
        grid = layout.grid
        moments = self._moments([frame[name] for name in columns.time], layout, origin)
        positions = grid.completed_by(moments - 1) + 1
        codes, entities = self._entity_codes(frame, columns, entities, origin)
        known_at = self._known_at(frame, layout, moments, origin)
        fields = field_arrays(frame, columns.fields or ())
        # A calendar has no bar for the night, and an opening trade is at the session's start.
        kept = np.flatnonzero((codes >= 0) & (moments >= grid.beginnings(positions)))
        order = kept[np.lexsort((moments[kept], codes[kept], positions[kept]))]
        return Rows(grid, entities, positions, codes, known_at, fields).take(order)


def _kinds(hows: Hows, stored: Mapping[str, Kind]) -> dict[str, Kind]:
    return {f: aggregated_kind(stored[c], how) for f, (c, how) in hows.items() if c in stored}


class _EventsReader(VersionsReader):
    def __init__(self, rows: Rows, hows: Hows) -> None:
        super().__init__(rows)
        self._hows = hows
        self.kinds = _kinds(hows, self.kinds)

    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        rows, places = self.rows(span).known_by(as_of).of_entities(entities)
        cells = places * len(span) + (rows.position - span.start)
        edges = np.append(np.flatnonzero(np.diff(cells, prepend=-1)), len(cells))
        stacked = {name: array[np.newaxis] for name, array in rows.fields.items()}
        events = Block(self.grid, Span(0, len(rows)), None, stacked)
        bars = {}
        for name in fields:
            column, how = self._hows[name]
            bars[name] = values.blank((width(entities), len(span)), self.kinds[name])
            bars[name].reshape(-1)[cells[edges[:-1]]] = aggregate(events, column, edges, how, 1)[0]
        return Block(self.grid, span, entities, bars)
