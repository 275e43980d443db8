"""Grids that follow an exchange's sessions, holidays and early closes."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import DAY, Ints, format_duration, midnights

# Stated, because the library's default range moves with today's date.
_FIRST_DAY = pd.Timestamp("1970-01-01")
_LAST_DAY = pd.Timestamp("2049-12-31")


class _Stretches(NamedTuple):
    """Stretches of trading time, each cut into bars; the last bar of one may be short."""

    opens: Ints
    closes: Ints
    first_bars: Ints
    step: int


@dataclass(frozen=True)
class ExchangeGrid(Grid):
    """Bars of `step` inside each session or, without a step, one bar a session.

    A session's bar is labelled at the close or, if `dated`, by its date.
    """

    calendar: str
    step: int | None
    dated: bool
    tz: str

    def labels(self, positions: Ints) -> Ints:
        return self.beginnings(positions) if self.dated else self.completions(positions)

    def floor(self, moments: Ints) -> Ints:
        if not self.dated:
            return self.completed_by(moments)
        complete = self.completed_by(moments)
        begun = (self.beginnings(complete + 1) <= moments) & (complete + 1 < self.stop)
        return complete + begun

    def beginnings(self, positions: Ints) -> Ints:
        opens, _, first_bars, step = self._stretches
        stretch = self._stretch_of(positions)
        return opens[stretch] + (positions - first_bars[stretch]) * step

    def completions(self, positions: Ints) -> Ints:
        _, closes, _, step = self._stretches
        ends = self.beginnings(positions) + step
        inside = (positions >= 0) & (positions < self.stop)
        return np.where(inside, np.minimum(ends, closes[self._stretch_of(positions)]), ends)

    def completed_by(self, moments: Ints) -> Ints:
        opens, closes, first_bars, step = self._stretches
        stretch = np.maximum(np.searchsorted(opens, moments, side="right") - 1, 0)
        so_far = first_bars[stretch] + (moments - opens[stretch]) // step
        return np.where(moments >= closes[stretch], first_bars[stretch + 1], so_far) - 1

    @property
    def stop(self) -> int:
        return int(self._stretches.first_bars[-1])

    @property
    def _stretches(self) -> _Stretches:
        return _stretches(self)

    def _stretch_of(self, positions: Ints) -> Ints:
        first_bars = self._stretches.first_bars[:-1]
        return np.maximum(np.searchsorted(first_bars, positions, side="right") - 1, 0)

    def __str__(self) -> str:
        if self.step is not None:
            return f"{format_duration(self.step)} bars of {self.calendar}"
        return f"session {'dates' if self.dated else 'closes'} of {self.calendar}"


@functools.cache
def _schedule(calendar: str) -> tuple[pd.DataFrame, str]:
    import exchange_calendars

    names = exchange_calendars.get_calendar_names()
    if calendar not in names:
        raise DataFlowError(f"Unknown calendar {calendar!r}. There are: {choices(calendar, names)}")
    usual = exchange_calendars.get_calendar(calendar)
    start = max(usual.bound_min() or _FIRST_DAY, _FIRST_DAY)
    end = min(usual.bound_max() or _LAST_DAY, _LAST_DAY)
    return exchange_calendars.get_calendar(calendar, start=start, end=end).schedule, str(usual.tz)


def exchange_zone(calendar: str) -> str:
    return _schedule(calendar)[1]


@functools.cache
def _stretches(grid: ExchangeGrid) -> _Stretches:
    schedule = _schedule(grid.calendar)[0]

    def times(*columns: str) -> Ints:
        stamps = [pd.DatetimeIndex(schedule[name].dropna()).as_unit("ns").asi8 for name in columns]
        return np.sort(np.concatenate(stamps))

    if grid.dated:
        days = schedule.index.as_unit("ns").asi8 // DAY
        opens, closes = midnights(days, grid.tz), midnights(days + 1, grid.tz)
    elif grid.step is None:
        opens, closes = times("open"), times("close")
    else:
        opens, closes = times("open", "break_end"), times("break_start", "close")
    step = grid.step or int((closes - opens).max())
    bars = -((opens - closes) // step)
    return _Stretches(opens, closes, np.concatenate([[0], np.cumsum(bars)]), step)
