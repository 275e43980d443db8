"""Weighted averages of the past."""

from __future__ import annotations

import math
import numbers

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.values import Floats
from dataflow_core.nodes._fieldwise import Fieldwise, tidy
from dataflow_core.nodes._rolling import values_needed


class _Decaying(Fieldwise):
    alpha: float
    min_periods: int
    _horizon: int

    def __init__(self, alpha: float, tolerance: float = 1e-6, min_periods: int = 1) -> None:
        if not isinstance(alpha, numbers.Real) or not 0 < alpha <= 1:
            raise DataFlowError(f"{self._title}'s alpha is {alpha!r}, but must be in (0, 1].")
        if not isinstance(tolerance, numbers.Real) or not 0 < tolerance < 1:
            raise DataFlowError(
                f"{self._title}'s tolerance is {tolerance!r}; it must be in (0, 1)."
            )
        self.alpha, self.tolerance, self.min_periods = alpha, tolerance, min_periods
        self._horizon = 1 if alpha == 1 else math.ceil(math.log(tolerance) / math.log1p(-alpha))
        self.window = self._horizon
        values_needed(self._horizon, min_periods, self._title)

    def _average(self, x: Floats) -> Floats:
        from dataflow_core.kernels import rolling

        decay = 1.0 - self.alpha
        weights = rolling.decayed_sum(np.where(np.isnan(x), 0.0, 1.0), self._horizon, decay)
        average = rolling.decayed_sum(x, self._horizon, decay) / weights
        np.copyto(average, np.nan, where=rolling.count(x, self._horizon) < self.min_periods)
        return tidy(average)


class Ewma(_Decaying):
    """The mean with weights `(1 - alpha) ** age`, normalised over the values present.

    The window ends where the weight falls to `tolerance`. A missing value gets no weight, and
    the result is NaN only if the window holds fewer than `min_periods` values.

    >>> Ewma(alpha=0.1, tolerance=1e-6).window
    132
    """

    def _field(self, x: Floats) -> Floats:
        return self._average(x)
