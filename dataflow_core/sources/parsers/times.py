"""Reading a column of times."""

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
# From the wall clock, and the rows in an hour that it repeats, to those in that hour's first pass.
FirstPass = Callable[[Ints, Mask], Mask]


@dataclass(frozen=True)
class Times:
    """Moments, and which of them were dates.

    `written_as_date` is certain. `naive_midnight` is how pandas, which has no date type, holds one.
    """

    ns: Ints
    written_as_date: Mask
    naive_midnight: Mask

    @property
    def all_dates(self) -> bool:
        return bool((self.written_as_date | self.naive_midnight).all())

    def dates_at_their_end(self, tz: str, all_dates: bool) -> Ints:
        dates = self.written_as_date | (self.naive_midnight & all_dates)
        if not dates.any():
            return self.ns
        return np.where(dates, midnights(local_days(self.ns, tz) + 1, tz), self.ns)


def own_zone(column: pd.Series | pd.Index) -> str | None:
    zone = getattr(column.dtype, "tz", None)
    return None if zone is None else zone_name(zone)


def read_times(
    columns: list[pd.Series], tz: str, origin: Origin, first_pass: FirstPass | None = None
) -> Times:
    """From one column of times, or from a date and a time of day. Naive times are in `tz`."""
    column = columns[0]
    if len(columns) > 2:
        raise origin.error(f"column {columns[2].name!r} is one too many for time=. Leave it out.")
    if column.empty:
        return Times(np.zeros(0, np.int64), np.zeros(0, bool), np.zeros(0, bool))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    ns, naive, written_as_date = _parse(column, origin)
    typed = pd.api.types.is_datetime64_any_dtype(column.dtype) or _holds(column, dt.datetime)
    if len(columns) > 1:
        if (timed := ~naive | (ns % DAY != 0)).any():
            raise _bad_value(column, timed, "is not a plain date. Give time= one column", origin)
        ns = ns + _time_of_day(columns[1], origin)
        typed, written_as_date = False, np.zeros(len(ns), bool)
    naive_midnight = naive & (ns % DAY == 0) if typed and naive.any() else np.zeros(len(ns), bool)
    if tz != "UTC" and naive.any():
        ns = np.where(naive, _localise(ns, naive, tz, origin, first_pass), ns)
    return Times(ns, written_as_date, naive_midnight)


def _holds(column: pd.Series, kind: type) -> bool:
    return bool(column.dtype == object and len(column) and isinstance(column.iloc[0], kind))


def _parse(column: pd.Series, origin: Origin) -> tuple[Ints, Mask, Mask]:
    """Nanoseconds (of the wall clock, where naive), which are naive, and which are dates."""
    if (empty := column.isna().to_numpy()).any():
        raise origin.error(f"column {column.name!r} is empty. Fill it in.", int(empty.argmax()))
    if pd.api.types.is_datetime64_any_dtype(column.dtype):
        naive = np.full(len(column), own_zone(column) is None)
        return _nanoseconds(pd.DatetimeIndex(column), column, origin), naive, naive & False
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
    if (unread := (stamps.isna() | ~texts.str.match(_DATE)).to_numpy()).any():
        problem = "is not an ISO time. Write it like 2024-03-01 or 2024-03-01T09:30:00Z"
        raise _bad_value(column, unread[codes], problem, origin)
    ns = _nanoseconds(pd.DatetimeIndex(stamps)[codes], column, origin)
    naive = ~texts.str.contains(_ENDS_WITH_OFFSET).to_numpy(bool)
    return ns, naive[codes], texts.str.fullmatch(_DATE).to_numpy(bool)[codes]


def _nanoseconds(stamps: pd.DatetimeIndex, column: pd.Series, origin: Origin) -> Ints:
    try:
        return np.asarray(stamps.as_unit("ns").asi8)
    except pd.errors.OutOfBoundsDatetime:
        outside = np.asarray((stamps.year < 1678) | (stamps.year > 2261))
        raise _bad_value(column, outside, "lies outside 1678 to 2261. Mend it", origin) from None


def _time_of_day(column: pd.Series, origin: Origin) -> Ints:
    """From times like 09:30, or from hours as whole numbers."""
    if pd.api.types.is_timedelta64_dtype(column.dtype):
        ns = np.asarray(pd.TimedeltaIndex(column).as_unit("ns").asi8)
    else:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        texts = pd.Series(distinct).astype("str").str.strip()
        texts = texts.str.replace(r"^(\d\d?)(?:\.0)?$", r"\1:00", regex=True)
        texts = texts.str.replace(r"^(\d\d?:\d\d)$", r"\1:00", regex=True)
        texts = texts.where(texts.str.fullmatch(r"\d\d?:[0-5]\d:[0-5]\d(?:\.\d+)?"))
        ns = pd.TimedeltaIndex(pd.to_timedelta(texts)).as_unit("ns").asi8[codes]
    if (unread := (ns < 0) | (ns > 24 * HOUR)).any():
        raise _bad_value(column, unread, "is not a time of day like 09:30, or an hour", origin)
    return ns


def _localise(
    wall_clock: Ints, naive: Mask, tz: str, origin: Origin, first_pass: FirstPass | None
) -> Ints:
    stamps = pd.DatetimeIndex(np.where(naive, wall_clock, 0).view("M8[ns]"))
    ns = np.array(stamps.tz_localize(tz, ambiguous="NaT", nonexistent="NaT").asi8)
    odd_midnights = (ns == _NAT) & (wall_clock % DAY == 0)
    if odd_midnights.any() and not (wall_clock % DAY).any():
        ns[odd_midnights] = midnights(wall_clock[odd_midnights] // DAY, tz)
    if not (ns == _NAT).any():
        return ns
    both = [
        stamps.tz_localize(tz, ambiguous=side, nonexistent="NaT").asi8 for side in (True, False)
    ]
    earlier, later = np.minimum(*both), np.maximum(*both)
    repeated = (ns == _NAT) & (earlier != _NAT)
    if first_pass and repeated.any():
        ns = np.where(repeated, np.where(first_pass(wall_clock, repeated), earlier, later), ns)
    if (unclear := ns == _NAT).any():
        row = int(unclear.argmax())
        raise origin.error(
            f"daylight saving {'repeats' if repeated[row] else 'skips'} the time {stamps[row]} in "
            f"{tz}. Give the times UTC offsets, or check tz=: a clock that never changes has a "
            "zone such as 'Etc/GMT-1'.",
            row,
        )
    return ns


def _bad_value(column: pd.Series, bad: Mask, problem: str, origin: Origin) -> Exception:
    row = int(bad.argmax())
    return origin.error(f"{str(column.iloc[row])!r} in column {column.name!r} {problem}.", row)
