"""Parse `freq=` as users write it, and turn it into a grid."""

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
_MONTHS_PER_UNIT = {"M": 1, "Q": 3, "Y": 12}
_PERIOD_PATTERN = re.compile(rf"([1-9]\d*)? ?(D|d|B|[MQY][SE]?|mo|W(?:-({'|'.join(WEEKDAYS)}))?)")
# Zones have moved by odd amounts since 1970, so whole local hours are taken from a recent day.
_ZONE_OFFSET_DATE = "2020-01-15"


@dataclass(frozen=True)
class Frequency:
    """The length of a bar, which becomes a grid once its time zone is known.

    Attributes:
        step: A fixed length in nanoseconds. Exactly one of `step` and `period` is set.
        period: A length in days, business days or months, as a grid whose zone is not yet set.
        calendar: The name of the exchange whose sessions the bars follow, if any.
        offset: The nanoseconds by which fixed bars are shifted.
        weekly: It was written as weeks, such as 'W-FRI', and not as '7D'. See `bin_grid`.
    """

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
        """Read a frequency such as '5min', '1D' or 'W-MON'. `what` names it in errors.

        A timedelta of whole days means calendar days, as '1D' does.
        """
        if not isinstance(freq, str):
            days, remainder = divmod(_parse_step(freq, what), DAY)
            if not remainder:
                freq = f"{days}D"
        period = _parse_period(freq) if isinstance(freq, str) else None
        step = None if period else _parse_step(freq, what)
        if calendar is not None and period not in (None, PeriodGrid("day")):
            raise DataFlowError(f"With a calendar, {what} is '1D' or shorter, not {freq!r}.")
        if offset is not None and (period or calendar):
            raise DataFlowError("offset= shifts bars shorter than a day, without a calendar.")
        weekly = period is not None and "W" in str(freq)
        return cls(step, period, calendar, duration_ns(offset or 0, "offset"), weekly)

    @property
    def zone(self) -> str | None:
        """The time zone of the exchange, or None without a calendar."""
        return exchange_zone(self.calendar) if self.calendar else None

    @property
    def names_days(self) -> bool:
        """Whether a label at midnight must be a date: sessions, business days and month ends.

        Such a label names a day, and not the moment at which its period ends.
        """
        if self.period is None:
            return False
        return bool(self.calendar) or self.period.period in ("business day", "month end")

    def instant_grid(self, tz: str) -> Grid:
        """Return the grid whose labels are the moments at which its bars are complete."""
        if self.calendar:
            return ExchangeGrid(self.calendar, self.step, False, tz)
        if self.period is None:
            assert self.step is not None
            utc_offset = pd.Timestamp(_ZONE_OFFSET_DATE, tz=tz).utcoffset().total_seconds()
            return FixedGrid(self.step, (self.offset - int(utc_offset) * SECOND) % self.step, tz)
        if self.period.period == "month end":
            return PeriodGrid("month start", self.period.every, tz=tz)
        # A business day is complete at the midnight after it.
        shift = 1 if self.period.period == "business day" else 0
        return replace(self.period, shift=shift, tz=tz)

    def bin_grid(self, tz: str) -> Grid:
        """Return the grid to aggregate into. As in pandas, 'W-FRI' is the week ending on Friday."""
        grid = self.instant_grid(tz)
        if self.weekly and isinstance(grid, PeriodGrid):
            return replace(grid, phase=(grid.phase + 1) % 7)
        return grid

    def date_grid(self, tz: str, last_day: bool) -> Grid:
        """Return the grid whose labels are dates: each period's first day, or its `last_day`."""
        assert self.period is not None
        if self.calendar:
            return ExchangeGrid(self.calendar, None, True, tz)
        one_day = self.period == PeriodGrid("day")
        complete_that_day = last_day or one_day or self.names_days
        return replace(
            self.period, complete="day end" if complete_that_day else "period end", tz=tz
        )


def _parse_period(freq: str) -> PeriodGrid | None:
    """Return the calendar period that `freq` names, or None if it names none."""
    match = _PERIOD_PATTERN.fullmatch(freq.strip())
    if not match:
        return None
    count, unit, weekday = int(match[1] or 1), match[2].upper(), match[3]
    if unit == "D":
        return PeriodGrid("day", count)
    if unit == "B":
        return PeriodGrid("business day", count)
    if unit[0] == "W":
        return PeriodGrid("day", 7 * count, WEEKDAYS.index(weekday or "SUN"))
    months = count * _MONTHS_PER_UNIT[unit[0]]
    if unit.endswith("E"):
        return PeriodGrid("month end", months, months - 1)
    return PeriodGrid("month start", months)


def _parse_step(freq: Duration, what: str) -> int:
    """Return the nanoseconds of a fixed frequency. A bare unit, such as 'h', means one of it."""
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
