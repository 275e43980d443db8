"""Daylight saving, for series whose daily pattern follows the local clock.

Across a change of the clocks, the same hour of yesterday is 23 or 25 bars back. So the models count
lags and steps along the clock: a skipped hour repeats its neighbour, and a repeated one is passed
over. Their forecasts are then moved to the real bars.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dataflow_core.graph.data.values import Floats
from dataflow_core.timeline.grid import FixedGrid, Grid
from dataflow_core.timeline.moments import HOUR, Ints, time_index
from dataflow_core.timeline.span import Span


def clock_shifts(grid: Grid, span: Span) -> Ints | None:
    """Return by how many bars the local clock is ahead of UTC in each bar.

    It is None if that is the same throughout, or if the grid follows the clock by itself.
    """
    if not isinstance(grid, FixedGrid) or HOUR % grid.step or grid.tz == "UTC":
        return None
    begins = grid.beginnings(span.positions())
    shifts = (time_index(begins, grid.tz).tz_localize(None).asi8 - begins) // grid.step
    return np.asarray(shifts) if np.ptp(shifts) else None


def follows_clock(target: Floats, shifts: Ints | None, seasons: Sequence[int]) -> bool:
    """Return whether a target repeats by the clock, as load does, and not by the sun.

    Unless its changes of the clocks show otherwise, it is taken to.
    """
    if not seasons:
        return False
    if shifts is None:
        return True
    season = seasons[-1]
    bars = np.flatnonzero(shifts[season:] != shifts[:-season]) + season
    on_clock = np.clip(bars - season + shifts[bars] - shifts[bars - season], 0, bars)
    by_clock, by_sun = (
        abs(target[:, bars] - target[:, then]) for then in (on_clock, bars - season)
    )
    return bool(np.nansum(by_clock - by_sun) <= 0)


def real_offsets(shifts: Ints, origins: Ints, offsets: Ints) -> Ints:
    """Return, for each origin, the real distance to each bar that is `offsets` away by the clock.

    The past stays in the past and the future in the future, within the range of `offsets`.
    """
    here = origins[:, np.newaxis]
    real = offsets + shifts[here] - shifts[here + offsets]
    is_past = offsets <= 0
    least, most = np.where(is_past, offsets.min(), 1), np.where(is_past, 0, offsets.max())
    return np.asarray(np.clip(real, least, most))


def nearest_clock_steps(shifts: Ints, origins: Ints, steps: Ints) -> Ints:
    """Return, for each origin and real step, the index of the step at its time by the clock."""
    here = origins[:, np.newaxis]
    on_clock = steps + shifts[here + steps] - shifts[here]
    return np.asarray(np.searchsorted((steps[:-1] + steps[1:]) / 2, on_clock))
