"""Convert moments and durations between what users write and int64 nanoseconds."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dataflow_core.errors import DataFlowError
from dataflow_core.timeline.durations import parse_wait

Ints: TypeAlias = NDArray[np.int64]
# A moment and a duration as users give them.
Moment: TypeAlias = str | dt.date | np.datetime64
Duration: TypeAlias = str | dt.timedelta | np.timedelta64 | pd.offsets.BaseOffset

# In nanoseconds.
SECOND = 10**9
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR

_STARTS_WITH_YEAR = re.compile(r"\s*\d{4}(?:$|[-/T ]|\d{4})")
_FIXED_OFFSET = re.compile(r"UTC[+-]\d\d:\d\d")


def zone_name(zone: str | dt.tzinfo) -> str:
    """Return the name under which a zone is kept, such as 'Europe/Paris' or 'UTC+02:00'."""
    name = str(getattr(zone, "key", None) or getattr(zone, "zone", None) or zone)
    if isinstance(zone, dt.tzinfo) and (offset := zone.utcoffset(None)) is not None:
        return str(dt.timezone(offset))
    if name.startswith("tzfile("):
        name = name.split("zoneinfo/")[-1].rstrip("')")
    if name.upper() == "UTC" or _FIXED_OFFSET.fullmatch(name):
        return name.upper()
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise DataFlowError(
            f"Unknown time zone {name!r}. Use a name such as 'UTC' or 'America/New_York'."
        ) from None
    return name


def moment_ns(moment: Moment, tz: str, what: str) -> int:
    """Return a user's moment as nanoseconds since the epoch. A naive one is read in `tz`.

    `what` names the moment in errors.
    """
    advice = "Write it as '2024-03-01' or '2024-03-01T09:30+01:00'."
    # pandas would read 01/02/2024 month first, and a number as nanoseconds.
    readable = isinstance(moment, dt.date | np.datetime64) or (
        isinstance(moment, str) and _STARTS_WITH_YEAR.match(moment)
    )
    try:
        stamp = pd.Timestamp(moment).as_unit("ns") if readable else pd.NaT
    except (ValueError, OverflowError, AttributeError):
        stamp = pd.NaT
    if stamp is pd.NaT:
        raise DataFlowError(f"{what} is {moment!r}, which is no time from 1678 to 2261. {advice}")
    if stamp.tz is not None:
        return int(stamp.value)
    if stamp == stamp.normalize():
        return int(midnights(np.array([stamp.value // DAY]), tz)[0])
    try:
        return int(stamp.tz_localize(tz).value)
    except ValueError:
        raise DataFlowError(
            f"{what} is {moment!r}, which daylight saving skips or repeats in {tz}. "
            "Add its UTC offset."
        ) from None


def duration_ns(duration: Duration | int, what: str) -> int:
    """Return a duration that must be the same at all times, such as a wait, as nanoseconds.

    A day is then 24 hours, and months are refused. `what` names the duration in errors.
    """
    length = parse_wait(duration, what)
    if length.months:
        days = length.elapsed(days_in_month=31) // DAY
        raise DataFlowError(
            f"{what} is {duration!r}, but must be a fixed length of time, and months differ. "
            f"Write days, such as '{days}D'. A minute is 'min', and a millisecond 'ms'."
        )
    return length.nanoseconds


def timestamp(ns: int, tz: str = "UTC") -> pd.Timestamp:
    """Return nanoseconds since the epoch as a pandas Timestamp in the zone `tz`."""
    return pd.Timestamp(int(ns), tz="UTC").tz_convert(tz)


def time_index(ns: Ints, tz: str, unit: str = "ns") -> pd.DatetimeIndex:
    """Return nanoseconds since the epoch as an index named "time", in `unit` "ns" or "us"."""
    stamps = (ns // 1000).view("M8[us]") if unit == "us" else ns.view("M8[ns]")
    index = pd.DatetimeIndex(stamps, dtype=pd.DatetimeTZDtype(unit, "UTC"), name="time")
    return index if tz == "UTC" else index.tz_convert(tz)


def local_days(ns: Ints, tz: str) -> Ints:
    """Return the calendar day of each moment in `tz`, as days since 1970-01-01."""
    wall_clock: Ints = ns if tz == "UTC" else time_index(ns, tz).tz_localize(None).asi8
    return wall_clock // DAY


def midnights(days: Ints, tz: str) -> Ints:
    """Return the first moment in `tz` of each calendar day, given as days since 1970-01-01."""
    if tz == "UTC":
        return days * DAY
    # A few zones change their clocks at midnight.
    local = pd.DatetimeIndex((days * DAY).view("M8[ns]")).tz_localize(
        tz, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward"
    )
    return np.asarray(local.asi8)


def format_moment(ns: int, tz: str) -> str:
    """Format a moment for a message, with its UTC offset, and with seconds only if it has any.

    >>> format_moment(0, "America/New_York")
    '1969-12-31 19:00-05:00'
    """
    precision = "auto" if ns % MINUTE else "minutes"
    return str(timestamp(ns, tz).isoformat(" ", precision))


def format_duration(ns: int) -> str:
    """Format a duration for a message, from its largest unit to its smallest.

    >>> format_duration(90 * MINUTE), format_duration(0)
    ('1h 30min', '0s')
    """
    units = {"D": DAY, "h": HOUR, "min": MINUTE, "s": SECOND, "ms": 10**6, "us": 1000, "ns": 1}
    parts = []
    rest = abs(ns)
    for unit, length in units.items():
        count, rest = divmod(rest, length)
        if count:
            parts.append(f"{count}{unit}")
    return ("-" if ns < 0 else "") + (" ".join(parts) or "0s")
