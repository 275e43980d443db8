"""A trial fit without the latest data, which chooses a recipe's settings by forecasting that data.

So no setting is tuned to one kind of series: a short, noisy one ends up near the Theta method, and
a long, regular one gets the whole of the regression and the trees.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dataflow_core.graph.data.values import Floats
from dataflow_core.nodes.forecasting.inputs.features import Features, build_features
from dataflow_core.nodes.forecasting.inputs.windows import Windows
from dataflow_core.nodes.forecasting.methods.correction import Correction, fit_correction
from dataflow_core.nodes.forecasting.methods.regression import Regression, RegressionProblem
from dataflow_core.nodes.forecasting.methods.sampling import TrainingSet

# Each lists the most cautious first. The shares go beyond 0 and 1, so their mean can be either.
_PENALTIES = np.array([10_000, 1_000, 100, 10, 1, 0.1])
_SHARES = np.linspace(-0.25, 1.5, 8)
_ROUNDS, _ROWS = 4, 60_000
# On one stretch of outcomes, losses that differ by this share may do so by chance.
_CHANCE = 0.04
# With hardly more windows than lags, the boldest option starts out with exp(-this) of the weight.
_CAUTION = 8
# Trees on fewer windows would learn only their noise, and a smaller share is not worth their time.
_LEAST_WINDOWS_FOR_TREES, _LEAST_SHARE = 200, 0.1


@dataclass(frozen=True)
class Samples:
    """Windows with their features, and what happened after each."""

    windows: Windows
    features: Features
    outcomes: Floats

    @classmethod
    def of(cls, windows: Windows, stop: int) -> Samples:
        """Return the samples whose outcomes end before the column `stop`."""
        return cls(windows, build_features(windows), windows.outcomes(stop))

    def problem(self) -> RegressionProblem:
        """Return the regression of the Theta method's errors."""
        # A quiet series counts for more, as it does in a scaled error such as MASE.
        targets = self.outcomes - self.windows.baseline
        return RegressionProblem(self.features, targets, 1 / self.windows.noise)

    def linear(self, regression: Regression) -> Floats:
        """Return the scaled forecasts of the Theta method and a regression together."""
        return self.windows.baseline + regression.predict(self.features)


@dataclass(frozen=True)
class Trial:
    """The chosen settings, and the models that they gave without the latest data.

    Attributes:
        correction: None if the default trees are of no use, or the estimator was not tried.
    """

    penalty: float
    regression_share: float
    regression: Regression
    correction_share: float = 1.0
    correction: Correction | None = None


def run_trial(data: TrainingSet, estimator: Any, has_own_quantiles: bool) -> Trial:
    """Fit on the early windows, and choose the settings on the late ones.

    A user's estimator is never left out. If it gives the quantiles it counts in full, since a share
    of them would be no quantile.
    """
    early, late = Samples.of(data.early, data.cut), Samples.of(data.late, data.stop)
    lags = len(data.early.layout.lags)
    judge = _Judge(late, _CAUTION * lags / (lags + len(data.early) / 4))
    problem = early.problem()
    forecasts = (late.linear(problem.solve(penalty, _ROUNDS)) for penalty in _PENALTIES)
    penalty = float(np.exp(judge.weigh(np.log(_PENALTIES), forecasts)))
    regression = problem.solve(penalty, _ROUNDS)
    share = judge.choose_share(late.windows.baseline, regression.predict(late.features))
    trial = Trial(penalty, share, regression.shrunk(share))
    if has_own_quantiles or (estimator is None and len(data.early) < _LEAST_WINDOWS_FOR_TREES):
        return trial
    linear = early.linear(trial.regression)
    correction = fit_correction(early.features, linear, early.outcomes, estimator, _ROWS)
    linear = late.linear(trial.regression)
    share = judge.choose_share(linear, correction.predict(late.features, linear, estimator)[None])
    if share < _LEAST_SHARE and estimator is None:
        return trial
    return replace(trial, correction_share=max(share, _LEAST_SHARE), correction=correction)


@dataclass(frozen=True)
class _Judge:
    """It weighs options by their errors on held-out samples, and by `caution` where they tie."""

    held_out: Samples
    caution: float

    def weigh(self, options: Floats, forecasts: Iterable[Floats]) -> float:
        """Return the mean of the options, each weighted by how well its forecast did.

        Picking the best would follow chance, where several are about as good or outcomes are few.
        """
        windows, outcomes = self.held_out.windows, self.held_out.outcomes
        losses = np.array([np.nanmean(abs(outcomes - one) / windows.noise) for one in forecasts])
        # Neighbouring origins share most of their outcomes, and entities share their shocks.
        stretches = len(np.unique(windows.origins)) / windows.layout.steps[-1]
        chance = losses.min() * _CHANCE / np.sqrt(stretches) + 1e-12
        merits = (losses.min() - losses) / chance - self.caution * np.linspace(0, 1, len(options))
        return float(np.average(options, weights=np.exp(merits)))

    def choose_share(self, start: Floats, change: Floats) -> float:
        """Return how much of a change to add to a forecast, from 0 to 1."""
        share = self.weigh(_SHARES, (start + share * change for share in _SHARES))
        return float(np.clip(share, 0, 1))
