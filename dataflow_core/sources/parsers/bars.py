"""`Bars` chooses the grid for a table of bars, and places the table's times on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.timeline.frequency import WEEKDAYS, Frequency
from dataflow_core.timeline.grid import FixedGrid, Grid, OwnGrid
from dataflow_core.timeline.moments import (
    Ints,
    format_duration,
    format_moment,
    local_days,
    midnights,
)
from dataflow_core.timeline.periods import PeriodGrid, period_ends


@dataclass(frozen=True)
class Bars:
    """What a user said about a source's bars.

    Attributes:
        frequency: The bars' length. With None, the grid is the data's own times.
        label: Whether a row's time is its bar's "start" or its "end".
    """

    frequency: Frequency | None
    label: str | None

    def __post_init__(self) -> None:
        if self.label not in (None, "start", "end"):
            raise DataFlowError(f"label is {self.label!r}, but must be 'start' or 'end'.")
        if self.label == "start" and self.frequency is None:
            raise DataFlowError("label='start' needs freq=, to tell where each bar ends.")

    def make_grid(self, times: Ints, all_dates: bool, tz: str) -> Grid:
        """Return the grid for data with these times. With no frequency, give all of its times."""
        frequency = self.frequency
        if frequency is None:
            labels = np.unique(times)
            if not all_dates:
                return OwnGrid(labels, tz)
            days = local_days(labels, tz)
            ends = days + 1 if self.label == "end" else period_ends(days)
            return OwnGrid(labels, tz, midnights(ends, tz))
        if frequency.names_days and not all_dates:
            all_dates = np.array_equal(midnights(local_days(times, tz), tz), times)
        moves_to_end = self.label == "start" and frequency.calendar is None
        if frequency.period is None or not all_dates or moves_to_end:
            return frequency.instant_grid(tz)
        return frequency.date_grid(tz, last_day=self.label == "end")

    def find_positions(self, grid: Grid, times: Ints, origin: Origin) -> Ints:
        """Return each time's position on the grid. Raise if a time labels no bar."""
        if self.label == "start":
            positions = grid.completed_by(times) + 1
            off_grid = grid.beginnings(positions) != times
        else:
            positions = grid.floor(times)
            off_grid = grid.labels(positions) != times
        if not isinstance(grid, FixedGrid | PeriodGrid):
            off_grid |= (positions < 0) | (positions >= grid.stop)
        if off_grid.any():
            row = int(off_grid.argmax())
            raise origin.error(
                f"{format_moment(times[row], grid.tz)} is not on the grid of {grid}. "
                f"{self._suggest_repair(grid, times)}",
                row,
            )
        return positions

    def _suggest_repair(self, grid: Grid, times: Ints) -> str:
        """Return the likeliest repair for times that are off the grid."""
        if isinstance(grid, FixedGrid):
            remainders = np.unique((times - grid.phase) % grid.step)
            if len(remainders) == 1 and self.frequency:
                offset = (int(remainders[0]) + self.frequency.offset) % grid.step
                return f"All rows are shifted alike: set offset='{format_duration(offset)}'."
        elif isinstance(grid, PeriodGrid):
            days = local_days(times, grid.tz)
            if (midnights(days, grid.tz) != times).any():
                return "Such bars are labelled at midnight: check tz=, or use freq='24h', offset=."
            if grid.period == "day" and grid.every == 7 and len(np.unique(days % 7)) == 1:
                return f"Set freq='W-{WEEKDAYS[days[0] % 7]}'."
            if grid.period.startswith("month"):
                return "freq='MS' has the first day of each month, and 'ME' the last."
        elif self.label != "start":
            return "If rows are labelled by their opening time, set label='start'."
        return "Check freq=, or aggregate irregular rows with Events."
