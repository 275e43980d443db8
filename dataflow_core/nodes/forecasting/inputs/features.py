"""The features of a batch of windows: arrays for the regression, and a table for the trees."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.graph.data import values
from dataflow_core.graph.data.values import Array, Floats
from dataflow_core.nodes.forecasting.inputs.panel import Covariate
from dataflow_core.nodes.forecasting.inputs.windows import Windows
from dataflow_core.timeline.moments import Ints

# How many of the shortest seasons back, and of any longer one, the trees see a step's own phase.
_SHORT_SEASONS, _LONG_SEASONS = 8, 2


@dataclass
class Features:
    """Each array has a row for each window, and one column or one for each step.

    Attributes:
        shared: What the regression gets for all steps alike. These may have any number of columns.
        by_step: What the regression gets for each step alone.
        table: What the trees get, by name.
        relative: Values of the target, which the trees get less the regression's forecast.
    """

    shared: list[Floats] = field(default_factory=list)
    by_step: list[Floats] = field(default_factory=list)
    table: dict[str, Array] = field(default_factory=dict)
    relative: dict[str, Floats] = field(default_factory=dict)

    def add_column(self, name: str, array: Array) -> None:
        """Add a user's field to the table, under a name that is free and that LightGBM accepts."""
        name = re.sub(r"\W", "_", name)
        while name == "linear" or name in self.table or name in self.relative:
            name += "_"
        self.table[name] = array

    def rows(self, linear: Floats, windows: Ints, steps: Ints) -> pd.DataFrame:
        """Return the trees' input for these pairs of a window and a step's column."""

        def pick(array: Array) -> Any:
            picked = array[windows, steps if array.shape[1] > 1 else 0]
            return values.to_pandas(picked) if picked.dtype == object else picked

        columns = {"linear": pick(linear)}
        columns |= {name: pick(array) for name, array in self.table.items()}
        columns |= {name: pick(array) - columns["linear"] for name, array in self.relative.items()}
        return pd.DataFrame(columns, copy=False)


def build_features(windows: Windows) -> Features:
    """Return all features of these windows."""
    features = Features()
    shape = len(windows), len(windows.layout.steps)
    features.table["step"] = np.broadcast_to(np.array(windows.layout.steps, float), shape)
    _add_recent_values(features, windows)
    _add_seasons(features, windows)
    _add_calendar(features, windows)
    for covariate in windows.panel.columns.covariates:
        _add_covariate(features, windows, covariate)
    for name, column in windows.panel.static.items():
        features.add_column(name, column[windows.rows, np.newaxis])
    return features


def _mean(array: Floats) -> Floats:
    from dataflow_core.kernels.forecasting import seasonal

    return seasonal.mean(array)[:, np.newaxis]


def _add_recent_values(features: Features, windows: Windows) -> None:
    layout, scaled = windows.layout, windows.scaled
    last_season = scaled[:, -layout.season :]
    features.shared.append(scaled[:, -np.array(layout.lags)])
    features.by_step.append(windows.baseline)
    features.relative |= {"theta": windows.baseline, "last": scaled[:, -1:]}
    features.table |= {f"lag{lag}": scaled[:, [-lag]] for lag in layout.lags[:3]}
    features.table |= {
        "change": scaled[:, -1:] - scaled[:, [-1 - layout.season]],
        "highest": last_season.max(axis=1, keepdims=True),
        "lowest": last_season.min(axis=1, keepdims=True),
        "level": _mean(scaled[:, -layout.recent :]),
        "noise": windows.noise,
        "last_noise": _mean(windows.changes[:, -layout.season :]),
        # Where 0 lies tells the level, which the scaling has taken away.
        "zero": windows.scale(np.zeros((len(windows), 1))),
    }


def _add_seasons(features: Features, windows: Windows) -> None:
    """Add the values that each step's own phase had in earlier seasons."""
    layout, scaled = windows.layout, windows.scaled
    has_all_lags = len(layout.lags) == layout.recent
    for season in layout.seasons:
        count = _SHORT_SEASONS if season == layout.season else _LONG_SEASONS
        offsets = layout.seasonal_offsets(season, count, layout.window)
        earlier = [scaled[:, one - 1] for one in offsets]
        for back, (one, then) in enumerate(zip(offsets, earlier, strict=True), 1):
            features.relative[f"season{season}_{back}"] = then
            if one.min() <= -layout.recent or not has_all_lags:
                features.by_step.append(then)
        if len(earlier) > 2:
            features.relative["median"] = median = np.median(earlier[:7], axis=0)
            features.by_step.append(median)
        if layout.recent < season <= layout.window - layout.season:
            # How the level moved a year ago, from the origin to the week around each step.
            level = _mean(scaled[:, -season - layout.season : -season])
            week = np.arange(layout.season)[:, np.newaxis] - layout.season // 2
            around = [scaled[:, bars] for bars in np.minimum(offsets[0] - 1 + week, -1)]
            features.table[f"change{season}"] = change = sum(around) / len(around) - level
            features.by_step.append(change)
            features.shared.append(level)


def _add_calendar(features: Features, windows: Windows) -> None:
    layout, calendar = windows.layout, windows.panel.calendar
    origins = windows.origins[:, np.newaxis]
    targets = windows.columns(np.array(layout.steps))
    features.table |= {name: by_bar[targets] for name, by_bar in calendar.items()}
    if "weekday" in calendar:
        features.shared.append((calendar["weekday"][origins] == np.arange(7)) * 1.0)
    if "holiday" not in calendar:
        return
    holiday = calendar["holiday"]
    features.by_step += [features.table[name] for name in calendar if "holiday" in name]
    if "weekday" in calendar:
        features.by_step.append(holiday[targets] * (calendar["weekday"][targets] < 5))
    # A holiday at the origin, or a season ago, makes that bar a poor guide.
    features.table["holiday_now"] = holiday[origins]
    features.shared.append(holiday[origins])
    for season in layout.seasons:
        for offsets in layout.seasonal_offsets(season, 1, layout.window):
            features.table[f"holiday{season}"] = holiday[windows.columns(offsets)]
            features.by_step.append(features.table[f"holiday{season}"])


def _add_covariate(features: Features, windows: Windows, covariate: Covariate) -> None:
    """Add a field's value at each target time, or else at the origin, and how it has changed."""
    from dataflow_core.kernels.forecasting import seasonal

    layout, known, name = windows.layout, windows.known(covariate), covariate.name
    origin = layout.recent - 1
    bars = origin + np.array(layout.steps if covariate.reach else [0])
    if covariate.is_text:
        features.add_column(name, known[:, bars])
        return
    seasonal.fill_gaps(known, layout.season, 0.0)
    known /= windows.panel.spreads[covariate.name, bool(covariate.reach)][windows.rows, np.newaxis]
    features.add_column(name, known[:, bars])
    # Like the target, it is measured from the mean of its last season.
    last_season = known[:, origin + 1 - layout.season : origin + 1]
    x = seasonal.asinh(np.nan_to_num(known - _mean(last_season)))
    now = x[:, bars]
    features.add_column(f"{name}_change", now)
    features.shared += [x[:, origin - 1 : origin + 1], _mean(x[:, : origin + 1])]
    if covariate.reach:
        features.by_step += [now, abs(now), x[:, bars - 1]]
        features.shared.append(_mean(x[:, origin + 1 :]))
        features.add_column(f"{name}_mean_change", features.shared[-1])
    else:
        features.shared.append(x[:, max(origin - 12, 0) : origin - 1])
    for season in layout.seasons:
        for offsets in layout.seasonal_offsets(season, 1, layout.recent):
            features.by_step.append(then := x[:, origin + offsets])
            features.add_column(f"{name}_change{season}", now - then)
