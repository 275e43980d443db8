"""The models of a `Forecaster`: a regression from the window, and trees on its errors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dataflow_core.graph.data.values import Floats
from dataflow_core.nodes.forecasting.features import build_features
from dataflow_core.nodes.forecasting.regression import Regression, fit_regression
from dataflow_core.nodes.forecasting.windows import Windows
from dataflow_core.nodes.models import estimators, fitting


@dataclass(frozen=True)
class Recipe:
    """The fitted models."""

    regression: Regression
    trees: Any

    def predict(self, windows: Windows) -> Floats:
        """Return each window's scaled forecast for each step."""
        features = build_features(windows)
        linear = features.baseline + self.regression.predict(
            np.hstack(features.shared), features.by_step
        )
        rows, steps = np.indices(linear.shape).reshape(2, -1)
        table = features.rows(linear, rows, steps).select_dtypes("number").fillna(0)
        return np.asarray(linear + estimators.predict(self.trees, table).reshape(linear.shape))


def fit_recipe(windows: Windows, stop: int, estimator: Any) -> Recipe:
    """Fit the models on these windows, with what happened before the column `stop`."""
    from sklearn.ensemble import HistGradientBoostingRegressor
    from threadpoolctl import threadpool_limits

    random = np.random.default_rng(0)
    windows = windows.take(np.sort(random.permutation(len(windows))[:20_000]))
    features, outcomes = build_features(windows), windows.outcomes(stop)
    shared = np.hstack(features.shared)
    with threadpool_limits(1):
        regression = fit_regression(shared, features.by_step, outcomes - features.baseline, 30.0)
        linear = features.baseline + regression.predict(shared, features.by_step)
        rows, steps = np.nonzero(~np.isnan(outcomes))
        chosen = np.sort(random.permutation(len(rows))[:50_000])
        rows, steps = rows[chosen], steps[chosen]
        default = HistGradientBoostingRegressor(max_iter=30, early_stopping=False)
        trees = fitting.seeded_clone(default if estimator is None else estimator)
        table = features.rows(linear, rows, steps).select_dtypes("number").fillna(0)
        trees.fit(table, (outcomes - linear)[rows, steps])
    return Recipe(regression, trees)
