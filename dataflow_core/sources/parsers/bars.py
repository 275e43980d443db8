"""`Bars` chooses the grid for a table of bars, and places the table's times on it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dataflow_core.graph.data.values import Mask
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid import FixedGrid, Grid, OwnGrid
from dataflow_core.timeline.inference import find_offset, infer_period, most_common
from dataflow_core.timeline.moments import (
    DAY,
    Ints,
    format_duration,
    format_moment,
    local_days,
    midnights,
)
from dataflow_core.timeline.periods import PeriodGrid, period_ends
from dataflow_core.timeline.wall_clock import WallClockGrid, latest_wall_time, when_it_happens


@dataclass(frozen=True)
class Bars:
    """What a user said about a source's bars.

    Attributes:
        frequency: The bars' length. With None, the grid is the data's own times.
        label: Whether a row's time is its bar's "start" or its "end".
    """

    frequency: Frequency | None
    label: str | None

    def make_grid(self, times: Ints, all_dates: bool, tz: str, in_utc: bool = False) -> Grid:
        """Return the grid for data with these times. With no frequency, give all of its times.

        Where the frequency allows several grids, it is the one that most times lie on. `in_utc`
        says that the times were written in UTC, which decides if they lie on two.
        """
        frequency = self.frequency
        if frequency is None:
            labels = np.unique(times)
            if not all_dates:
                return OwnGrid(labels, tz)
            days = local_days(labels, tz)
            ends = days + 1 if self.label == "end" else period_ends(days)
            return OwnGrid(labels, tz, midnights(ends, tz))
        grids = [
            self._in_phase_with(grid, frequency.phases, times)
            for grid in self._candidates(frequency, times, all_dates, tz, in_utc)
        ]
        if len(grids) == 1:
            return grids[0]
        return min(grids, key=lambda grid: int(self._locate(grid, times)[1].sum()))

    def _candidates(
        self, frequency: Frequency, times: Ints, all_dates: bool, tz: str, in_utc: bool
    ) -> list[Grid]:
        """Return the grids that the frequency can mean for these times, the likeliest first."""
        grid = frequency.instant_grid(tz)
        if isinstance(grid, WallClockGrid):
            # Many feeds keep bars of one length, or UTC's hours, whatever the local clock does.
            utc = FixedGrid(grid.step, 0, tz)
            if in_utc and grid.fixed == utc:
                return [utc, grid]
            return [grid, grid.fixed, utc] if in_utc and not grid.offset else [grid, grid.fixed]
        is_daily = frequency.period == PeriodGrid("day") and not frequency.calendar
        if is_daily and not frequency.offset and (start := _find_day_start(times, tz)):
            return [replace(frequency, offset=start).instant_grid(tz)]
        if frequency.period is None or (self.label == "start" and frequency.calendar is None):
            return [grid]
        if all_dates or (frequency.names_days and _are_midnights(times, tz)):
            return [frequency.date_grid(tz, last_day=self.label == "end")]
        if frequency.names_days and frequency.offset:
            # A close at 16:00 is written on the business day itself, and not on the day after.
            return [frequency.place(frequency.period, tz), grid]
        return [grid]

    def _in_phase_with(self, grid: Grid, phases: int, times: Ints) -> Grid:
        """Return a grid such as fortnights in that one of its phases which most times have.

        Any row of a table shows the same phase, so it does not depend on which rows are read.
        """
        if phases == 1 or not isinstance(grid, PeriodGrid):
            return grid
        size = grid.every // phases
        single = replace(grid, every=size, phase=grid.phase % size)
        labelled = self._locate(single, times)[0]
        return replace(grid, phase=single.phase + most_common(labelled % phases) * size)

    def _locate(self, grid: Grid, times: Ints) -> tuple[Ints, Mask]:
        """Return each time's position on the grid, and a mask of the times that label no bar."""
        if self.label == "start":
            if isinstance(grid, PeriodGrid) and grid.day_start and _are_midnights(times, grid.tz):
                # These are dates, and their days begin later than midnight.
                times = grid.starts_of_days(local_days(times, grid.tz))
            positions = grid.completed_by(times) + 1
            off_grid = grid.beginnings(positions) != times
        else:
            positions = grid.floor(times)
            off_grid = grid.labels(positions) != times
        return positions, off_grid | ~grid.contains(positions)

    def find_positions(self, grid: Grid, times: Ints, origin: Origin) -> Ints:
        """Return each time's position on the grid. Raise if a time labels no bar."""
        positions, off_grid = self._locate(grid, times)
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
        if isinstance(grid, FixedGrid | WallClockGrid):
            offset, share = find_offset(times, grid.step, grid.tz)
            if share == 1:
                return f"All rows are shifted alike: set offset='{format_duration(offset)}'."
            if grid.step % DAY == 0 and infer_period(np.unique(times), grid.tz):
                return f"The rows follow the local clock: set freq='{grid.step // DAY}D'."
        elif isinstance(grid, PeriodGrid):
            if inferred := infer_period(np.unique(times), grid.tz):
                settings = ", ".join(f"{name}={value!r}" for name, value in inferred.items())
                check_zone = " Or check tz=." if "offset" in inferred else ""
                return f"The rows fit {settings}: set that.{check_zone}"
            if not _are_midnights(times, grid.tz):
                return (
                    "Check tz=. Set offset= if days begin at another time than midnight, and "
                    "freq='24h' if they ignore changes of the clocks."
                )
            if "month" in grid.period:
                return "freq='MS' has the first day of each month, and 'ME' the last."
        elif self.label != "start":
            return "If rows are labelled by their opening time, set label='start'."
        return "Check freq=, or aggregate irregular rows with Events."


def _find_day_start(times: Ints, tz: str) -> int:
    """Return the local time of day that all these times share, such as 06:00 for gas, or else 0.

    Midnights of UTC give 0 too, since they are more likely dates that were given the wrong zone.
    """
    days, times_of_day = np.divmod(latest_wall_time(times, tz), DAY)
    start = most_common(times_of_day)
    is_shared = np.array_equal(when_it_happens(days * DAY + start, tz), times)
    return start if is_shared and (times % DAY).any() and not _are_midnights(times, tz) else 0


def _are_midnights(times: Ints, tz: str) -> bool:
    return np.array_equal(midnights(local_days(times, tz), tz), times)
