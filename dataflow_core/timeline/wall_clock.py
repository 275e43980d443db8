"""A zone's wall clock: steps of the calendar along it, and the grid of bars that follow it.

A wall-clock time is held as the nanoseconds at which UTC shows the same time. It *happens* when
the clock first shows it or jumps over it, so a skipped time happens at the jump, and a repeated
one on its first pass.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from typing_extensions import override

from dataflow_core.timeline.durations import Length
from dataflow_core.timeline.grid import FixedGrid, Grid
from dataflow_core.timeline.moments import DAY, SECOND, Ints, format_duration, time_index

# Zones have moved by odd amounts since 1970, so whole local hours are taken from a recent day.
_REFERENCE_DAY = "2020-01-15"
# A zone whose offset has not moved its bars since then keeps bars of one length, which line up
# with those of other zones.
_CHANGES_COUNT_FROM = pd.Timestamp("2000-01-01").value
_FIRST_SAMPLE, _LAST_SAMPLE = pd.Timestamp("1850-01-01").value, pd.Timestamp("2262-01-01").value


class _Eras(NamedTuple):
    """The stretches of time in each of which a zone keeps one offset from UTC.

    Attributes:
        changes: The moments at which one era ends and the next begins.
        offsets: Each era's offset. There is one more than there are changes.
        reached: For each era, the first wall-clock time that the eras before it never showed.
    """

    changes: Ints
    offsets: Ints
    reached: Ints


@functools.cache
def _find_eras(tz: str) -> _Eras:
    """Find a zone's changes of offset by sampling and bisection, as `zoneinfo` lists none."""

    def offsets_at(seconds: Ints) -> Ints:
        moments = seconds * SECOND
        return np.asarray(time_index(moments, tz).tz_localize(None).asi8 - moments)

    samples = np.arange(_FIRST_SAMPLE // SECOND, _LAST_SAMPLE // SECOND, 3 * DAY // SECOND)
    sampled = offsets_at(samples)
    changed = np.flatnonzero(np.diff(sampled))
    before, after = samples[changed], samples[changed + 1]
    while (after - before > 1).any():
        middle = (before + after) // 2
        is_before = offsets_at(middle) == sampled[changed]
        before, after = np.where(is_before, middle, before), np.where(is_before, after, middle)
    changes, offsets = after * SECOND, sampled[np.append(0, changed + 1)]
    return _Eras(changes, offsets, np.append(np.iinfo(np.int64).min, changes + offsets[:-1]))


def latest_wall_time(moments: Ints, tz: str) -> Ints:
    """Return the latest wall-clock time that has happened by each moment. It never goes back."""
    if tz == "UTC":
        return moments
    changes, offsets, reached = _find_eras(tz)
    era = np.searchsorted(changes, moments, side="right")
    return np.maximum(moments + offsets[era] + 1, reached[era]) - 1


def when_it_happens(wall_times: Ints, tz: str) -> Ints:
    """Return the moment at which each wall-clock time happens."""
    if tz == "UTC":
        return wall_times
    changes, offsets, reached = _find_eras(tz)
    era = np.searchsorted(reached, wall_times, side="right") - 1
    began = np.append(reached[0], changes)[era]
    return np.asarray(np.maximum(wall_times - offsets[era], began))


def add_length(moments: Ints, length: Length, tz: str, sign: int = 1) -> Ints:
    """Return the moments that lie `length` later or, with a `sign` of -1, earlier.

    Months and days keep the time of day in `tz`. A day that a month lacks becomes its last. A
    result that would overflow stops near the end of pandas' range of times.
    """
    room = _LAST_SAMPLE - length.elapsed(days_in_month=31)
    moments = np.minimum(moments, room) if sign > 0 else np.maximum(moments, -room)
    if length.months or length.days:
        wall_times = time_index(moments, tz).tz_localize(None)
        if length.months:
            wall_times += pd.DateOffset(months=sign * length.months)
        moments = when_it_happens(wall_times.asi8 + sign * length.days * DAY, tz)
    return moments + sign * length.nanoseconds


def offset_range(tz: str) -> int:
    """Return the nanoseconds between a zone's largest offset from UTC and its smallest."""
    return 0 if tz == "UTC" else int(np.ptp(_find_eras(tz).offsets))


def fixed_grid(step: int, offset: int, tz: str) -> FixedGrid:
    """Return the grid of equal bars that lie `offset` after the zone's whole hours in January."""
    return FixedGrid(step, (offset - reference_offset(tz)) % step, tz)


def local_grid(step: int, offset: int, tz: str) -> Grid:
    """Return the grid of bars of `step`. If they divide a day, they follow the zone's clock."""
    if tz != "UTC" and step < DAY and DAY % step == 0:
        changes, offsets, _ = _find_eras(tz)
        recent = offsets[np.searchsorted(changes, _CHANGES_COUNT_FROM) :]
        if ((recent - reference_offset(tz)) % step).any():
            return WallClockGrid(step, offset % step, tz)
    return fixed_grid(step, offset, tz)


@functools.cache
def reference_offset(tz: str) -> int:
    """Return the zone's offset from UTC in January, from which equal bars take their phase."""
    return int(pd.Timestamp(_REFERENCE_DAY, tz=tz).utcoffset().total_seconds()) * SECOND


@dataclass(frozen=True)
class WallClockGrid(Grid):
    """A grid of bars that end at the same wall-clock times each day, though the clocks change.

    The bar around a change is longer or shorter than the rest.

    Attributes:
        step: The wall-clock nanoseconds from one label to the next. It divides a day.
        offset: The first label's time of day.
    """

    step: int
    offset: int
    tz: str

    @override
    def labels(self, positions: Ints) -> Ints:
        origin, skipped, skipped_before_origin = _find_marks(self)
        ranks = positions - skipped_before_origin
        marks = ranks + np.searchsorted(skipped - np.arange(len(skipped)), ranks, side="right")
        return when_it_happens(origin + marks * self.step, self.tz)

    @override
    def floor(self, moments: Ints) -> Ints:
        origin, skipped, skipped_before_origin = _find_marks(self)
        marks = (latest_wall_time(moments, self.tz) - origin) // self.step
        return marks - np.searchsorted(skipped, marks, side="right") + skipped_before_origin

    @property
    @override
    def unit(self) -> str:
        return self.fixed.unit

    @property
    def fixed(self) -> FixedGrid:
        """The grid of equal bars that has the same labels in January."""
        return fixed_grid(self.step, self.offset, self.tz)

    def __str__(self) -> str:
        shifted = f" from {format_duration(self.offset)} past midnight" if self.offset else ""
        return f"{format_duration(self.step)} bars{shifted} on the clock of {self.tz}"


class _Marks(NamedTuple):
    """The wall-clock times that lie a grid's step apart. Each ends a bar, unless it is skipped.

    Attributes:
        origin: The wall-clock time of mark 0. With it, bars are numbered as on the fixed grid.
        skipped: The marks that happen at the same jump of the clock as the next one. Only a
            step that is no longer than the jump has any.
        skipped_before_origin: How many of those are negative.
    """

    origin: int
    skipped: Ints
    skipped_before_origin: int


@functools.cache
def _find_marks(grid: WallClockGrid) -> _Marks:
    changes, offsets, _ = _find_eras(grid.tz)
    origin = grid.fixed.phase + reference_offset(grid.tz)
    # The first and the last mark that happen at each change.
    firsts = -((origin - changes - offsets[:-1]) // grid.step)
    lasts = (changes + offsets[1:] - origin) // grid.step
    skipped = np.concatenate([np.arange(*ends) for ends in zip(firsts, lasts, strict=True)])
    return _Marks(origin, skipped, int(np.searchsorted(skipped, 0)))
