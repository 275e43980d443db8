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

# A fit keeps the holidays of this many years around its data, so that its forecasts never change
# with the version of the `holidays` package.
_YEARS_KEPT = 30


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
    # A bank holiday is listed with the day on which it is observed.
    dates = {
        date
        for country, part in places
        for date in library.country_holidays(country, subdiv=part, years=years)
    }
    return np.array(sorted(dates), "M8[D]").view(np.int64)


def describe_bars(grid: Grid, span: Span, holidays: Ints | None) -> dict[str, Floats]:
    """Return the calendar's features that tell this grid's bars apart, by bar."""
    bars = span.positions()
    days, begins = days_of_bars(grid, bars), grid.beginnings(bars)
    dates = days.view("M8[D]")
    length = np.median(np.diff(grid.completions(np.arange(13))))
    features = {}
    if length < 0.9 * DAY:
        features["hour"] = time_index(begins, grid.tz).tz_localize(None).asi8 % DAY / HOUR
    if length < 1.1 * DAY:
        features["weekday"] = weekdays(days)
    if 0.9 * DAY < length < 1.1 * DAY:
        features["day"] = (dates - dates.astype("M8[M]")).view(np.int64) + 1
    if length < 300 * DAY:
        features["day_of_year"] = (dates - dates.astype("M8[Y]")).view(np.int64) + 1
    if holidays is not None:
        is_long = length > 1.1 * DAY
        first = local_days(begins, grid.tz) if is_long else days
        last = local_days(grid.completions(bars) - 1, grid.tz) if is_long else days
        for name, shift in (("holiday", 0), ("holiday_eve", 1), ("after_holiday", -1)):
            before, through = (np.searchsorted(holidays, d + shift) for d in (first, last + 1))
            features[name] = through - before
    return {name: np.asarray(values, np.float64) for name, values in features.items()}
