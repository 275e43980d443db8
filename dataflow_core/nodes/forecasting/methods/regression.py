"""A ridge regression from a window to each step, which minimises the absolute error.

All steps share most features, and each has a few of its own. The absolute error is minimised by
ADMM (Boyd and others, 2011), whose rounds all solve the same equations for other right-hand sides.
So the costly products are computed once, however many steps and rounds there are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dataflow_core.graph.data.values import Floats
from dataflow_core.nodes.forecasting.inputs.features import Features


@dataclass(frozen=True)
class Regression:
    """The weights of a fitted regression, each with a column for each step."""

    shared: Floats
    by_step: Floats
    intercept: Floats

    def predict(self, features: Features) -> Floats:
        """Return the forecasts as (windows, steps), with the same bits in any batch."""
        from dataflow_core.kernels.forecasting import seasonal

        total = seasonal.matmul(np.hstack(features.shared), self.shared) + self.intercept
        for feature, weights in zip(features.by_step, self.by_step, strict=True):
            total += feature * weights
        return total

    def shrunk(self, share: float) -> Regression:
        """Return the regression whose forecasts are this share of these."""
        return Regression(self.shared * share, self.by_step * share, self.intercept * share)


class RegressionProblem:
    """The samples of a regression, ready to be solved for any penalty.

    Args:
        targets: A column for each step, in which NaN marks what is not known.
        weights: A column with each window's weight.
    """

    def __init__(self, features: Features, targets: Floats, weights: Floats) -> None:
        count, steps = targets.shape
        root = np.sqrt(weights / weights.mean())
        self._x = np.hstack([*features.shared, np.ones((count, 1))]) * root
        # These have a row for each step.
        self._z = np.empty((steps, len(features.by_step), count))
        for number, feature in enumerate(features.by_step):
            self._z[:, number] = (feature * root).T
        self._y = np.ascontiguousarray(np.nan_to_num(targets * root).T)
        self._known = np.ascontiguousarray((~np.isnan(targets) * root).T)
        self._xx = self._x.T @ self._x
        self._zx = (self._z.reshape(-1, count) @ self._x).reshape(*self._z.shape[:2], -1)
        self._zz = self._z @ self._z.transpose(0, 2, 1)

    def solve(self, penalty: float, rounds: int) -> Regression:
        """Return the regression after so many rounds. The first gives least squares."""
        x, z, y = self._x, self._z, self._y
        # Eliminating the shared weights leaves each step a small system for its own.
        inverse = np.linalg.inv(self._xx + penalty * np.eye(len(self._xx)))
        reduced = self._zx @ inverse
        own = self._zz + penalty * np.eye(z.shape[1]) - reduced @ self._zx.transpose(0, 2, 1)
        own_inverse = np.linalg.inv(own)
        goal, dual, limit = y, np.zeros_like(y), None
        for _ in range(rounds):
            products = goal @ x
            by_step = own_inverse @ (z @ goal[..., None] - reduced @ products[..., None])
            shared = products @ inverse - (by_step * reduced).sum(axis=1)
            fitted = shared @ x.T + (by_step.transpose(0, 2, 1) @ z)[:, 0]
            errors = y - fitted
            if limit is None:
                # An error pulls by at most its step's mean error, and an unknown one not at all.
                counts = np.maximum((self._known > 0).sum(axis=1, keepdims=True), 1)
                sizes = (abs(errors) * (self._known > 0)).sum(axis=1, keepdims=True) / counts
                limit = sizes * self._known
            pull = np.clip(errors + dual, -limit, limit)
            goal, dual = fitted + 2 * pull - dual, pull
        return Regression(shared[:, :-1].T.copy(), by_step[..., 0].T.copy(), shared[:, -1].copy())
