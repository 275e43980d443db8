"""The estimator that corrects the regression: gradient-boosted trees, or the user's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.values import Floats
from dataflow_core.nodes.forecasting.inputs.features import Features
from dataflow_core.nodes.models import categories, estimators, fitting
from dataflow_core.nodes.models.base import require_method


@dataclass(frozen=True)
class Correction:
    """Fitted estimators of the regression's error, with a sample for each window and step.

    Attributes:
        fitted: By quantile. None is the point forecast's.
        fills: What stands for a missing number, for each feature that the estimator cannot lack.
    """

    fitted: Mapping[float | None, Any]
    categories: categories.Categories
    fills: Mapping[str, float]

    def predict(
        self, features: Features, linear: Floats, estimator: Any
    ) -> dict[float | None, Floats]:
        """Return what to add to the regression's forecasts, by quantile.

        `estimator` is the user's, or None for the default.
        """
        rows = features.rows(linear, *np.indices(linear.shape).reshape(2, -1))
        samples = self._encode(rows, self.fitted[None] if estimator is None else estimator)
        return {
            quantile: estimators.predict(fitted, samples).astype(np.float64).reshape(linear.shape)
            for quantile, fitted in self.fitted.items()
        }

    def _encode(self, rows: pd.DataFrame, estimator: Any) -> pd.DataFrame:
        gaps = {name: fill for name, fill in self.fills.items() if rows[name].hasnans}
        return categories.encode_categories(rows.fillna(gaps), self.categories, estimator)


def fit_correction(
    features: Features,
    linear: Floats,
    outcomes: Floats,
    estimator: Any,
    most_rows: int,
    quantiles: Sequence[float] = (),
) -> Correction:
    """Fit the estimator, or else the default trees, on a sample of the regression's errors.

    `quantiles` are those that the estimator is to learn itself.
    """
    known = np.flatnonzero(~np.isnan(outcomes))
    if len(known) > most_rows:
        known = np.sort(np.random.default_rng(0).choice(known, most_rows, replace=False))
    rows = features.rows(linear, *np.divmod(known, outcomes.shape[1]))
    errors = (outcomes - linear).ravel()[known]
    estimator = _default_trees(len(known)) if estimator is None else estimator
    numbers = rows.select_dtypes("number")
    if fitting.takes_nan(estimator):
        # HistGradientBoosting cannot bin a feature that has no value at all.
        numbers = numbers.loc[:, numbers.isna().all()]
    fitted: dict[float | None, Any] = {}
    fills = numbers.iloc[:: len(rows) // 2_000 + 1].median().fillna(0.0).to_dict()
    correction = Correction(fitted, categories.learn_categories(rows), fills)
    samples = correction._encode(rows, estimator)  # noqa: SLF001
    argument = quantile_argument(estimator)
    for quantile in (None, *quantiles):
        clone = fitting.seeded_clone(estimator, samples)
        if argument and quantiles:
            clone.set_params(**{argument: quantile or 0.5})
        target = errors[:, np.newaxis] if fitting.needs_target_column(clone) else errors
        clone.fit(samples, target)
        fitted[quantile] = clone
    return correction


def _default_trees(rows: int) -> Any:
    """Return boosted trees whose number and size suit so many rows."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    return HistGradientBoostingRegressor(
        loss="absolute_error",
        max_iter=int(np.clip(rows // 1_000, 30, 200)),
        max_leaf_nodes=int(np.clip(rows // 2_000, 7, 40)),
        min_samples_leaf=100,
        max_features=0.4,
        early_stopping=False,
    )


def require_regressor(estimator: Any) -> None:
    """Raise unless a user's estimator is None, or a regressor that can learn signed errors."""
    if estimator is None:
        return
    from sklearn.base import BaseEstimator, is_classifier

    if isinstance(estimator, str):
        raise DataFlowError(
            f"Forecaster's estimator is the text {estimator!r}. Give a regressor like "
            "LGBMRegressor(), which in system.yaml is {use: lightgbm.LGBMRegressor}."
        )
    is_estimator = not isinstance(estimator, type) and hasattr(estimator, "fit")
    if not is_estimator or (isinstance(estimator, BaseEstimator) and is_classifier(estimator)):
        raise DataFlowError(
            f"Forecaster takes a regressor like LGBMRegressor(), not {estimator!r}. To forecast "
            "classes, use nodes.Model."
        )
    if not fitting.chooses_its_final_step(estimator):
        require_method(estimator, "predict")
    losses = " ".join([type(estimator).__name__, *_losses(estimator).values()]).lower()
    if any(name in losses for name in ("poisson", "gamma", "tweedie", "squaredlog")):
        raise DataFlowError(
            f"The loss of {estimator!r} needs a target of 0 or more, but Forecaster's estimator "
            "learns errors of both signs. Choose a squared, absolute or quantile loss. For counts, "
            "try transform=['log', 'scale']."
        )


def quantile_argument(estimator: Any) -> str | None:
    """Return the parameter that sets the quantile which an estimator learns, if it learns one."""
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    for key, loss in _losses(estimator).items():
        if "quantile" in loss:
            prefix = key.removesuffix("loss").removesuffix("objective")
            if loss == "reg:quantileerror":
                return f"{prefix}quantile_alpha"
            return f"{prefix}quantile" if f"{prefix}quantile" in parameters else f"{prefix}alpha"
    found = (key for key in parameters if key.rpartition("__")[2] == "quantile")
    owners = {key: parameters.get(key.rpartition("__")[0], estimator) for key in found}
    return next((k for k, o in owners.items() if type(o).__name__ == "QuantileRegressor"), None)


def _losses(estimator: Any) -> dict[str, str]:
    """Return the names of an estimator's losses, at any depth, by parameter."""
    parameters = estimator.get_params() if hasattr(estimator, "get_params") else {}
    return {
        key: value
        for key, value in parameters.items()
        if key.rpartition("__")[2] in ("loss", "objective") and isinstance(value, str)
    }
