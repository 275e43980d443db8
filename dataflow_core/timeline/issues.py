"""When a forecast is issued, and which bars it then covers.

A forecast that is issued only at set times has an `IssueGrid`, whose bars are some of its target's.
The other bars do not exist on it, so nothing computes, stores or waits for them. A horizon always
counts the target's bars: use `target_grid` and `target_bars`, which serve any grid.
"""

from __future__ import annotations

import datetime as dt
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from typing_extensions import override

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import DAY, SECOND, Ints, local_days, midnights
from dataflow_core.timeline.wall_clock import when_it_happens

Period = Literal["day", "week", "month"]

_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_ISSUE_TIME = re.compile(r"(?P<weekday>[a-z]{3,})?\s*(?P<time>\d\d?:\d\d(:\d\d)?)?", re.IGNORECASE)
# As days since 1970-01-01, which was a Thursday: the years 1700 to 2250, and 2000 to 2040.
_ALL_DAYS = np.arange(-98_615, 102_268)
_SAMPLED_DAYS = np.arange(10_957, 25_567)
# An exchange is open on over this share of the days, so a time that ends a bar on fewer is a slip.
_LEAST_SHARE_OF_DAYS = 0.62


class _IssueTime(NamedTuple):
    """A weekday (Monday is 0) and a time of day, of which one may be None."""

    weekday: int | None
    time: dt.time | None

    @classmethod
    def parse(cls, given: object) -> _IssueTime:
        """Read "10:00", "Mon" or "Mon 10:00"."""
        match = _ISSUE_TIME.fullmatch(str(given).strip())
        if isinstance(given, str | dt.time) and match and match.group():
            day, time = (match["weekday"] or "").title(), match["time"]
            days = [n for n, name in enumerate(_WEEKDAYS) if day and name.startswith(day)]
            parts = [int(part) for part in time.split(":")] if time else [0, 0]
            if (days or not day) and parts[0] < 24 and max(parts) < 60:
                clock = dt.time(parts[0], parts[1], *parts[2:3]) if time else None  # type: ignore[arg-type]
                return cls(days[0] if days else None, clock)
        raise DataFlowError(
            f"at is {given!r}. Give a local time from '00:00' to '23:59', a weekday such as 'Mon', "
            "both as 'Mon 10:00', or a list of these. In YAML, put a time in quotes."
        )

    def __str__(self) -> str:
        day = "" if self.weekday is None else _WEEKDAYS[self.weekday][:3]
        time = (
            self.time.isoformat("seconds" if self.time.second else "minutes") if self.time else ""
        )
        return f"{day} {time}".strip()

    def bars(self, grid: Grid, days: Ints) -> Ints:
        """Return the grid's bars that end at this time, or have this weekday, on these days."""
        if self.weekday is not None:
            days = days[weekdays(days) == self.weekday]
        if self.time is None:
            bars = grid.floor(midnights(days + 1, grid.tz) - 1)
            matches = local_days(grid.labels(bars), grid.tz) == days
        else:
            seconds = (self.time.hour * 60 + self.time.minute) * 60 + self.time.second
            moments = when_it_happens(days * DAY + seconds * SECOND, grid.tz)
            bars = grid.completed_by(moments)
            matches = grid.completions(bars) == moments
        return np.asarray(bars[matches & grid.contains(bars)])


def parse_issue_times(at: object) -> tuple[str, ...]:
    """Return a user's issue times in their standard spelling and order, or raise."""
    given = list(at) if isinstance(at, Sequence) and not isinstance(at, str) and at else [at]
    return tuple(sorted({str(_IssueTime.parse(one)) for one in given}))


@dataclass(frozen=True)
class IssueGrid(Grid):
    """The bars of another grid at which a forecast is issued. Each keeps its label and its times.

    Attributes:
        base: The grid of the forecast's target.
        at: The local times or weekdays, as `parse_issue_times` gives them.
    """

    base: Grid
    at: tuple[str, ...]
    tz: str

    @classmethod
    def of(cls, base: Grid, at: tuple[str, ...]) -> IssueGrid:
        """Return the grid of these issue times, or raise if they are not those of `base`'s bars."""
        for text in at:
            _require_bars_at(base, text)
        return cls(base, at, base.tz)

    def base_bars(self, positions: Ints) -> Ints:
        """Return the position on `base` of each bar."""
        bars, zero = _list_issues(self)
        # Beyond the list, each bar of the base counts, so that a warm-up can be padded.
        inside = np.clip(positions + zero, 0, len(bars) - 1)
        return np.asarray(bars[inside] + (positions + zero - inside))

    def _floor_base_bars(self, base_bars: Ints) -> Ints:
        """Return the position of the last issue at or before each bar of the base."""
        bars, zero = _list_issues(self)
        inside = np.clip(base_bars, bars[0], bars[-1])
        return np.searchsorted(bars, inside, side="right") - 1 - zero + (base_bars - inside)

    @override
    def labels(self, positions: Ints) -> Ints:
        return self.base.labels(self.base_bars(positions))

    @override
    def completions(self, positions: Ints) -> Ints:
        return self.base.completions(self.base_bars(positions))

    @override
    def floor(self, moments: Ints) -> Ints:
        return self._floor_base_bars(self.base.floor(moments))

    @override
    def completed_by(self, moments: Ints) -> Ints:
        return self._floor_base_bars(self.base.completed_by(moments))

    @property
    @override
    def stop(self) -> int:
        bars, zero = _list_issues(self)
        return len(bars) - zero

    @property
    @override
    def unit(self) -> str:
        return self.base.unit

    def __str__(self) -> str:
        return f"{self.base} at {listing(self.at)}"


@functools.lru_cache(maxsize=32)
def _list_issues(grid: IssueGrid) -> tuple[Ints, int]:
    """Return all the base's bars that are issues, and the index of the first since 1970."""
    times = [_IssueTime.parse(text) for text in grid.at]
    bars = np.concatenate([time.bars(grid.base, _ALL_DAYS) for time in times])
    # A stable sort merges the sorted runs, where `np.unique` would hash millions of bars.
    bars.sort(kind="stable")
    bars = bars[np.append(True, bars[1:] != bars[:-1])]
    return bars, int(np.searchsorted(bars, grid.base.first_from(0)))


@functools.lru_cache(maxsize=256)
def _require_bars_at(grid: Grid, text: str) -> None:
    issue, days = _IssueTime.parse(text), _SAMPLED_DAYS[-2_800:]
    bars_a_day = len(grid.span(int(days[0]) * DAY, int(days[-1]) * DAY)) / len(days)
    if issue.time is None and bars_a_day > 1.01:
        raise DataFlowError(f"at is {text!r}, but it has {grid}. Add a time: '{text} 10:00'.")
    expected = len(days) if issue.weekday is None else len(days) / 7
    if len(issue.bars(grid, days)) >= _LEAST_SHARE_OF_DAYS * expected:
        return
    if issue.time is None:
        raise DataFlowError(f"at is {text!r}, but its {grid} do not fall on that weekday.")
    raise DataFlowError(
        f"at is {text!r}, but none of its {grid} ends then. Give the end of the last bar that a "
        "forecast may use, or a weekday for daily bars. To wait longer, set the embargo."
    )


def target_grid(grid: Grid) -> Grid:
    """Return the grid of the target of a forecast that lies on `grid`."""
    return grid.base if isinstance(grid, IssueGrid) else grid


def target_bars(grid: Grid, bars: Ints, horizon: int = 0) -> Ints:
    """Return the bars of `target_grid` that lie `horizon` after these bars of a forecast."""
    return (grid.base_bars(bars) if isinstance(grid, IssueGrid) else bars) + horizon


def weekdays(days: Ints) -> Ints:
    """Return the weekday of each day since 1970-01-01. Monday is 0."""
    return (days + 3) % 7


def days_of_bars(grid: Grid, bars: Ints) -> Ints:
    """Return the local day to which each bar belongs, as days since 1970-01-01.

    That is its label if it is a date. A bar that ends at midnight belongs to the day before.
    """
    return local_days(np.minimum(grid.labels(bars), grid.completions(bars) - 1), grid.tz)


def steps_of_next_period(grid: Grid, bars: Ints, period: Period) -> tuple[Ints, Ints]:
    """Return the first and the last step that the next local period has, from each issue bar.

    A week begins on Monday. A period without bars, such as a Sunday of business days, is skipped.
    """
    base, origins = target_grid(grid), target_bars(grid, bars)
    first = _first_bar_of_next_period(base, origins, period)
    return first - origins, _first_bar_of_next_period(base, first, period) - 1 - origins


def is_forecast(grid: Grid, bars: Ints, horizon: int, period: Period | None) -> NDArray[np.bool_]:
    """Return a mask of the issue bars whose forecast has this step. Without a period, all have."""
    if period is None:
        return np.ones(len(bars), bool)
    first, last = _cached_steps(grid, np.asarray(bars, np.int64).tobytes(), period)
    return (first <= horizon) & (horizon <= last)


@functools.lru_cache(maxsize=4)
def _cached_steps(grid: Grid, bars: bytes, period: Period) -> tuple[Ints, Ints]:
    """Return `steps_of_next_period`, which each of a forecast's many fields asks for in turn."""
    return steps_of_next_period(grid, np.frombuffer(bars, np.int64), period)


@functools.lru_cache(maxsize=256)
def possible_steps(grid: Grid, period: Period) -> range:
    """Return every step that the next period has from any bar of a forecast's grid."""
    moments = midnights(_SAMPLED_DAYS, grid.tz)
    if isinstance(grid, IssueGrid):
        bars = grid.span(int(moments[0]), int(moments[-1])).positions()
    else:
        # The extremes lie at a period's first bar and at its last.
        firsts = _first_bar_of_next_period(grid, grid.floor(moments), period)
        bars = np.concatenate([firsts - 1, firsts])
    first, last = steps_of_next_period(grid, bars, period)
    return range(int(first.min()), int(last.max()) + 1)


def _first_bar_of_next_period(grid: Grid, bars: Ints, period: Period) -> Ints:
    days = days_of_bars(grid, bars)
    if period == "month":
        days = (days.view("M8[D]").astype("M8[M]") + 1).astype("M8[D]").view(np.int64)
    else:
        days = days + (1 if period == "day" else 7 - weekdays(days))
    at_midnight = grid.floor(midnights(days, grid.tz))
    return at_midnight + (days_of_bars(grid, at_midnight) < days)
