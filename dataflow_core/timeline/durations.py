"""The one parser of durations, in every form in which users write them.

pandas is not asked to read the text, since it takes "1MS" for a millisecond, "P1M" for a minute,
"PT1.5H" for five hours and "1,5h" for fifteen.
"""

from __future__ import annotations

import datetime as dt
import re
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError

# Each unit's names, which match in any letter case. Those of `_CASED_NAMES` must be exact.
_NAMES = {
    "years": "y yr yrs year years",
    "quarters": "q quarter quarters",
    "months": "mo month months",
    "weeks": "w wk wks week weeks",
    "days": "d day days",
    "hours": "h hr hrs hour hours",
    "minutes": "min mins minute minutes",
    "seconds": "s sec secs second seconds",
    "milliseconds": "milli millis millisecond milliseconds",
    "microseconds": "us µs μs micro micros microsecond microseconds",
    "nanoseconds": "ns nano nanos nanosecond nanoseconds",
}
_UNITS = {name: unit for unit, names in _NAMES.items() for name in names.split()}
_CASED_NAMES = {
    "m": "minutes",
    "ms": "milliseconds",
    **dict.fromkeys(["M", "MS", "ME"], "months"),
    **dict.fromkeys(["QS", "QE"], "quarters"),
    **dict.fromkeys(["YS", "YE"], "years"),
}
_MONTHS_IN = {"years": 12, "quarters": 3, "months": 1}
_DAYS_IN = {"weeks": 7, "days": 1}
_NANOSECONDS_IN = {
    unit: int(pd.Timedelta(**{unit: 1}).value) for unit in _NAMES if unit not in _MONTHS_IN
}
_DAY = _NANOSECONDS_IN["days"]
_LONGEST = int(pd.Timedelta.max.value)
# A wait is added to times, which must not overflow.
_LONGEST_WAIT = 36_525 * _DAY

_NUMBER = r"\d+(?:\.\d*)?|\.\d+"
_TERM = re.compile(rf"({_NUMBER}) *([^\W\d_]+)(?:, +| *)")
_CLOCK = re.compile(r"(?<![\d.:])\+?(\d+):(\d\d):(\d\d(?:\.\d+)?)$")
_ISO_DATE = {"Y": "years", "M": "months", "W": "weeks", "D": "days"}
_ISO_TIME = {"H": "hours", "M": "minutes", "S": "seconds"}

# The amount of each unit.
_Terms = list[tuple[Fraction, str]]


@dataclass(frozen=True)
class Length:
    """A duration: months and days of the calendar, and elapsed nanoseconds.

    Attributes:
        in_weeks: It was written as weeks alone. As a frequency, those end on a Sunday.
    """

    months: int = 0
    days: int = 0
    nanoseconds: int = 0
    in_weeks: bool = False

    def __bool__(self) -> bool:
        return bool(self.months or self.days or self.nanoseconds)

    def elapsed(self, days_in_month: int) -> int:
        """Return the nanoseconds that pass if each day has 24 hours, and each month these days."""
        return (self.months * days_in_month + self.days) * _DAY + self.nanoseconds


def parse_length(duration: object, what: str) -> Length:
    """Read a duration, or raise if it is negative or unclear. `what` names it in the error.

    A bare number has no unit, so only 0 passes.

    >>> parse_length("1MS", "delay") == parse_length("P1M", "delay") == Length(months=1)
    True
    """
    if (length := read_length(duration)) is None:
        raise DataFlowError(
            f"{what} is {duration!r}, which is no length of time. {_suggest_repair(duration)}"
        )
    return length


def parse_wait(duration: object, what: str) -> Length:
    """Read how long rows take to arrive. Without months, a day is 24 hours, as in an embargo.

    So a row with a delay of "1D" is in time for an embargo of "1D" on every day of the year.
    """
    length = parse_length(duration, what)
    if length.elapsed(days_in_month=30) > _LONGEST_WAIT:
        raise DataFlowError(f"{what} is {duration!r}, which is over 100 years. Check its unit.")
    return length if length.months else Length(nanoseconds=length.elapsed(days_in_month=0))


def read_length(duration: object) -> Length | None:
    """Read a duration as `parse_length` does, but return None where that raises."""
    terms = _find_terms(duration)
    if not terms or any(count < 0 for count, _ in terms):
        return None
    totals: Counter[str] = Counter()
    for count, unit in terms:
        if unit in _MONTHS_IN:
            part, amount = "months", count * _MONTHS_IN[unit]
        elif unit in _DAYS_IN and count.denominator == 1:
            part, amount = "days", count * _DAYS_IN[unit]
        else:
            part, amount = "nanoseconds", count * _NANOSECONDS_IN[unit]
        # Text that Python made from a float, as in f"{1 / 3}h", is a hair off a whole amount.
        if abs(amount - round(amount)) * 10**6 > amount:
            return None
        totals[part] += round(amount)
    in_weeks = all(unit == "weeks" for _, unit in terms)
    length = Length(totals["months"], totals["days"], totals["nanoseconds"], in_weeks)
    return length if length.elapsed(days_in_month=31) <= _LONGEST else None


def _find_terms(duration: object) -> _Terms | None:
    """Return the amounts and units of a duration in any form, or None if it is unreadable."""
    if isinstance(duration, str):
        text = duration.strip().removeprefix("+")
        return _read_iso(text) if text.startswith("P") else _read_words(text)
    if isinstance(duration, np.timedelta64 | dt.timedelta):
        return None if pd.isna(duration) else _read_timedelta(duration)
    if isinstance(duration, pd.offsets.BaseOffset):
        return _read_offset(duration)
    is_zero = isinstance(duration, int | float | np.number) and duration == 0
    return [(Fraction(0), "seconds")] if is_zero else None


def _read_words(text: str) -> _Terms | None:
    """Read text such as '5min', '1h 30min', '1 month', 'h' or '2 days, 06:00:00'."""
    if text == "0":
        text = "0s"
    elif text.isalpha():
        text = f"1{text}"
    text = _CLOCK.sub(r"\1h\2min\3s", text)
    if _TERM.sub("", text):
        return None
    terms = []
    for count, name in _TERM.findall(text):
        if (unit := _CASED_NAMES.get(name) or _UNITS.get(name.lower())) is None:
            return None
        terms.append((Fraction(count), unit))
    return terms


def _read_iso(text: str) -> _Terms | None:
    """Read an ISO 8601 duration, in which M is months before the T, and minutes after it."""
    date, _, time = text[1:].replace(",", ".").partition("T")
    terms = []
    # Hours and seconds are clear even where the T was left out.
    for part, units in ((date, _ISO_TIME | _ISO_DATE), (time, _ISO_TIME)):
        term = re.compile(rf"({_NUMBER})([{''.join(units)}])")
        if term.sub("", part):
            return None
        terms += [(Fraction(count), units[letter]) for count, letter in term.findall(part)]
    return terms


def _read_timedelta(duration: np.timedelta64 | dt.timedelta) -> _Terms | None:
    """Read a timedelta. One of whole days means days of the calendar, as '1D' does."""
    if isinstance(duration, np.timedelta64):
        unit, multiple = np.datetime_data(duration.dtype)
        count = int(duration.astype(np.int64)) * multiple
        if unit in ("Y", "M"):
            return [(Fraction(count), _ISO_DATE[unit])]
        if unit == "generic":
            return _find_terms(count)
    try:
        nanoseconds = int(pd.Timedelta(duration).as_unit("ns").value)
    except (ValueError, OverflowError):
        return None
    return [(Fraction(nanoseconds, _DAY), "days")]


def _read_offset(offset: pd.offsets.BaseOffset) -> _Terms | None:
    """Read a pandas offset that is a length, such as `Hour(2)` or `DateOffset(months=1)`."""
    if type(offset) is not pd.DateOffset:
        # pandas names the calendar's own quarters and years by a month too.
        return _read_words(re.sub(r"(?<=S)-(JAN|APR|JUL|OCT)$|(?<=E)-DEC$", "", offset.freqstr))
    amounts = offset.kwds or {"days": 1}
    # A singular, as in `month=1`, sets a part of the date, and is no length.
    if not amounts.keys() <= _NAMES.keys():
        return None
    return [(Fraction(count) * offset.n, unit) for unit, count in amounts.items()]


def _suggest_repair(duration: object) -> str:
    """Return what to write in place of an unreadable duration."""
    text = str(getattr(duration, "freqstr", duration)).strip()
    if text.startswith("-"):
        return "It cannot be negative."
    if re.fullmatch(_NUMBER, text):
        return f"Give it a unit, as in '{text}s', '{text}h' or '{text}D'."
    if re.fullmatch(r"\d*B", text):
        return "Business days differ in length. Write days, such as '3D'."
    return "Write it as '30s', '5min', '1h', '2D', '1W' or '1 month'."
