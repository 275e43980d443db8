"""Grids of calendar days, weeks, months and business days in a zone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from typing_extensions import override

from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import DAY, Ints, format_duration, local_days, midnights
from dataflow_core.timeline.wall_clock import latest_wall_time, when_it_happens

PeriodUnit = Literal[
    "day",
    "business day",
    "month start",
    "month end",
    "business month start",
    "business month end",
    "half month start",
    "half month end",
]
Completion = Literal["label", "day end", "period end"]

_EPOCH = np.datetime64("1970-01-01")
# As in pandas, the second half of a month begins, or the first ends, on the 15th.
_DAYS_BEFORE_MID_MONTH = 14


@dataclass(frozen=True)
class PeriodGrid(Grid):
    """A grid of bars that lie a number of local days, business days or months apart.

    Attributes:
        period: The unit that is counted.
        every: The number of units in a bar.
        phase: The unit on which bar 0 is labelled, counted from the start of 1970.
        complete: When a bar is complete: at its label or, for dates, at the end of the labelled
            day or of the period that begins on it.
        shift: The whole days by which every label is moved.
        day_start: The time of day at which a day begins, such as 06:00 for gas, in nanoseconds.
            A label that is a date stays at midnight.
    """

    period: PeriodUnit
    every: int = 1
    phase: int = 0
    complete: Completion = "label"
    shift: int = 0
    tz: str = "UTC"
    day_start: int = 0

    @override
    def labels(self, positions: Ints) -> Ints:
        if self.complete == "label":
            return self.completions(positions)
        return midnights(self._label_days(positions), self.tz)

    @override
    def floor(self, moments: Ints) -> Ints:
        if self.complete == "label":
            return self.completed_by(moments)
        return self._floor_day(local_days(moments, self.tz))

    @override
    def completions(self, positions: Ints) -> Ints:
        if self.complete == "day end":
            return self.starts_of_days(self._label_days(positions) + 1)
        if self.complete == "period end":
            return self.starts_of_days(self._label_days(positions + 1))
        return self.starts_of_days(self._label_days(positions))

    @override
    def completed_by(self, moments: Ints) -> Ints:
        days = (latest_wall_time(moments, self.tz) - self.day_start) // DAY
        if self.complete == "day end":
            return self._floor_day(days - 1)
        if self.complete == "period end":
            return self._floor_day(days) - 1
        return self._floor_day(days)

    @override
    def beginnings(self, positions: Ints) -> Ints:
        if self.period == "business day":
            days = self._label_days(positions)
            return self.starts_of_days(days - 1 if self.complete == "label" else days)
        return super().beginnings(positions)

    @property
    @override
    def unit(self) -> str:
        return "ns" if self.day_start % 1000 else "us"

    def starts_of_days(self, days: Ints) -> Ints:
        """Return the moment at which each day begins, given as days since 1970-01-01."""
        return when_it_happens(days * DAY + self.day_start, self.tz)

    def _label_days(self, positions: Ints) -> Ints:
        """Return the day of each bar's label, as days since 1970-01-01."""
        return _days_of_units(self.period, positions * self.every + self.phase) + self.shift

    def _floor_day(self, days: Ints) -> Ints:
        """Return the position of the last bar labelled on or before each day."""
        return (_last_units(self.period, days - self.shift) - self.phase) // self.every

    def __str__(self) -> str:
        length = f"{self.every}-{self.period.removesuffix(' start').removesuffix(' end')}"
        kind = "bars" if self.complete == "label" else "dates"
        first = self._label_days(np.array([0])).astype("M8[D]")[0]
        is_plain = self.period == "business day" or (
            self.period in ("day", "month start") and not self.shift
        )
        anchor = "" if self.every == 1 and is_plain else f", counted from {first}"
        start = f", from {format_duration(self.day_start)} past midnight" if self.day_start else ""
        return f"{length} {kind} in {self.tz}{anchor}{start}"


def _days_of_units(period: PeriodUnit, units: Ints) -> Ints:
    """Return the day that marks each unit. Both are counted from the start of 1970."""
    if period == "day":
        return units
    if period == "business day":
        return np.busday_offset(_EPOCH, units).astype(np.int64)
    is_end = period.endswith("end")
    if period.startswith("half"):
        months, is_middle = np.divmod(units + is_end, 2)
        return _first_days_of_months(months) + np.where(is_middle, _DAYS_BEFORE_MID_MONTH, -is_end)
    days = _first_days_of_months(units + is_end) - is_end
    if period.startswith("business"):
        roll: Literal["backward", "forward"] = "backward" if is_end else "forward"
        return np.busday_offset(days.astype("M8[D]"), 0, roll=roll).astype(np.int64)
    return days


def _last_units(period: PeriodUnit, days: Ints) -> Ints:
    """Return the last unit that is marked on or before each day."""
    if period == "day":
        return days
    if period == "business day":
        weekdays = np.busday_offset(days.astype("M8[D]"), 0, roll="backward")
        return np.busday_count(_EPOCH, weekdays).astype(np.int64)
    # From the last unit of the day's month, go back past those that are still to come.
    per_month = 2 if period.startswith("half") else 1
    units = (_months_of_days(days) + 1) * per_month - 1
    for _ in range(per_month):
        units = units - (_days_of_units(period, units) > days)
    return units


def _months_of_days(days: Ints) -> Ints:
    """Return the month that holds each day. Both are counted from the start of 1970."""
    return days.astype("M8[D]").astype("M8[M]").astype(np.int64)


def _first_days_of_months(months: Ints) -> Ints:
    """Return the first day of each month. Both are counted from the start of 1970."""
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


def period_ends(days: Ints) -> Ints:
    """Return the day after the period that each date names, for data without a frequency.

    Dates that all begin months, or their halves, name those, or quarters or years. Dates that all
    fall on one weekday name weeks or fortnights. Taken for days, they would be known too early.
    """
    starts: dict[PeriodUnit, tuple[int, int]] = {
        # The fewest dates that are no chance, and the units in the longest period.
        "month start": (2, 12),
        "business month start": (3, 12),
        "half month start": (3, 1),
    }
    for period, (fewest, longest) in starts.items():
        units = _last_units(period, days)
        if len(days) >= fewest and np.array_equal(_days_of_units(period, units), days):
            return _days_of_units(period, units + np.gcd.reduce([longest, *np.diff(units)]))
    if len(days) > 2 and not (np.diff(days) % 7).any():
        return days + int(np.gcd.reduce([28, *np.diff(days)]))
    return days + 1
