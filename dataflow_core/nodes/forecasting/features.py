"""The features of a batch of windows: arrays for the regression, and a table for the trees."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.graph.data import values
from dataflow_core.graph.data.values import Array, Floats
from dataflow_core.nodes.forecasting.panel import Covariate
from dataflow_core.nodes.forecasting.windows import Windows
from dataflow_core.timeline.moments import Ints


@dataclass
class Features:
    """Each array has a row for each window, and one column or one for each step.

    Attributes:
        shared: What the regression gets for all steps alike. These may have any number of columns.
        by_step: What the regression gets for each step alone.
        table: What the trees get, by name.
        relative: Values of the target, which the trees get less the regression's forecast.
    """

    baseline: Floats
    shared: list[Floats] = field(default_factory=list)
    by_step: list[Floats] = field(default_factory=list)
    table: dict[str, Array] = field(default_factory=dict)
    relative: dict[str, Floats] = field(default_factory=dict)

    def rows(self, forecast: Floats, windows: Ints, steps: Ints) -> pd.DataFrame:
        """Return the trees' input for these pairs of a window and a step's column."""

        def pick(array: Array) -> Any:
            picked = array[windows, steps if array.shape[1] > 1 else 0]
            return values.to_pandas(picked) if picked.dtype == object else picked

        linear = pick(forecast)
        columns = {"linear": linear} | {name: pick(array) for name, array in self.table.items()}
        columns |= {name: pick(array) - linear for name, array in self.relative.items()}
        return pd.DataFrame(columns, copy=False)


def build_features(windows: Windows) -> Features:
    """Return all features of these windows."""
    features = Features(windows.baseline)
    shape = len(windows), len(windows.layout.steps)
    features.table["step"] = np.broadcast_to(np.array(windows.layout.steps, float), shape)
    _add_target(features, windows)
    _add_calendar(features, windows)
    for number, covariate in enumerate(windows.panel.columns.covariates):
        _add_covariate(features, windows, covariate, f"x{number}")
    if (static := windows.panel.static) is not None:
        for number, name in enumerate(static):
            column = values.from_pandas(static[name], name)
            features.table[f"static{number}"] = column[windows.rows, np.newaxis]
    return features


def _add_target(features: Features, windows: Windows) -> None:
    from dataflow_core.kernels import seasonal

    layout, filled = windows.layout, windows.filled
    scaled = windows.scale(filled)
    features.shared.append(scaled[:, -np.array(layout.lags)])
    features.by_step.append(windows.baseline)
    features.relative["theta"] = windows.baseline
    for lag in layout.lags[:3]:
        features.table[f"lag{lag}"] = scaled[:, -lag, np.newaxis]
    has_all_lags = len(layout.lags) == layout.recent
    for season in layout.seasons:
        count = 8 if season == layout.season else 2
        for back, offsets in enumerate(layout.seasonal_offsets(season, count, layout.window)):
            features.relative[f"season{season}_{back + 1}"] = then = scaled[:, offsets - 1]
            is_far = offsets.min() <= -layout.recent
            if is_far or not has_all_lags:
                features.by_step.append(then)
        if layout.recent < season <= layout.window - layout.season:
            # How the level moved a year ago, from the origin to each step.
            level = seasonal.mean(scaled[:, -season - layout.season : -season])[:, np.newaxis]
            offsets = layout.seasonal_offsets(season, 1, layout.window)[0]
            near = np.clip(offsets - 1 + np.arange(-3, 4)[:, np.newaxis], -layout.window, -1)
            around = sum(scaled[:, columns] for columns in near) / len(near)
            features.by_step += [around - level]
            features.shared += [level]
            features.table["year_change"] = around - level
    s = layout.season
    if layout.recent >= 2 * s > 2:
        changes = abs(scaled[:, -layout.recent + s :] - scaled[:, -layout.recent : -s])
        features.table["noise"] = seasonal.mean(changes)[:, np.newaxis]
        features.table["recent_noise"] = seasonal.mean(changes[:, -s:])[:, np.newaxis]
        features.table["change"] = (scaled[:, -1] - scaled[:, -1 - s])[:, np.newaxis]
    features.table["level"] = seasonal.mean(scaled[:, -layout.recent :])[:, np.newaxis]
    features.table["zero"] = windows.scale(np.zeros((len(windows), 1)))


def _add_calendar(features: Features, windows: Windows) -> None:
    layout, calendar = windows.layout, windows.panel.calendar
    origins = windows.origins[:, np.newaxis]
    targets = origins + np.array(layout.steps)
    for name, by_bar in calendar.items():
        features.table[name] = by_bar[targets]
        if "holiday" in name:
            features.by_step.append(by_bar[targets])
    if "weekday" in calendar:
        features.shared.append((calendar["weekday"][origins] == np.arange(7)) * 1.0)
    if "holiday" in calendar:
        # A holiday a season ago makes that bar a poor guide.
        holiday = calendar["holiday"]
        features.table["holiday_now"] = holiday[origins]
        features.shared.append(holiday[origins])
        if "weekday" in calendar:
            features.by_step.append(holiday[targets] * (calendar["weekday"][targets] < 5))
        for season in layout.seasons:
            for back, offsets in enumerate(layout.seasonal_offsets(season, 1, layout.window)):
                features.by_step.append(then := holiday[origins + offsets])
                features.table[f"holiday{season}_{back + 1}"] = then


def _add_covariate(features: Features, windows: Windows, covariate: Covariate, name: str) -> None:
    from dataflow_core.kernels import seasonal

    layout, known = windows.layout, windows.known(covariate)
    origin, steps = layout.recent - 1, np.array(layout.steps)
    if covariate.is_text:
        features.table[name] = known[:, origin + steps if covariate.reach else [origin]]
        return
    seasonal.fill_gaps(known, layout.season, 0.0)
    known = known / windows.panel.spreads(covariate)[windows.rows, np.newaxis]
    usual = seasonal.mean(known[:, origin + 1 - layout.season : origin + 1])[:, np.newaxis]
    level = np.nan_to_num(known)
    x = np.nan_to_num(known - usual)
    x = seasonal.asinh(x)
    longer = seasonal.mean(x[:, : origin + 1])[:, np.newaxis]
    features.shared += [x[:, origin - 1 : origin + 1], longer]
    if covariate.reach:
        now = x[:, origin + steps]
        features.by_step += [now, x[:, origin + steps - 1]]
        features.by_step += [abs(now)]
        features.table[name] = now
        features.table[f"{name}_level"] = level[:, origin + steps]
        ahead = seasonal.mean(x[:, origin + 1 :])[:, np.newaxis]
        features.shared.append(ahead)
        features.table[f"{name}_mean"] = ahead
    else:
        now = x[:, origin, np.newaxis]
        features.table[name] = now
        features.table[f"{name}_level"] = level[:, origin, np.newaxis]
    for season in layout.seasons:
        for offsets in layout.seasonal_offsets(season, 1, layout.recent):
            features.by_step.append(then := x[:, origin + offsets])
            features.table[f"{name}_change{season}"] = now - then
