"""Bars from a file or a frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.frames import split_columns
from dataflow_core.graph.source import Reader, Rows, SourceAbsentError
from dataflow_core.sources._bars import Bars
from dataflow_core.sources._columns import entity_codes, field_arrays, in_order
from dataflow_core.sources._origin import Origin
from dataflow_core.sources._readers import PanelReader, VersionsReader
from dataflow_core.sources._tabular import Data, Tabular, is_times
from dataflow_core.sources._times import Times, read_times
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration, Ints


class Table(Tabular):
    """Bars from a CSV, Parquet or Feather file, or from a DataFrame; long or wide.

    A read as of a moment sees, for each bar and entity, the latest row known by then. A bar
    without a row is missing. A frame that is indexed by time is used without a copy.

    Args:
        path_or_frame: In a system, a relative path starts at the folder of `system.yaml`.
        time: The column of times, or a date and a time column. By default the index.
        entity: The column that tells series apart, in long data.
        fields: The columns to read. By default all the others.
        known_at: The column that says when each row became known. A revision is one more row.
        freq: The bars' length, such as "5min", "1D", "B", "W-MON" or "MS". Without it, the
            grid is the data's own timestamps.
        tz: The zone of naive times, and of the result. By default the data's own, else UTC.
        delay: How long after its bar is complete a row is known, if there is no `known_at`.
        label: "start" if times are bars' opening times; they move to the bars' ends. A date
            names the period that begins on it or, with "end", the one that ends with it.
        calendar: An exchange's code, such as "XNYS": bars exist only in its sessions.
        offset: Shifts bars shorter than a day, as "30min" does to hours.
    """

    def __init__(
        self,
        path_or_frame: Data,
        time: str | Sequence[str] | None = None,
        entity: str | None = None,
        fields: str | Sequence[str] | None = None,
        known_at: str | None = None,
        freq: Duration | None = None,
        tz: str | None = None,
        delay: Duration | None = None,
        label: Literal["start", "end"] | None = None,
        *,
        calendar: str | None = None,
        offset: Duration | None = None,
    ) -> None:
        if freq is None and (calendar or offset):
            raise DataFlowError("calendar= and offset= need freq=.")
        self.fields, self.freq, self.label = fields, freq, label
        self.calendar, self.offset = calendar, offset
        self._frequency = None if freq is None else Frequency.parse(freq, calendar, offset)
        self._bars = Bars(self._frequency, label)
        self._set_columns(time, entity, fields, known_at, tz, delay)
        self._set_data(path_or_frame)

    def _reader_of(self, rows: Rows) -> Reader:
        return VersionsReader(rows)

    def _declared_grid(self) -> Grid | None:
        frequency = self._frequency
        if frequency and frequency.step and self._zone:
            return frequency.instants(self._zone)
        grid = super()._declared_grid()
        if grid is None and frequency and frequency.step:
            return frequency.instants(frequency.zone or "UTC")
        return grid

    def _read_frame(self, frame: pd.DataFrame, origin: Origin) -> Reader:
        if self._is_panel(frame):
            return self._read_panel(frame, origin)
        frame, columns = self._flattened(frame, origin)
        fields = columns.fields_among(list(frame.columns), origin)
        tz = self._zone_for(frame[columns.time[0]])
        times = read_times([frame[name] for name in columns.time], tz, origin)
        grid, positions = self._place(times, tz, origin)
        codes, entities = np.zeros(len(frame), np.int64), None
        if columns.entity:
            codes, entities = entity_codes(frame[columns.entity], origin)
        if columns.known_at:
            stamps = read_times([frame[columns.known_at]], tz, origin)
            known_at = stamps.dates_at_their_end(tz, stamps.all_dates)
        else:
            known_at = grid.completions(positions) + (self._delay or 0)
        rows = Rows(grid, entities, positions, codes, known_at, field_arrays(frame, fields))
        return VersionsReader(in_order(rows, bool(columns.known_at), origin))

    def _place(self, times: Times, tz: str, origin: Origin) -> tuple[Grid, Ints]:
        if not len(times.ns):
            raise SourceAbsentError(f"There are no rows in {origin.name}.")
        grid = self._bars.grid(times.ns, times.all_dates, tz)
        return grid, self._bars.positions(grid, times.ns, origin)

    def _is_panel(self, frame: pd.DataFrame) -> bool:
        indexed = self._columns.keys in ([], [frame.index.name]) and self.entity is None
        unique = frame.index.is_unique or frame.columns.nlevels > 1
        return indexed and self.known_at is None and is_times(frame.index) and unique

    def _read_panel(self, frame: pd.DataFrame, origin: Origin) -> Reader:
        tz = self._zone_for(frame.index)
        times = read_times([frame.index.to_series(name="(index)")], tz, origin)
        grid, positions = self._place(times, tz, origin)
        if frame.index.has_duplicates:
            row = int(frame.index.duplicated().argmax())
            raise origin.error(f"the bar {grid.name_bar(positions[row])} appears twice.", row)
        wanted = self._columns.fields
        if wanted:
            present = frame.columns.get_level_values(0).astype(str)
            for name in set(wanted).difference(present):
                listed = choices(name, present.unique())
                raise origin.error(f"no column is named {name!r}. It has: {listed}")
            frame = frame if present.isin(wanted).all() else frame.loc[:, present.isin(wanted)]
        entities, fields = split_columns(frame)
        if not fields:
            raise origin.error("there is no column.")
        fields = {name: fields[name] for name in wanted or fields}
        if (np.diff(positions) < 0).any():
            order = np.argsort(positions)
            positions, fields = positions[order], {f: a[:, order] for f, a in fields.items()}
        return PanelReader(grid, positions, entities, fields, self._delay or 0)
