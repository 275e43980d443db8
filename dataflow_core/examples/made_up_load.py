"""Make up the electricity load and the weather forecasts of the example `day_ahead_load`.

None of it was measured. The load follows the hour, the week, German holidays and the temperature.
Each weather forecast is the true temperature plus an error that grows with its lead time.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from dataflow_core.graph.data.values import Floats

_TZ = "Europe/Berlin"
# The load ends at the last issue. Its last week holds Easter, and the day of 23 hours.
_FIRST_HOUR, _LAST_LOAD, _LAST_HOUR = "2022-01-01 01:00", "2024-04-03 10:00", "2024-04-05 12:00"
# Each zone's usual load in megawatts, and its mean temperature in Celsius.
_ZONES = {"east": (6_000, 9.5), "north": (9_000, 9.0), "south": (14_000, 10.5)}
# The weather is issued daily at this local hour, for so many hours.
_ISSUE_HOUR, _LEADS = 6, np.arange(1, 53)


def make_up_load_and_weather() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return two tables, which are the same at each call. Times name the ends of hours.

    The load has the columns time, zone and load. The weather has issued, valid, zone and temp.
    """
    random = np.random.default_rng(0)
    hours = pd.date_range(_FIRST_HOUR, _LAST_HOUR, freq="1h", tz=_TZ)
    has_passed = hours <= pd.Timestamp(_LAST_LOAD, tz=_TZ)
    issues = np.flatnonzero(has_passed & (hours.hour == _ISSUE_HOUR))
    issued, valid = issues.repeat(len(_LEADS)), (issues[:, None] + _LEADS).ravel()
    activity, fronts = _activity(hours), _drift(random, len(hours), 3.5, memory=72)
    loads, forecasts = [], []
    for zone, (size, climate) in _ZONES.items():
        temp = climate + _seasons(hours) + fronts + _drift(random, len(hours), 1.5, memory=24)
        heating, cooling = 0.018 * np.maximum(15 - temp, 0), 0.02 * np.maximum(temp - 21, 0)
        load = size * (activity + heating + cooling + _drift(random, len(hours), 0.012, memory=12))
        loads.append(pd.DataFrame({"time": hours, "zone": zone, "load": load.round()})[has_passed])
        # A random walk, which reaches about 1.5 degrees after 36 hours.
        errors = random.normal(0, 0.25, (len(issues), len(_LEADS))).cumsum(axis=1).ravel()
        keys = {"issued": hours[issued], "valid": hours[valid], "zone": zone}
        forecasts.append(pd.DataFrame(keys | {"temp": (temp[valid] + errors).round(1)}))
    return (
        pd.concat(loads).sort_values(["time", "zone"], ignore_index=True),
        pd.concat(forecasts).sort_values(["issued", "valid", "zone"], ignore_index=True),
    )


def _activity(hours: pd.DatetimeIndex) -> Floats:
    """Return the share of the usual load that work and daily life cause in each hour."""
    import holidays

    starts = hours - pd.Timedelta("1h")
    days_off = holidays.country_holidays("DE", years=set(starts.year))
    is_rest_day = (starts.day_of_week == 6) | pd.Index(starts.date).isin(list(days_off))
    work = np.select([is_rest_day, starts.day_of_week == 5], [0.35, 0.55], 1.0)
    hour = starts.hour.to_numpy()
    daytime, evening = np.exp(-(((hour - 12) / 6) ** 4)), np.exp(-(((hour - 19) / 2.5) ** 2))
    return np.asarray(0.62 + work * (0.08 + 0.28 * daytime) + 0.14 * evening)


def _seasons(hours: pd.DatetimeIndex) -> Floats:
    """Return the degrees that the time of year and the time of day add to the mean."""
    year, day = (hours.day_of_year - 200) / 365.25, (hours.hour - 15) / 24
    return np.asarray(9 * np.cos(2 * np.pi * year) + 3.5 * np.cos(2 * np.pi * day))


def _drift(random: np.random.Generator, count: int, spread: float, memory: int) -> Floats:
    """Return noise with this standard deviation that changes over about `memory` hours."""
    weights = np.exp(-np.arange(5 * memory) / memory)
    shocks = random.normal(0, spread / np.linalg.norm(weights), count + len(weights) - 1)
    return np.convolve(shocks, weights, "valid")
