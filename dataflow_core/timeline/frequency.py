"""From `freq=` as users write it to a grid."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.timeline.exchange import ExchangeGrid, exchange_zone
from dataflow_core.timeline.grid import FixedGrid, Grid
from dataflow_core.timeline.moments import DAY, SECOND, Duration, duration_ns
from dataflow_core.timeline.periods import PeriodGrid

# In the order of the days from 1970-01-01, so that the index is the grid's phase.
WEEKDAYS = ("THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED")
_MONTHS_IN = {"M": 1, "Q": 3, "Y": 12}
_PERIOD = re.compile(rf"([1-9]\d*)? ?(D|d|B|[MQY][SE]?|mo|W(?:-({'|'.join(WEEKDAYS)}))?)")
# Zones have moved by odd amounts since 1970, so whole local hours are taken from a recent day.
_ZONE_OFFSETS_AS_ON = "2020-01-15"


@dataclass(frozen=True)
class Frequency:
    """A length of bar: a fixed `step`, or a calendar `period`. It becomes a grid in a zone."""

    step: int | None = None
    period: PeriodGrid | None = None
    calendar: str | None = None
    offset: int = 0
    weekly: bool = False

    @classmethod
    def parse(
        cls,
        freq: Duration,
        calendar: str | None = None,
        offset: Duration | None = None,
        what: str = "freq",
    ) -> Frequency:
        if not isinstance(freq, str):
            days, rest = divmod(_step(freq, what), DAY)
            freq = freq if rest else f"{days}D"
        period = _period(freq) if isinstance(freq, str) else None
        step = None if period else _step(freq, what)
        if calendar is not None and period not in (None, PeriodGrid("day")):
            raise DataFlowError(f"With a calendar, {what} is '1D' or shorter, not {freq!r}.")
        if offset is not None and (period or calendar):
            raise DataFlowError("offset= shifts bars shorter than a day, without a calendar.")
        weekly = period is not None and "W" in str(freq)
        return cls(step, period, calendar, duration_ns(offset or 0, "offset"), weekly)

    @property
    def zone(self) -> str | None:
        return exchange_zone(self.calendar) if self.calendar else None

    @property
    def names_days(self) -> bool:
        """Whether a midnight label is always a date, since no such period ends on it."""
        if self.period is None:
            return False
        return bool(self.calendar) or self.period.period in ("business day", "month end")

    def instants(self, tz: str) -> Grid:
        """The grid whose labels are the moments at which its bars are complete."""
        if self.calendar:
            return ExchangeGrid(self.calendar, self.step, False, tz)
        if self.period is None:
            assert self.step is not None
            utc_offset = pd.Timestamp(_ZONE_OFFSETS_AS_ON, tz=tz).utcoffset().total_seconds()
            return FixedGrid(self.step, (self.offset - int(utc_offset) * SECOND) % self.step, tz)
        if self.period.period == "month end":
            return PeriodGrid("month start", self.period.every, tz=tz)
        return replace(self.period, shift=int(self.period.period == "business day"), tz=tz)

    def bins(self, tz: str) -> Grid:
        """The grid to aggregate into. As in pandas, 'W-FRI' is the week that ends with Friday."""
        grid = self.instants(tz)
        if self.weekly and isinstance(grid, PeriodGrid):
            return replace(grid, phase=(grid.phase + 1) % 7)
        return grid

    def dates(self, tz: str, last_day: bool) -> Grid:
        """The grid whose labels are dates: each period's first day or, if asked, its last."""
        assert self.period is not None
        if self.calendar:
            return ExchangeGrid(self.calendar, None, True, tz)
        one_day = self.period == PeriodGrid("day")
        complete_that_day = last_day or one_day or self.names_days
        return replace(
            self.period, complete="day end" if complete_that_day else "period end", tz=tz
        )


def _period(freq: str) -> PeriodGrid | None:
    match = _PERIOD.fullmatch(freq.strip())
    if not match:
        return None
    count, unit, weekday = int(match[1] or 1), match[2].upper(), match[3]
    if unit == "D":
        return PeriodGrid("day", count)
    if unit == "B":
        return PeriodGrid("business day", count)
    if unit[0] == "W":
        return PeriodGrid("day", 7 * count, WEEKDAYS.index(weekday or "SUN"))
    months = count * _MONTHS_IN[unit[0]]
    if unit.endswith("E"):
        return PeriodGrid("month end", months, months - 1)
    return PeriodGrid("month start", months)


def _step(freq: Duration, what: str) -> int:
    try:
        step = duration_ns(f"1{freq}" if str(freq).isalpha() else freq, what)
    except DataFlowError:
        step = 0
    if not step:
        raise DataFlowError(
            f"{what} is {freq!r}, which is no frequency. Write a length such as '5min' or '1h', "
            "or a period: '1D', 'B', 'W-MON', 'MS', 'ME', 'QS', 'YS'."
        )
    return step
