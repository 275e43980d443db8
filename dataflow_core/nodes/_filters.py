"""Weighted averages of the past."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence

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


class EwVolatility(_Decaying):
    """The root of the `Ewma` of squares, for returns whose mean is taken as 0. NaN as `Ewma`."""

    def _field(self, x: Floats) -> Floats:
        return tidy(np.sqrt(self._average(x * x)))


class VolatilityAdjusted(_Decaying):
    """A return over the `EwVolatility` of the bar before. NaN if either is, or if that is 0."""

    def __init__(self, alpha: float, tolerance: float = 1e-6, min_periods: int = 1) -> None:
        super().__init__(alpha, tolerance, min_periods)
        self.window += 1

    def _field(self, x: Floats) -> Floats:
        volatility = np.sqrt(self._average(x[:, :-1] * x[:, :-1]))
        return tidy(np.where(volatility > 0, x[:, self._horizon :] / volatility, np.nan))


class Fir(Fieldwise):
    """The sum of `taps[age] * value`; `taps[0]` weighs the current bar. NaN if any is missing."""

    def __init__(self, taps: Sequence[float]) -> None:
        try:
            self._taps = np.array(taps, np.float64)
        except (TypeError, ValueError):
            self._taps = np.zeros(0)
        if self._taps.ndim != 1 or not len(self._taps) or not np.isfinite(self._taps).all():
            raise DataFlowError(f"Fir's taps are {taps!r}, but must be a list of numbers.")
        self.taps, self.window = self._taps.tolist(), len(self._taps)

    def _field(self, x: Floats) -> Floats:
        from dataflow_core.kernels import rolling

        return rolling.convolve(x, self._taps)
