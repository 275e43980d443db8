"""Grids that follow an exchange's sessions, holidays and early closes."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from typing_extensions import override

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import DAY, Ints, format_duration, midnights

# Fixed here, because the default range of exchange_calendars moves with today's date.
_FIRST_DAY = pd.Timestamp("1970-01-01")
_LAST_DAY = pd.Timestamp("2049-12-31")


class _Stretches(NamedTuple):
    """An exchange's unbroken stretches of trading time, each cut into bars.

    Attributes:
        opens: When each stretch begins.
        closes: When each stretch ends. Its last bar ends then too, and so may be short.
        first_bars: The position of each stretch's first bar, followed by the number of all bars.
        step: The length of a full bar, in nanoseconds.
    """

    opens: Ints
    closes: Ints
    first_bars: Ints
    step: int


@dataclass(frozen=True)
class ExchangeGrid(Grid):
    """A grid of the bars inside an exchange's sessions.

    Attributes:
        calendar: The exchange's name in the exchange_calendars library, such as "XNYS".
        step: The length of a bar in nanoseconds, or None for one bar a session.
        dated: A session's bar is labelled by its date, and not at the close.
    """

    calendar: str
    step: int | None
    dated: bool
    tz: str

    @override
    def labels(self, positions: Ints) -> Ints:
        return self.beginnings(positions) if self.dated else self.completions(positions)

    @override
    def floor(self, moments: Ints) -> Ints:
        if not self.dated:
            return self.completed_by(moments)
        complete = self.completed_by(moments)
        begun = (self.beginnings(complete + 1) <= moments) & (complete + 1 < self.stop)
        return complete + begun

    @override
    def beginnings(self, positions: Ints) -> Ints:
        opens, _, first_bars, step = self._stretches
        stretch = self._stretch_of(positions)
        return opens[stretch] + (positions - first_bars[stretch]) * step

    @override
    def bin_starts(self, positions: Ints) -> Ints:
        return self.beginnings(positions)

    @override
    def completions(self, positions: Ints) -> Ints:
        _, closes, _, step = self._stretches
        ends = self.beginnings(positions) + step
        cut_short = np.minimum(ends, closes[self._stretch_of(positions)])
        return np.where(self.contains(positions), cut_short, ends)

    @override
    def contains(self, positions: Ints) -> NDArray[np.bool_]:
        return (positions >= 0) & (positions < self.stop)

    @override
    def completed_by(self, moments: Ints) -> Ints:
        opens, closes, first_bars, step = self._stretches
        stretch = np.maximum(np.searchsorted(opens, moments, side="right") - 1, 0)
        first_incomplete = first_bars[stretch] + (moments - opens[stretch]) // step
        return np.where(moments >= closes[stretch], first_bars[stretch + 1], first_incomplete) - 1

    @property
    @override
    def stop(self) -> int:
        return int(self._stretches.first_bars[-1])

    @property
    def _stretches(self) -> _Stretches:
        return _find_stretches(self)

    def _stretch_of(self, positions: Ints) -> Ints:
        """Return the index of the stretch that holds each bar, or of the nearest stretch."""
        first_bars = self._stretches.first_bars[:-1]
        return np.maximum(np.searchsorted(first_bars, positions, side="right") - 1, 0)

    def __str__(self) -> str:
        if self.step is not None:
            return f"{format_duration(self.step)} bars of {self.calendar}"
        return f"session {'dates' if self.dated else 'closes'} of {self.calendar}"


@functools.cache
def _load_schedule(calendar: str) -> tuple[pd.DataFrame, str]:
    """Return an exchange's table of sessions, with their opens, breaks and closes, and its zone."""
    import exchange_calendars

    names = exchange_calendars.get_calendar_names()
    if calendar not in names:
        raise DataFlowError(f"Unknown calendar {calendar!r}. There are: {choices(calendar, names)}")
    default = exchange_calendars.get_calendar(calendar)
    start = max(default.bound_min() or _FIRST_DAY, _FIRST_DAY)
    end = min(default.bound_max() or _LAST_DAY, _LAST_DAY)
    schedule = exchange_calendars.get_calendar(calendar, start=start, end=end).schedule
    return schedule, str(default.tz)


def exchange_zone(calendar: str) -> str:
    """Return the name of an exchange's time zone, or raise if the calendar is unknown."""
    _, zone = _load_schedule(calendar)
    return zone


@functools.cache
def _find_stretches(grid: ExchangeGrid) -> _Stretches:
    """Return a grid's stretches: whole days if it is dated, else sessions.

    Bars shorter than a session skip its break, so there a session with a break is two stretches.
    """
    schedule, _ = _load_schedule(grid.calendar)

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
    # Rounded up, since a stretch's last bar may be short.
    bar_counts = -((opens - closes) // step)
    return _Stretches(opens, closes, np.concatenate([[0], np.cumsum(bar_counts)]), step)
