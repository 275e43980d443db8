"""Grids of calendar days, weeks, months and business days in a zone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Ints, local_days, midnights

Unit = Literal["day", "business day", "month start", "month end"]
Completion = Literal["label", "day end", "period end"]

_EPOCH = np.datetime64("1970-01-01")


@dataclass(frozen=True)
class PeriodGrid(Grid):
    """Bars labelled at local midnight of every `every`-th unit, counted from `phase`.

    `complete` says when a bar is complete: at its label or, for dates, at the end of the
    labelled day or of the period that begins on it. `shift` moves labels by whole days.
    """

    period: Unit
    every: int = 1
    phase: int = 0
    complete: Completion = "label"
    shift: int = 0
    tz: str = "UTC"

    def labels(self, positions: Ints) -> Ints:
        return midnights(self._days(positions), self.tz)

    def floor(self, moments: Ints) -> Ints:
        return self._floor_day(local_days(moments, self.tz))

    def completions(self, positions: Ints) -> Ints:
        if self.complete == "day end":
            return midnights(self._days(positions) + 1, self.tz)
        return self.labels(positions + (self.complete == "period end"))

    def completed_by(self, moments: Ints) -> Ints:
        if self.complete == "day end":
            return self._floor_day(local_days(moments, self.tz) - 1)
        return self.floor(moments) - (self.complete == "period end")

    def beginnings(self, positions: Ints) -> Ints:
        if self.period == "business day":
            return midnights(self._days(positions) - self.shift, self.tz)
        return super().beginnings(positions)

    def _days(self, positions: Ints) -> Ints:
        count = positions * self.every + self.phase
        if self.period == "business day":
            count = np.busday_offset(_EPOCH, count).astype(np.int64)
        elif self.period == "month start":
            count = first_days(count)
        elif self.period == "month end":
            count = first_days(count + 1) - 1
        return count + self.shift

    def _floor_day(self, days: Ints) -> Ints:
        count = days - self.shift
        if self.period == "business day":
            weekday = np.busday_offset(count.astype("M8[D]"), 0, roll="backward")
            count = np.busday_count(_EPOCH, weekday).astype(np.int64)
        elif self.period == "month start":
            count = months_of(count)
        elif self.period == "month end":
            count = months_of(count + 1) - 1
        return (count - self.phase) // self.every

    def __str__(self) -> str:
        length = f"{self.every}-{self.period.removesuffix(' start').removesuffix(' end')}"
        kind = "bars" if self.complete == "label" else "dates"
        first = self._days(np.array([0])).astype("M8[D]")[0]
        anchor = f", counted from {first}" if self.every > 1 or self.period == "month end" else ""
        return f"{length} {kind} in {self.tz}{anchor}"


def months_of(days: Ints) -> Ints:
    return days.astype("M8[D]").astype("M8[M]").astype(np.int64)


def first_days(months: Ints) -> Ints:
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64)


def period_ends(days: Ints) -> Ints:
    """The day after the period that each date names, where no frequency was stated.

    Dates that are all firsts of months name months, quarters or years, and dates that all
    fall on one weekday name weeks. Taking them for days would make them known too early.
    """
    months = months_of(days)
    if len(days) > 1 and np.array_equal(first_days(months), days):
        return first_days(months + np.gcd.reduce([12, *np.diff(months)]))
    if len(days) > 2 and not (np.diff(days) % 7).any():
        return days + 7
    return days + 1
