"""Infer the `freq=` and `offset=` on which some times lie."""

from __future__ import annotations

import numpy as np

from dataflow_core.timeline.frequency import MONTHS, WEEKDAYS, Frequency
from dataflow_core.timeline.moments import DAY, Ints, format_duration, midnights
from dataflow_core.timeline.wall_clock import (
    WallClockGrid,
    fixed_grid,
    latest_wall_time,
    local_grid,
    when_it_happens,
)

_LEAST_SHARE_ON_GRID = 0.95
# A few days can all be weekdays, or all be two days apart, by chance.
_FEWEST_DAYS_FOR_A_PATTERN = 8


def infer_frequency(times: Ints, tz: str) -> dict[str, str]:
    """Return `freq`, and `offset` if one is needed. For irregular times it returns neither."""
    labels = np.unique(times)
    if len(labels) < 3:
        return {}
    if (period := infer_period(labels, tz)) is not None:
        return period
    steps = np.diff(labels)
    step = most_common(steps)
    offset, share = find_offset(labels, step, tz)
    if share < _LEAST_SHARE_ON_GRID or np.mean(steps == step) < 0.5:
        return {}
    # Written in hours, since days would follow the local clock, and these rows do not.
    freq = format_duration(step) if step % DAY else f"{step // DAY * 24}h"
    return _arguments(freq, offset)


def find_offset(times: Ints, step: int, tz: str) -> tuple[int, float]:
    """Return the offset on which most times lie in bars of `step`, and the share that do."""
    remainders = (times - fixed_grid(step, 0, tz).phase) % step
    offset = most_common(remainders)
    share = float(np.mean(remainders == offset))
    wall_offset = most_common(latest_wall_time(times, tz) % step)
    if isinstance(grid := local_grid(step, wall_offset, tz), WallClockGrid):
        wall_share = float(np.mean(grid.labels(grid.floor(times)) == times))
        if wall_share >= share:
            return wall_offset, wall_share
    return offset, share


def infer_period(labels: Ints, tz: str) -> dict[str, str] | None:
    """Return the `freq` and `offset` of sorted, distinct times that have one time of day.

    It returns None if their times of day differ, and neither argument if the days are irregular.
    """
    days, times_of_day = np.divmod(latest_wall_time(labels, tz), DAY)
    day_start = most_common(times_of_day)
    if not np.array_equal(when_it_happens(days * DAY + day_start, tz), labels):
        return None
    if len(days) < 2:
        return {}
    freq = _name_months(days) or _name_days(days)
    return _arguments(freq, day_start) if freq else {}


def most_common(values: Ints) -> int:
    """Return the value that occurs most often, or the smallest of several."""
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _arguments(freq: str, offset: int) -> dict[str, str]:
    return {"freq": freq, "offset": format_duration(offset)} if offset else {"freq": freq}


def _find_units(freq: str, days: Ints) -> Ints | None:
    """Return the position of each day among the dates of `freq`, or None if one is not there."""
    grid = Frequency.parse(freq).date_grid("UTC", last_day=False)
    dates = midnights(days, "UTC")
    units = grid.floor(dates)
    return units if np.array_equal(grid.labels(units), dates) else None


def _name_months(days: Ints) -> str | None:
    """Return the frequency of days that all begin, or all end, months or their halves."""
    for business, side in (("", "S"), ("", "E"), ("B", "S"), ("B", "E")):
        if (months := _find_units(f"{business}M{side}", days)) is None:
            continue
        every = _find_multiple(months, usual=(12, 3))
        size = 12 if every % 12 == 0 else 3 if every % 3 == 0 else 1
        count = str(every // size) if every > size else ""
        name = f"{count}{business}{ {12: 'Y', 3: 'Q', 1: 'M'}[size] }{side}"
        # pandas names a quarter by any of its kind. Seasons and fiscal years go by the last.
        month, default = int(months[0]) % size, 0 if side == "S" else size - 1
        return name if month == default else f"{name}-{MONTHS[month + 12 - size]}"
    return next((freq for freq in ("SMS", "SME") if _has_both_halves(freq, days)), None)


def _has_both_halves(freq: str, days: Ints) -> bool:
    halves = _find_units(freq, days)
    return halves is not None and len(np.unique(halves % 2)) == 2


def _name_days(days: Ints) -> str | None:
    """Return the frequency of days that are weeks, business days or days apart."""
    every = _find_multiple(days, usual=(7,))
    if every % 7 == 0:
        return f"{every // 7 if every > 7 else ''}W-{WEEKDAYS[days[0] % 7]}"
    if every > 1:
        return f"{every}D"
    # Any dates fit days, those of the 15th of each month too.
    if np.median(np.diff(days)) > 4:
        return None
    is_business = len(days) >= _FEWEST_DAYS_FOR_A_PATTERN and _find_units("B", days) is not None
    return "B" if is_business else "1D"


def _find_multiple(units: Ints, usual: tuple[int, ...]) -> int:
    """Return how many units lie between bars. A few rows show only one of the `usual` numbers."""
    steps = np.diff(units)
    divisor = int(np.gcd.reduce(steps))
    if len(units) >= _FEWEST_DAYS_FOR_A_PATTERN or (len(units) > 3 and (steps == divisor).all()):
        return divisor
    return next((size for size in usual if divisor % size == 0), 1)
