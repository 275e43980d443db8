"""A ridge regression from a window to each step, which minimises the absolute error.

All steps share most features, and each has a few of its own. The absolute error is minimised by
ADMM (Boyd and others, 2011), whose rounds all solve the same equations for other right-hand sides.
So the costly part is done once, however many steps there are.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dataflow_core.graph.data.values import Floats


@dataclass(frozen=True)
class Regression:
    """The weights of a fitted regression, each with a column for each step."""

    shared: Floats
    by_step: Floats
    intercept: Floats

    def predict(self, shared: Floats, by_step: list[Floats]) -> Floats:
        """Return the forecasts as (windows, steps), with the same bits in any batch."""
        from dataflow_core.kernels import seasonal

        total = seasonal.matmul(shared, self.shared) + self.intercept
        for feature, weights in zip(by_step, self.by_step, strict=True):
            total += feature * weights
        return total


def fit_regression(
    shared: Floats,
    by_step: list[Floats],
    targets: Floats,
    penalty: float,
    weights: Floats | None = None,
) -> Regression:
    """Fit each step's column of `targets`, in which NaN marks what is not known."""
    n = len(shared)
    x = np.column_stack([shared, np.ones(n)]).astype(np.float32)
    z = np.empty((targets.shape[1], len(by_step), n), np.float32)
    for number, feature in enumerate(by_step):
        z[:, number] = feature.T
    known = ~np.isnan(targets.T)
    y = np.where(known, targets.T, 0).astype(np.float32)
    w = (
        np.ones(n, np.float32)
        if weights is None
        else np.sqrt(weights / weights.mean()).astype(np.float32)
    )
    x *= w[:, None]
    z *= w
    y *= w
    inverse = np.linalg.inv((x.T @ x).astype(float) + penalty * np.eye(x.shape[1]))
    cross = (z.reshape(-1, n) @ x).reshape(*z.shape[:2], -1).astype(float)
    reduced = cross @ inverse
    own = (
        (z @ z.transpose(0, 2, 1))
        + penalty * np.eye(z.shape[1])
        - reduced @ cross.transpose(0, 2, 1)
    )
    own_inverse = np.linalg.inv(own)
    goal, dual = y, np.zeros_like(y)
    threshold = None
    for _ in range(10):
        xg = (goal @ x).astype(float)[:, :, None]
        gamma = own_inverse @ (z @ goal[:, :, None] - reduced @ xg)
        beta = (xg[:, :, 0] @ inverse) - (gamma * reduced).sum(axis=1)
        fitted = (
            beta.astype(np.float32) @ x.T + (gamma.transpose(0, 2, 1).astype(np.float32) @ z)[:, 0]
        )
        error = y - fitted
        if threshold is None:
            size = (abs(error) * known).sum(axis=1, keepdims=True) / np.maximum(
                known.sum(axis=1, keepdims=True), 1
            )
            threshold = (size * known * w).astype(np.float32)
        new = np.clip(error + dual, -threshold, threshold)
        goal = fitted + 2 * new - dual
        dual = new
    return Regression(beta[:, :-1].T.copy(), gamma[:, :, 0].T.copy(), beta[:, -1].copy())
