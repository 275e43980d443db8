"""The models of a `Forecaster`, and how they are fitted.

A forecast is the Theta method's, plus a regression's on its error, plus the trees' on what is left.
A trial (`trial.py`) decides how much each addition counts, and its errors calibrate the quantiles.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dataflow_core.graph.data.values import Floats
from dataflow_core.nodes.forecasting.inputs.features import build_features
from dataflow_core.nodes.forecasting.inputs.windows import Windows
from dataflow_core.nodes.forecasting.methods import intervals
from dataflow_core.nodes.forecasting.methods.correction import (
    Correction,
    fit_correction,
    quantile_argument,
)
from dataflow_core.nodes.forecasting.methods.regression import Regression
from dataflow_core.nodes.forecasting.methods.sampling import TrainingSet
from dataflow_core.nodes.forecasting.methods.trial import Samples, run_trial

_ROUNDS, _ROWS = 10, 160_000
# On the scale of asinh, this is ten times a window's spread.
_LEAST_LIMIT = 3.0
# A band may always reach this far from its forecast, which is about four times that spread.
_LEAST_BAND_LIMIT = 2.0


@dataclass(frozen=True)
class Recipe:
    """The fitted models of one group of entities. Without a regression, it is the Theta method.

    Attributes:
        share: How much of the correction is added.
        limits: The range of a scaled forecast, so that a wild input cannot make a wilder one.
        offsets: Each quantile's distance from the forecast at each step, in `error_unit`.
        band_limit: How far a scaled quantile may lie from the forecast. Undoing asinh is
            exponential, so a restless window could get a band beyond any error ever made.
    """

    regression: Regression | None = None
    correction: Correction | None = None
    share: float = 1.0
    limits: tuple[float, float] = (-np.inf, np.inf)
    offsets: tuple[tuple[float, Floats], ...] = ()
    band_limit: float = np.inf

    def predict(self, windows: Windows, estimator: Any = None) -> dict[float | None, Floats]:
        """Return the scaled forecasts as (windows, steps) by quantile, and the point's at None.

        `estimator` is the one that the fit was given.
        """
        forecasts: dict[float | None, Floats] = {None: windows.baseline}
        if self.regression:
            features = build_features(windows)
            forecasts[None] = linear = windows.baseline + self.regression.predict(features)
            if self.correction:
                for key, change in self.correction.predict(features, linear, estimator).items():
                    forecasts[key] = linear + self.share * change
        forecasts = {key: np.clip(array, *self.limits) for key, array in forecasts.items()}
        if self.offsets:
            unit = intervals.error_unit(windows)
            for quantile, offsets in self.offsets:
                distance = np.clip(offsets * unit, -self.band_limit, self.band_limit)
                forecasts[quantile] = forecasts[None] + distance
        return forecasts

    def calibrated(
        self, windows: Windows, stop: int, quantiles: Sequence[float], estimator: Any = None
    ) -> Recipe:
        """Return it with the band that its errors give on these windows, which it has not seen."""
        if not quantiles:
            return self
        band_limit = _LEAST_BAND_LIMIT if "scale" in windows.layout.transforms else np.inf
        errors = np.empty((len(windows), len(windows.layout.steps)))
        for part in windows.batches():
            batch = windows.take(part)
            missed = batch.outcomes(stop) - self.predict(batch, estimator)[None]
            errors[part] = missed / intervals.error_unit(batch)
            band_limit = float(np.nanmax(abs(missed), initial=band_limit))
        offsets = intervals.calibrate(errors, windows.layout.steps, quantiles)
        return replace(
            self, offsets=tuple(zip(quantiles, offsets, strict=True)), band_limit=band_limit
        )


def fit_recipe(data: TrainingSet, estimator: Any, quantiles: Sequence[float]) -> Recipe:
    """Fit the models, with the user's estimator or, if that is None, the default trees."""
    own_quantiles = quantiles if quantile_argument(estimator) else ()
    conformal = () if own_quantiles else quantiles
    trial = run_trial(data, estimator, has_own_quantiles=bool(own_quantiles))
    tried = Recipe(trial.regression, trial.correction, trial.correction_share)
    tried = tried.calibrated(data.calibration, data.stop, conformal, estimator)

    samples = Samples.of(data.windows, data.stop)
    regression = samples.problem().solve(trial.penalty, _ROUNDS).shrunk(trial.regression_share)
    correction = None
    if estimator is not None or trial.correction:
        linear = samples.linear(regression)
        correction = fit_correction(
            samples.features, linear, samples.outcomes, estimator, _ROWS, own_quantiles
        )
    limits = -np.inf, np.inf
    if "scale" in data.windows.layout.transforms:
        widest = max(float(np.nanmax(abs(samples.outcomes))), _LEAST_LIMIT) + 1
        limits = -widest, widest
    return replace(tried, regression=regression, correction=correction, limits=limits)
