"""Parse `freq=` as users write it, and turn it into a grid."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.timeline.durations import Length, parse_length, read_length
from dataflow_core.timeline.exchange import ExchangeGrid, exchange_zone
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import DAY, Duration, duration_ns
from dataflow_core.timeline.periods import PeriodGrid, PeriodUnit
from dataflow_core.timeline.wall_clock import fixed_grid, local_grid

# In the order of the days from 1970-01-01, so that the index is the grid's phase.
WEEKDAYS = ("THU", "FRI", "SAT", "SUN", "MON", "TUE", "WED")
MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
# pandas' names for the periods that a length alone does not describe: the unit, and how many.
_NAMED_PERIODS: dict[str, tuple[PeriodUnit, int]] = {
    "B": ("business day", 1),
    "W": ("day", 7),
    "SMS": ("half month start", 1),
    "SME": ("half month end", 1),
    "MS": ("month start", 1),
    "QS": ("month start", 3),
    "YS": ("month start", 12),
    "ME": ("month end", 1),
    "QE": ("month end", 3),
    "YE": ("month end", 12),
    "BMS": ("business month start", 1),
    "BQS": ("business month start", 3),
    "BYS": ("business month start", 12),
    "BME": ("business month end", 1),
    "BQE": ("business month end", 3),
    "BYE": ("business month end", 12),
}
# A century of months. Much longer bars would leave pandas' range of times.
_MOST_UNITS = 1200
_NAMED_PERIOD = re.compile(rf"([1-9]\d{{0,3}})? ?({'|'.join(_NAMED_PERIODS)})(?:-(\w+))?")


@dataclass(frozen=True)
class Frequency:
    """The length of a bar, which becomes a grid once its time zone is known.

    Attributes:
        step: A fixed length in nanoseconds. Exactly one of `step` and `period` is set.
        period: A length in days, business days or months, as a grid whose zone is not yet set.
        calendar: The name of the exchange whose sessions the bars follow, if any.
        offset: The nanoseconds by which the bars are shifted. Whole months are part of `period`.
        weekly: It was written as weeks, such as 'W-FRI', and not as '7D'. See `bin_grid`.
        phases: In how many phases a table's rows may lie: 2 for fortnights, unless `offset` says.
        on_wall_clock: Bars that divide a day follow the zone's clock. If not, they keep one length
            all year, as they did in release 0.1, whose pickles therefore get this default.
    """

    step: int | None = None
    period: PeriodGrid | None = None
    calendar: str | None = None
    offset: int = 0
    weekly: bool = False
    phases: int = 1
    on_wall_clock: bool = False

    @classmethod
    def parse(
        cls,
        freq: Duration,
        calendar: str | None = None,
        offset: Duration | None = None,
        what: str = "freq",
    ) -> Frequency:
        """Read a frequency such as '5min', '1D' or 'W-MON'. `what` names it in errors."""
        frequency = _read_named_period(freq) or _from_length(read_length(freq))
        if frequency is None:
            raise DataFlowError(
                f"{what} is {freq!r}, which is no frequency. Write a length such as '5min' or "
                "'1h', or a period: '1D', 'B', 'W-MON', 'MS', 'ME', 'BME', 'QS-DEC', 'YE-JUN'."
            )
        if calendar is not None and frequency.period not in (None, PeriodGrid("day")):
            raise DataFlowError(f"With a calendar, {what} is '1D' or shorter, not {freq!r}.")
        if offset is not None and calendar:
            raise DataFlowError("A calendar's bars begin with its sessions. Leave out offset=.")
        return replace(frequency, calendar=calendar, on_wall_clock=True).shifted(offset or 0)

    def shifted(self, offset: Duration | int) -> Frequency:
        """Return the frequency with every bar later by `offset`."""
        period, length = self.period, parse_length(offset, "offset")
        if period is None or not period.period.startswith(("month", "business month")):
            nanoseconds = duration_ns(offset, "offset")
        else:
            period = replace(period, phase=(period.phase + length.months) % period.every)
            nanoseconds = length.elapsed(days_in_month=0)
        sets_phase = length.months or (period and period.period == "day" and nanoseconds >= DAY)
        phases = 1 if sets_phase else self.phases
        return replace(self, period=period, offset=nanoseconds, phases=phases)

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
        return bool(self.calendar) or self.period.period.endswith(("business day", "end"))

    def instant_grid(self, tz: str) -> Grid:
        """Return the grid whose labels are the moments at which its bars are complete."""
        if self.calendar:
            return ExchangeGrid(self.calendar, self.step, False, tz)
        if self.period is None:
            assert self.step is not None
            return (local_grid if self.on_wall_clock else fixed_grid)(self.step, self.offset, tz)
        period = self.period
        if period.period == "month end":
            period = PeriodGrid("month start", period.every, (period.phase + 1) % period.every)
        elif self.names_days:
            # Such a day is complete at the midnight after it.
            period = replace(period, shift=1)
        return self.place(period, tz)

    def bin_grid(self, tz: str) -> Grid:
        """Return the grid to aggregate into. As in pandas, 'W-FRI' is the week ending on Friday."""
        if self.weekly and self.period:
            return self.place(replace(self.period, phase=(self.period.phase + 1) % 7), tz)
        return self.instant_grid(tz)

    def date_grid(self, tz: str, last_day: bool) -> Grid:
        """Return the grid whose labels are dates: each period's first day, or its `last_day`."""
        assert self.period is not None
        if self.calendar:
            return ExchangeGrid(self.calendar, None, True, tz)
        one_day = self.period == PeriodGrid("day")
        complete_that_day = last_day or one_day or self.names_days
        dated = replace(self.period, complete="day end" if complete_that_day else "period end")
        return self.place(dated, tz)

    def place(self, period: PeriodGrid, tz: str) -> PeriodGrid:
        """Return a period's grid in a zone, shifted by this frequency's offset."""
        days, day_start = divmod(self.offset, DAY)
        period = replace(period, tz=tz, day_start=day_start)
        if period.period == "day":
            return replace(period, phase=(period.phase + days) % period.every)
        return replace(period, shift=period.shift + days)


def _read_named_period(freq: object) -> Frequency | None:
    """Return the frequency that a name such as '2W-MON', or pandas' offset for it, stands for."""
    if isinstance(freq, pd.offsets.BaseOffset):
        freq = freq.freqstr.removesuffix("-15")
    if not isinstance(freq, str) or not (match := _NAMED_PERIOD.fullmatch(freq.strip())):
        return None
    count, name, anchor = int(match[1] or 1), match[2], (match[3] or "").upper()
    unit, size = _NAMED_PERIODS[name]
    anchors = WEEKDAYS if name == "W" else MONTHS if size > 1 else ()
    every = count * size
    if (anchor and anchor not in anchors) or (name != "W" and every > _MOST_UNITS):
        return None
    if name == "W":
        phase = WEEKDAYS.index(anchor or "SUN")
    elif name.endswith("E"):
        # By default the last period of 1969 ends with that year.
        phase = MONTHS.index(anchor or "DEC") - len(MONTHS)
    else:
        phase = MONTHS.index(anchor or "JAN")
    period = PeriodGrid(unit, every, phase % every)
    return Frequency(period=period, weekly=name == "W", phases=count)


def _from_length(length: Length | None) -> Frequency | None:
    """Return the frequency whose bars have this length, or None if there is none."""
    if not length or (length.months and (length.days or length.nanoseconds)):
        return None
    if length.nanoseconds:
        return Frequency(step=length.elapsed(days_in_month=0))
    if length.in_weeks:
        return _read_named_period(f"{length.days // 7}W")
    if length.days:
        return Frequency(period=PeriodGrid("day", length.days), phases=length.days)
    return _read_named_period(f"{length.months}MS")
