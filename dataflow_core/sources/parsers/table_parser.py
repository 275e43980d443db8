"""`TableParser` turns a long table into `Rows` on a grid, by one source's arguments."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dataflow_core.errors import SourceAbsentError
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Entities
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Array, Kind
from dataflow_core.sources.parsers.columns import Columns
from dataflow_core.sources.parsers.entities import encode_entities
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.time_columns import normalize_time_columns
from dataflow_core.sources.parsers.times import Times, get_zone, read_times
from dataflow_core.timeline.durations import Length
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.wall_clock import add_length

# The time column's new name, where the same column is also the knowledge time.
_TIME_COLUMN = "(time)"


@dataclass(frozen=True)
class LongTable:
    """A table with one row for each time and entity, the roles of its columns, and its origin."""

    frame: pd.DataFrame
    columns: Columns
    origin: Origin

    @property
    def time_columns(self) -> list[pd.Series]:
        """The columns that together give each row's time."""
        return [self.frame[name] for name in self.columns.time]

    def field_arrays(self) -> dict[str, Array]:
        """Return each field's column as an array of one of DataFlow's kinds."""
        names = self.columns.fields or ()
        return {name: values.from_pandas(self.frame[name], name) for name in names}


@dataclass(frozen=True)
class TimeLayout:
    """How a table's times are read. It is decided once, so that no tile reads them another way.

    Attributes:
        times_are_dates: Every time is a date, and so stands for a whole day.
        known_at_are_dates: The same, for the knowledge times.
    """

    grid: Grid
    times_are_dates: bool
    known_at_are_dates: bool


@dataclass(frozen=True, kw_only=True)
class TableParser(ABC):
    """A source's rules for reading a long table, whether whole or a tile at a time.

    Call `find_layout` once for the whole table, and then `parse_rows` on all of it or on any
    part. Times as people write them must go through `normalize_times` first. There is one
    subclass for rows that are bars (in `table.py`), and one for events (in `events.py`).

    Attributes:
        columns: The columns as the user named them.
        label: The user's `label=`: whether a time is its bar's "start" or its "end".
        zone: The user's `tz=`.
        delay: How long until a row is known: nanoseconds, or a length in months. None if
            `columns.known_at` says when.
        entities: The user's `entities=`, sorted. None stands for all that the table has.
    """

    columns: Columns
    options: Options
    frequency: Frequency | None
    label: str | None = None
    zone: str | None
    delay: int | Length | None
    entities: Entities

    @abstractmethod
    def find_positions(self, times: list[pd.Series], layout: TimeLayout, origin: Origin) -> Ints:
        """Return the position on the grid of the bar that each row belongs to."""

    @abstractmethod
    def parse_rows(self, table: LongTable, layout: TimeLayout, entities: Entities) -> Rows:
        """Return the rows of these entities, or with None of all, sorted by bar and entity."""

    @abstractmethod
    def _make_grid(self, times: Times, tz: str, in_utc: bool) -> Grid:
        """Return the grid for a table with these times, which were written `in_utc` or not."""

    @abstractmethod
    def needs_all_times(self, layout: TimeLayout) -> bool:
        """Return whether other rows could overturn a layout that the first and last time gave."""

    def can_leave_out_rows(self) -> bool:
        """Return whether some rows may have no bar, so that a scan must look for them."""
        return False

    def columns_for(self, fields: Sequence[str]) -> list[str]:
        """Return the table's columns that these fields of the source are made from."""
        return list(fields)

    def field_kinds(self, column_kinds: Mapping[str, Kind]) -> dict[str, Kind]:
        """Return the kinds of the source's fields, given those of the table's columns."""
        return dict(column_kinds)

    def choose_zone(self, times: pd.Series | pd.Index) -> str:
        """Return the user's time zone, else the exchange's, else that of the times, else UTC."""
        exchange_zone = self.frequency.zone if self.frequency else None
        return self.zone or exchange_zone or get_zone(times) or "UTC"

    def normalize_times(self, table: LongTable) -> LongTable:
        """Return the table with each time in one column, in a form that reads only one way."""
        frame, columns, origin = table.frame, table.columns, table.origin
        times = table.time_columns
        tz = self.choose_zone(times[0])
        if columns.entity:
            entity_codes = pd.factorize(frame[columns.entity])[0]
        else:
            entity_codes = np.zeros(len(frame), int)
        name = _TIME_COLUMN if columns.time[0] == columns.known_at else columns.time[0]
        normalized = {
            name: normalize_time_columns(times, entity_codes, tz, self.label, self.options, origin)
        }
        if _is_written_in_utc(times[0]) and get_zone(normalized[name]):
            # `find_layout` asks this again, of the normalized times.
            normalized[name] = normalized[name].dt.tz_convert("UTC")
        if columns.known_at:
            normalized[columns.known_at] = normalize_time_columns(
                [frame[columns.known_at]], None, tz, None, self.options, origin
            )
        return LongTable(frame.assign(**normalized), replace(columns, time=(name,)), origin)

    def find_layout(
        self, times: list[pd.Series], known_at: pd.Series | None, origin: Origin
    ) -> TimeLayout:
        """Decide the table's grid, and whether its times and knowledge times are dates."""
        if times[0].empty:
            raise SourceAbsentError(f"There are no rows in {origin.name}.")
        tz = self.choose_zone(times[0])
        parsed = read_times(times, tz, origin)
        known_at_are_dates = known_at is not None and read_times([known_at], tz, origin).all_dates
        grid = self._make_grid(parsed, tz, _is_written_in_utc(times[0]))
        return TimeLayout(grid, parsed.all_dates, known_at_are_dates)

    def _encode_entities(self, table: LongTable, entities: Entities) -> tuple[Ints, Entities]:
        """Return each row's index into the entities, or -1 for any other, and the entities."""
        if table.columns.entity is None:
            return np.zeros(len(table.frame), np.int64), None
        return encode_entities(table.frame[table.columns.entity], table.origin, entities)

    def _read_known_at(self, table: LongTable, layout: TimeLayout, earliest: Ints) -> Ints:
        """Return when each row is known: as its column says, or else `delay` after `earliest`."""
        tz = layout.grid.tz
        if isinstance(self.delay, Length):
            return add_length(earliest, self.delay, tz)
        if self.columns.known_at is None:
            return earliest + (self.delay or 0)
        known_at = read_times([table.frame[self.columns.known_at]], tz, table.origin)
        return known_at.move_dates_to_day_end(tz, layout.known_at_are_dates)


def _is_written_in_utc(times: pd.Series) -> bool:
    """Return whether a column is typed as UTC, or its first time is text that says so."""
    if zone := get_zone(times):
        return zone == "UTC"
    return not times.empty and str(times.iloc[0]).endswith(("Z", "UTC", "+00:00"))
