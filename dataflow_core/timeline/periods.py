"""Grids of calendar days, weeks, months and business days in a zone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from typing_extensions import override

from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Ints, local_days, midnights

PeriodUnit = Literal["day", "business day", "month start", "month end"]
Completion = Literal["label", "day end", "period end"]

_EPOCH = np.datetime64("1970-01-01")


@dataclass(frozen=True)
class PeriodGrid(Grid):
    """A grid of bars that are labelled at local midnight, a number of days or months apart.

    Attributes:
        period: The unit that is counted.
        every: The number of units in a bar.
        phase: The unit on which bar 0 is labelled, counted from the start of 1970.
        complete: When a bar is complete: at its label or, for dates, at the end of the labelled
            day or of the period that begins on it.
        shift: The whole days by which every label is moved.
    """

    period: PeriodUnit
    every: int = 1
    phase: int = 0
    complete: Completion = "label"
    shift: int = 0
    tz: str = "UTC"

    @override
    def labels(self, positions: Ints) -> Ints:
        return midnights(self._label_days(positions), self.tz)

    @override
    def floor(self, moments: Ints) -> Ints:
        return self._floor_day(local_days(moments, self.tz))

    @override
    def completions(self, positions: Ints) -> Ints:
        if self.complete == "day end":
            return midnights(self._label_days(positions) + 1, self.tz)
        if self.complete == "period end":
            return self.labels(positions + 1)
        return self.labels(positions)

    @override
    def completed_by(self, moments: Ints) -> Ints:
        if self.complete == "day end":
            return self._floor_day(local_days(moments, self.tz) - 1)
        if self.complete == "period end":
            return self.floor(moments) - 1
        return self.floor(moments)

    @override
    def beginnings(self, positions: Ints) -> Ints:
        if self.period == "business day":
            return midnights(self._label_days(positions) - self.shift, self.tz)
        return super().beginnings(positions)

    def _label_days(self, positions: Ints) -> Ints:
        """Return the day of each bar's label, as days since 1970-01-01."""
        count = positions * self.every + self.phase
        if self.period == "business day":
            count = np.busday_offset(_EPOCH, count).astype(np.int64)
        elif self.period == "month start":
            count = _first_days_of_months(count)
        elif self.period == "month end":
            count = _first_days_of_months(count + 1) - 1
        return count + self.shift

    def _floor_day(self, days: Ints) -> Ints:
        """Return the position of the last bar labelled on or before each day."""
        count = days - self.shift
        if self.period == "business day":
            weekday = np.busday_offset(count.astype("M8[D]"), 0, roll="backward")
            count = np.busday_count(_EPOCH, weekday).astype(np.int64)
        elif self.period == "month start":
            count = _months_of_days(count)
        elif self.period == "month end":
            count = _months_of_days(count + 1) - 1
        return (count - self.phase) // self.every

    def __str__(self) -> str:
        length = f"{self.every}-{self.period.removesuffix(' start').removesuffix(' end')}"
        kind = "bars" if self.complete == "label" else "dates"
        first = self._label_days(np.array([0])).astype("M8[D]")[0]
        anchor = f", counted from {first}" if self.every > 1 or self.period == "month end" else ""
        return f"{length} {kind} in {self.tz}{anchor}"


def _months_of_days(days: Ints) -> Ints:
    """Return the month that holds each day. Both are counted from the start of 1970."""
    return days.astype("M8[D]").astype("M8[M]").astype(np.int64)


def _first_days_of_months(months: Ints) -> Ints:
    """Return the first day of each month. Both are counted from the start of 1970."""
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


def period_ends(days: Ints) -> Ints:
    """Return the day after the period that each date names, for data without a frequency.

    Dates that are all firsts of months name months, quarters or years, and dates that all
    fall on one weekday name weeks. Taking them for days would make them known too early.
    """
    months = _months_of_days(days)
    if len(days) > 1 and np.array_equal(_first_days_of_months(months), days):
        return _first_days_of_months(months + np.gcd.reduce([12, *np.diff(months)]))
    if len(days) > 2 and not (np.diff(days) % 7).any():
        return days + 7
    return days + 1
