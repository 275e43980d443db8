"""What the calendar says of each bar: its time of day, its date, and public holidays."""

from __future__ import annotations

import difflib
from collections.abc import Sequence

import numpy as np

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data.values import Floats
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.issues import days_of_bars, weekdays
from dataflow_core.timeline.moments import DAY, HOUR, Ints, local_days, time_index
from dataflow_core.timeline.span import Span
from dataflow_core.timeline.wall_clock import latest_wall_time

# A fit keeps the holidays of this many years around its data, so that its forecasts never change
# with the version of the `holidays` package.
_YEARS_KEPT = 30
# Each feature asks whether the day that lies so many later is a holiday.
_HOLIDAY_SHIFTS = {"holiday": 0, "holiday_eve": 1, "after_holiday": -1}


def parse_places(holidays: object) -> list[tuple[str, str | None]]:
    """Return the country and the subdivision of each place such as "DE" or "US-CA", or raise."""
    if holidays is None:
        return []
    import holidays as library

    known = library.list_supported_countries()
    places = []
    for name in holidays if isinstance(holidays, list | tuple) else [holidays]:
        country, _, part = str(name).strip().replace("_", "-").partition("-")
        if country.upper() not in known:
            raise DataFlowError(
                f"holidays is {name!r}. Give a country's ISO code such as 'DE', or one with a "
                f"subdivision such as 'US-CA'.{_suggest_code(name)}"
            )
        parts = {one.upper(): one for one in known[country.upper()]}
        if part and part.upper() not in parts:
            raise DataFlowError(
                f"holidays is {name!r}, but {country} has the subdivisions: "
                f"{choices(part, parts.values())}"
            )
        places.append((country.upper(), parts.get(part.upper())))
    return places


def _suggest_code(name: object) -> str:
    from holidays.registry import COUNTRIES

    if name is False:
        return " In YAML, put 'NO' in quotes."
    close = difflib.get_close_matches(str(name).lower().replace(" ", "_"), COUNTRIES, n=1)
    return f" Did you mean {COUNTRIES[close[0]][1]!r}?" if close else ""


def list_holidays(places: Sequence[tuple[str, str | None]], grid: Grid, bars: Span) -> Ints | None:
    """Return the places' holidays in the years around these bars, as days since 1970-01-01."""
    if not places:
        return None
    import holidays as library

    first, last = time_index(grid.labels(np.array([bars.start, bars.stop])), grid.tz).year
    years = range(first - _YEARS_KEPT, last + _YEARS_KEPT + 1)
    dates = {
        date
        for country, part in places
        for date in library.country_holidays(country, subdiv=part, years=years)
    }
    return np.array(sorted(dates), "M8[D]").view(np.int64)


def choose_features(grid: Grid, bars: int, has_holidays: bool) -> tuple[str, ...]:
    """Return the features that tell a grid's bars apart, and that so many bars can teach.

    A date that came only once or twice would stand for whatever else happened then.
    """
    days = _days_in_bar(grid)
    years = bars * days / 365
    is_useful = {
        "hour": days < 0.9,
        "weekday": days < 1.1,
        "day": 0.9 < days < 1.1 and years >= 2,
        "day_of_year": days < 300 and years >= 2.9,
        **dict.fromkeys(_HOLIDAY_SHIFTS, has_holidays),
    }
    return tuple(name for name in is_useful if is_useful[name])


def describe_bars(
    grid: Grid, span: Span, names: Sequence[str], holidays: Ints | None
) -> dict[str, Floats]:
    """Return these features of each bar. A bar that is longer than a day counts its holidays."""
    bars = span.positions()
    days, begins = days_of_bars(grid, bars), grid.beginnings(bars)
    dates = days.view("M8[D]")
    features = {
        "hour": latest_wall_time(begins, grid.tz) % DAY / HOUR,
        "weekday": weekdays(days),
        "day": (dates - dates.astype("M8[M]")).view(np.int64) + 1,
        "day_of_year": (dates - dates.astype("M8[Y]")).view(np.int64) + 1,
    }
    if holidays is not None:
        first = last = days
        if _days_in_bar(grid) > 1.1:
            first, last = (local_days(at, grid.tz) for at in (begins, grid.completions(bars) - 1))
        for name, shift in _HOLIDAY_SHIFTS.items():
            before, through = (np.searchsorted(holidays, day + shift) for day in (first, last + 1))
            features[name] = through - before
    return {name: np.asarray(features[name], np.float64) for name in names}


def _days_in_bar(grid: Grid) -> float:
    return float(np.median(np.diff(grid.completions(np.arange(1, 14))))) / DAY
