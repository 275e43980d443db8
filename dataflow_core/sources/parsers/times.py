"""These functions read a column of typed or ISO times as nanoseconds since 1970, in UTC."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dataflow_core.graph.data.values import Mask
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.timeline.moments import DAY, HOUR, Ints, local_days, midnights, zone_name

_DATE = r"\d{4}(?:-\d\d-\d\d|/\d\d/\d\d|-\d\d|\d{4})"
_ENDS_WITH_OFFSET = r"\d[T ]\d.*(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$"
_NAT = np.iinfo(np.int64).min
# It takes the wall-clock times, and a mask of the rows in an hour that daylight saving repeats.
# It returns which of those rows are from before the clocks went back.
FirstPassFinder = Callable[[Ints, Mask], Mask]


@dataclass(frozen=True)
class Times:
    """A column's times, and which of them are dates.

    Attributes:
        ns: Nanoseconds since 1970. A date is the midnight at which it begins.
        written_as_date: The rows that are dates for certain.
        naive_midnight: The rows that may be dates: pandas has no date type, and holds one so.
    """

    ns: Ints
    written_as_date: Mask
    naive_midnight: Mask

    @property
    def all_dates(self) -> bool:
        """Whether every row is a date or a naive midnight."""
        return bool((self.written_as_date | self.naive_midnight).all())

    def move_dates_to_day_end(self, tz: str, all_dates: bool) -> Ints:
        """Return the times, with each date as the midnight at which it ends.

        A naive midnight counts as a date only if the whole table has `all_dates`.
        """
        dates = self.written_as_date | (self.naive_midnight & all_dates)
        if not dates.any():
            return self.ns
        return np.where(dates, midnights(local_days(self.ns, tz) + 1, tz), self.ns)


def holds_times(index: pd.Index) -> bool:
    """Return whether the values are typed as times, dates or periods."""
    return index.inferred_type in ("datetime64", "datetime", "date", "period")


def short_period_length(column: pd.Series | pd.Index) -> int:
    """Return the nanoseconds of each period, if these are pandas' periods of hours or less, or 0.

    Longer periods are read as the dates on which they begin.
    """
    dtype = column.dtype
    is_short = isinstance(dtype, pd.PeriodDtype) and isinstance(dtype.freq, pd.offsets.Tick)
    return int(dtype.freq.nanos) if is_short else 0


def get_zone(column: pd.Series | pd.Index) -> str | None:
    """Return the name of the time zone in a column's type, or None if it has none."""
    zone = getattr(column.dtype, "tz", None)
    return None if zone is None else zone_name(zone)


def read_times(
    columns: list[pd.Series],
    tz: str,
    origin: Origin,
    find_first_pass: FirstPassFinder | None = None,
) -> Times:
    """Read one column of times, or a column of dates and one with the time of day.

    Naive times are in `tz`. Without `find_first_pass`, one in a repeated hour is an error.
    """
    column = columns[0]
    if len(columns) > 2:
        raise origin.error(f"column {columns[2].name!r} is one too many for time=. Leave it out.")
    if column.empty:
        return Times(np.zeros(0, np.int64), np.zeros(0, bool), np.zeros(0, bool))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    ns, naive, written_as_date = _parse_column(column, origin)
    is_typed = pd.api.types.is_datetime64_any_dtype(column.dtype) or _holds_datetimes(column)
    if len(columns) > 1:
        if (not_dates := ~naive | (ns % DAY != 0)).any():
            problem = "is not a plain date. Give time= one column"
            raise _cell_error(column, not_dates, problem, origin)
        ns = ns + _parse_time_of_day(columns[1], origin)
        is_typed, written_as_date = False, np.zeros(len(ns), bool)
    if is_typed and naive.any():
        naive_midnight = naive & (ns % DAY == 0)
    else:
        naive_midnight = np.zeros(len(ns), bool)
    if tz != "UTC" and naive.any():
        ns = np.where(naive, _localize(ns, naive, tz, origin, find_first_pass), ns)
    return Times(ns, written_as_date, naive_midnight)


def _holds_datetimes(column: pd.Series) -> bool:
    return bool(column.dtype == object and len(column) and isinstance(column.iloc[0], dt.datetime))


def _parse_column(column: pd.Series, origin: Origin) -> tuple[Ints, Mask, Mask]:
    """Return nanoseconds (of the wall clock, if naive), and masks of naive times and of dates."""
    if (empty := column.isna().to_numpy()).any():
        raise origin.error(f"column {column.name!r} is empty. Fill it in.", int(empty.argmax()))
    if pd.api.types.is_datetime64_any_dtype(column.dtype):
        naive = np.full(len(column), get_zone(column) is None)
        ns = _to_nanoseconds(pd.DatetimeIndex(column), column, origin)
        return ns, naive, np.zeros(len(column), bool)
    if len(column) and pd.api.types.is_numeric_dtype(column.dtype):
        raise origin.error(
            f"column {column.name!r} holds numbers such as {column.iloc[0]}, not times. "
            "Convert it with pandas.to_datetime(..., unit=...)."
        )
    # Long data repeats each time once per entity.
    codes, distinct = pd.factorize(column)
    texts = pd.Series(distinct).astype("str").str.strip()
    stamps = pd.to_datetime(
        texts.str.replace(r" ?UTC$", "Z", regex=True), format="ISO8601", utc=True, errors="coerce"
    )
    if (unreadable := (stamps.isna() | ~texts.str.match(_DATE)).to_numpy()).any():
        problem = "is not an ISO time. Write it like 2024-03-01 or 2024-03-01T09:30:00Z"
        raise _cell_error(column, unreadable[codes], problem, origin)
    ns = _to_nanoseconds(pd.DatetimeIndex(stamps)[codes], column, origin)
    naive = ~texts.str.contains(_ENDS_WITH_OFFSET).to_numpy(bool)
    return ns, naive[codes], texts.str.fullmatch(_DATE).to_numpy(bool)[codes]


def _to_nanoseconds(stamps: pd.DatetimeIndex, column: pd.Series, origin: Origin) -> Ints:
    try:
        return np.asarray(stamps.as_unit("ns").asi8)
    except pd.errors.OutOfBoundsDatetime:
        outside = np.asarray((stamps.year < 1678) | (stamps.year > 2261))
        raise _cell_error(column, outside, "lies outside 1678 to 2261. Mend it", origin) from None


def _parse_time_of_day(column: pd.Series, origin: Origin) -> Ints:
    """Return nanoseconds since midnight, from times like 09:30 or from whole hours."""
    if pd.api.types.is_timedelta64_dtype(column.dtype):
        ns = np.asarray(pd.TimedeltaIndex(column).as_unit("ns").asi8)
    else:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        texts = pd.Series(distinct).astype("str").str.strip()
        texts = texts.str.replace(r"^(\d\d?)(?:\.0)?$", r"\1:00", regex=True)
        texts = texts.str.replace(r"^(\d\d?:\d\d)$", r"\1:00", regex=True)
        texts = texts.where(texts.str.fullmatch(r"\d\d?:[0-5]\d:[0-5]\d(?:\.\d+)?"))
        ns = pd.TimedeltaIndex(pd.to_timedelta(texts)).as_unit("ns").asi8[codes]
    if (unreadable := (ns < 0) | (ns > 24 * HOUR)).any():
        raise _cell_error(column, unreadable, "is not a time of day like 09:30, or an hour", origin)
    return ns


def _localize(
    wall_clock: Ints, naive: Mask, tz: str, origin: Origin, find_first_pass: FirstPassFinder | None
) -> Ints:
    """Convert the `naive` wall-clock times from `tz` to UTC. Raise if one is skipped or unclear."""
    stamps = pd.DatetimeIndex(np.where(naive, wall_clock, 0).view("M8[ns]"))
    ns = np.array(stamps.tz_localize(tz, ambiguous="NaT", nonexistent="NaT").asi8)
    # A date stays valid in a zone whose clocks change at midnight.
    odd_midnights = (ns == _NAT) & (wall_clock % DAY == 0)
    if odd_midnights.any() and not (wall_clock % DAY).any():
        ns[odd_midnights] = midnights(wall_clock[odd_midnights] // DAY, tz)
    if not (ns == _NAT).any():
        return ns
    passes = [
        stamps.tz_localize(tz, ambiguous=side, nonexistent="NaT").asi8 for side in (True, False)
    ]
    earlier, later = np.minimum(*passes), np.maximum(*passes)
    repeated = (ns == _NAT) & (earlier != _NAT)
    if find_first_pass and repeated.any():
        ns = np.where(repeated, np.where(find_first_pass(wall_clock, repeated), earlier, later), ns)
    if (unclear := ns == _NAT).any():
        row = int(unclear.argmax())
        raise origin.error(
            f"daylight saving {'repeats' if repeated[row] else 'skips'} the time {stamps[row]} in "
            f"{tz}. Give the times UTC offsets, or check tz=: a clock that never changes has a "
            "zone such as 'Etc/GMT-1'.",
            row,
        )
    return ns


def _cell_error(column: pd.Series, bad: Mask, problem: str, origin: Origin) -> Exception:
    """Return an error that quotes the first of the `bad` cells."""
    row = int(bad.argmax())
    return origin.error(f"{str(column.iloc[row])!r} in column {column.name!r} {problem}.", row)
