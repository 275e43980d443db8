"""`Table` reads bars from a file, a folder or a DataFrame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from typing_extensions import override

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data.block import Block, Entities, entity_count
from dataflow_core.graph.data.frames import split_columns
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.source import Reader
from dataflow_core.sources.parsers.bars import Bars
from dataflow_core.sources.parsers.duplicates import sort_and_deduplicate
from dataflow_core.sources.parsers.limits import check_grid_size
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.table_parser import LongTable, TableParser, TimeLayout
from dataflow_core.sources.parsers.times import Times, holds_times, read_times, short_period_length
from dataflow_core.sources.readers.memory import PanelReader, VersionsReader
from dataflow_core.sources.tabular import FRAME_ORIGIN, PathOrFrame, Tabular
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid import FixedGrid, Grid
from dataflow_core.timeline.moments import Duration, Ints
from dataflow_core.timeline.span import EVERYTHING, Span
from dataflow_core.timeline.wall_clock import WallClockGrid, add_length


class Table(Tabular):
    """Bars from a DataFrame, or from CSV, Excel, JSON Lines, Parquet or Feather; long or wide.

    A read as of a moment sees, for each bar and entity, the latest row known by then. A bar
    without a row is missing. A frame that is indexed by time is used without a copy, and
    Parquet with a typed time column is read a tile at a time.

    Args:
        path_or_frame: A file, a folder or a pattern such as "prices/*.csv.gz", on disk or on S3.
            In a system, a relative path starts at the folder of `system.yaml`.
        time: The column of times; a date and a time column; or a year's with a quarter's, or with
            those of month, day, hour and minute, as far as they go. By default the index.
        entity: The column that tells series apart, in long data. Several give names like `a|x`.
        fields: The columns to read. By default all the others.
        known_at: The column that says when each row became known. A revision is one more row.
        freq: The bars' length, such as "5min", "1D", "B", "2W-MON", "MS", "BME" or "QS-DEC".
            Without it, the grid is the data's own timestamps.
        tz: The zone of naive times, and of the result. By default the data's own, else UTC.
        delay: How long after its bar is complete a row is known, if there is no `known_at`.
            It may be months, such as "1 month". The embargo must then be stated.
        label: "start" if times are bars' opening times; they move to the bars' ends. A date
            names the period that begins on it or, with "end", the one that ends with it.
        ahead: Add `temp+1` to `temp+N` beside each field `temp`: the value for the bar that many
            steps later, as known at this bar's decision time. Without `known_at` it states that
            rows are known so early, and `delay` counts from the bar N steps before a row's own.
        calendar: An exchange's code, such as "XNYS": bars exist only in its sessions.
        offset: Shifts the bars, as "30min" does to hours, and "6h" to days.
        entities: Read only these. One that the data lacks is missing throughout.
        wide: The name of the one field, where each column is an entity.
        entity_from_name: Each file is an entity: True for its whole name, or a regular
            expression whose one group is the entity.
        missing: Marks for a missing value, such as -200, beside the usual ones.
        duplicates: Of two values for a bar with one knowledge time, keep the "first" or "last".
        dayfirst: Whether 05/11/2019 is in November, where no row shows it.
        time_format: A `strptime` format; "s", "ms", "us" or "ns" for epochs; "excel" for days.
        repeated_hour: Whether a time that daylight saving repeats is its "first" or "second"
            pass, where the rows' order does not show it.
        decimal: "." or ",", where no number shows it.
        text: Columns to keep as text, though they look like numbers.
        encoding: The code page of a file that is not Unicode, such as "cp1252".
        separator: What parts the cells, if not a comma, a semicolon, a tab or a bar.
        header: The number of the line with the names, or the names for a file without any.
        footer: How many rows at the end are notes or totals.
        sheet: The workbook's sheet, where several could be meant.
    """

    ahead: int | None = None

    def __init__(
        self,
        path_or_frame: PathOrFrame,
        time: str | Sequence[str] | None = None,
        entity: str | Sequence[str] | None = None,
        fields: str | Sequence[str] | None = None,
        known_at: str | None = None,
        freq: Duration | None = None,
        tz: str | None = None,
        delay: Duration | None = None,
        label: Literal["start", "end"] | None = None,
        *,
        ahead: int | None = None,
        calendar: str | None = None,
        offset: Duration | None = None,
        entities: Sequence[str | int] | None = None,
        wide: str | None = None,
        entity_from_name: bool | str = False,
        missing: str | float | Sequence[str | float] | None = None,
        duplicates: Literal["first", "last"] | None = None,
        dayfirst: bool | None = None,
        time_format: str | None = None,
        repeated_hour: Literal["first", "second"] | None = None,
        decimal: Literal[".", ","] | None = None,
        text: str | Sequence[str] | None = None,
        encoding: str | None = None,
        separator: str | None = None,
        header: int | Sequence[str] | None = None,
        footer: int = 0,
        sheet: str | None = None,
    ) -> None:
        self._options = Options(
            wide=wide,
            entity_from_name=entity_from_name,
            missing=missing,
            duplicates=duplicates,
            dayfirst=dayfirst,
            time_format=time_format,
            repeated_hour=repeated_hour,
            decimal=decimal,
            text=text,
            encoding=encoding,
            separator=separator,
            header=header,
            footer=footer,
            sheet=sheet,
        )
        # A node keeps each of its arguments as an attribute.
        vars(self).update(vars(self._options))
        self._set_bars(freq, label, calendar, offset)
        self._set_columns(time, entity, fields, known_at, tz, delay, entities)
        self._set_ahead(ahead)
        self._set_data(path_or_frame)

    def _set_bars(
        self,
        freq: Duration | None,
        label: str | None,
        calendar: str | None,
        offset: Duration | None,
    ) -> None:
        """Check the arguments that describe the bars, and keep them as given and as parsed."""
        if freq is None and (calendar or offset):
            raise DataFlowError("calendar= and offset= need freq=.")
        self.freq, self.label, self.calendar, self.offset = freq, label, calendar, offset
        self._frequency = None if freq is None else Frequency.parse(freq, calendar, offset)
        if label not in (None, "start", "end"):
            raise DataFlowError(f"label is {label!r}, but must be 'start' or 'end'.")
        if label == "start" and freq is None:
            raise DataFlowError("label='start' needs freq=, to tell where each bar ends.")

    def _make_parser(self) -> TableParser:
        return _BarParser(
            columns=self._columns,
            options=self._options,
            frequency=self._frequency,
            label=self.label,
            zone=self._zone,
            delay=self._delay_in_months or self._delay,
            entities=self._chosen,
            bars=Bars(self._frequency, self.label),
        )

    def _declared_grid(self) -> Grid | None:
        """Return the grid without opening the data, if a fixed `freq=` and `tz=` define it."""
        frequency = self._frequency
        if not (frequency and frequency.step):
            return super()._declared_grid()
        grid = frequency.instant_grid(self._zone or frequency.zone or "UTC")
        if isinstance(grid, WallClockGrid):
            # Only the rows tell whether they follow the clock.
            return super()._declared_grid()
        return grid if self._zone else super()._declared_grid() or grid

    def _open_on_frame(self, table: pd.DataFrame) -> Reader:
        if self._is_panel(table):
            return self._open_panel(table, FRAME_ORIGIN)
        return super()._open_on_frame(table)

    def _is_panel(self, frame: pd.DataFrame) -> bool:
        """Return whether a frame has one row for each time of its index, and needs no parsing."""
        is_indexed = self._columns.keys in ([], [frame.index.name]) and self.entity is None
        is_plain = self.known_at is None and self._options == Options()
        has_labels = holds_times(frame.index) and not short_period_length(frame.index)
        return is_indexed and is_plain and has_labels and frame.index.is_unique

    def _open_panel(self, frame: pd.DataFrame, origin: Origin) -> Reader:
        """Return a reader over a wide frame's own arrays, which spares making it long."""
        grid, positions = self._place_index(frame.index, origin)
        wanted = self._columns.fields
        if wanted:
            frame = _select_fields(frame, wanted, origin)
        entities, fields = split_columns(frame)
        if not fields:
            raise origin.error("there is no column.")
        fields = {name: fields[name] for name in wanted or fields}
        if self._chosen:
            if entities is None:
                raise origin.error("entities= needs columns of (field, entity).")
            block = Block(grid, Span(0, len(positions)), entities, fields)
            entities, fields = self._chosen, dict(block.for_entities(self._chosen).fields)
        if not frame.index.is_monotonic_increasing:
            order = np.argsort(positions)
            positions = positions[order]
            fields = {name: array[:, order] for name, array in fields.items()}
        check_grid_size(grid, positions, entity_count(entities), origin)
        panel = PanelReader(grid, positions, entities, fields, self._delay or 0)
        if self._delay_in_months is None:
            return panel
        rows = panel.rows(EVERYTHING)
        known_at = add_length(rows.known_at, self._delay_in_months, grid.tz)
        return VersionsReader(replace(rows, known_at=known_at))

    def _place_index(self, index: pd.Index, origin: Origin) -> tuple[Grid, Ints]:
        """Return the grid for an index of times, and each time's position on it."""
        parser = self._make_parser()

        def place(part: pd.Index) -> tuple[Grid, Ints]:
            times = [part.to_series(name="(index)")]
            layout = parser.find_layout(times, None, origin)
            return layout.grid, parser.find_positions(times, layout, origin)

        if self._frequency and self._frequency.step and getattr(index, "tz", None):
            step, remainder = divmod(self._frequency.step, pd.Timedelta(1, index.unit).value)
            if not remainder and (np.diff(index.asi8) == step).all():
                # With no bar missing, the first time's position gives all the others.
                grid, first = place(index[:1])
                if isinstance(grid, FixedGrid) and grid == self._frequency.instant_grid(grid.tz):
                    return grid, np.arange(first[0], first[0] + len(index))
        return place(index)


def _select_fields(frame: pd.DataFrame, fields: Sequence[str], origin: Origin) -> pd.DataFrame:
    """Return a wide frame's columns of these fields. Raise if it lacks one."""
    present = frame.columns.get_level_values(0).astype(str)
    if absent := set(fields).difference(present):
        name = next(iter(absent))
        listed = choices(name, present.unique())
        raise origin.error(f"no column is named {name!r}. It has: {listed}")
    is_wanted = present.isin(fields)
    return frame if is_wanted.all() else frame.loc[:, is_wanted]


@dataclass(frozen=True, kw_only=True)
class _BarParser(TableParser):
    """The parser for a table in which each row is one version of one bar."""

    bars: Bars

    @override
    def find_positions(self, times: list[pd.Series], layout: TimeLayout, origin: Origin) -> Ints:
        moments = read_times(times, layout.grid.tz, origin).ns
        return self.bars.find_positions(layout.grid, moments, origin)

    @override
    def parse_rows(self, table: LongTable, layout: TimeLayout, entities: Entities) -> Rows:
        positions = self.find_positions(table.time_columns, layout, table.origin)
        codes, entities = self._encode_entities(table, entities)
        known_at = self._read_known_at(table, layout, layout.grid.completions(positions))
        rows = Rows(layout.grid, entities, positions, codes, known_at, table.field_arrays())
        has_known_at = bool(table.columns.known_at)
        return sort_and_deduplicate(rows, has_known_at, self.options.duplicates, table.origin)

    @override
    def needs_all_times(self, layout: TimeLayout) -> bool:
        # Rows that follow the clock and rows that ignore it agree all winter.
        grid = self.frequency.instant_grid(layout.grid.tz) if self.frequency else None
        return isinstance(grid, WallClockGrid)

    def _make_grid(self, times: Times, tz: str, in_utc: bool) -> Grid:
        return self.bars.make_grid(times.ns, times.all_dates, tz, in_utc)
