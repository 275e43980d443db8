"""Nodes that take weighted averages of past values: exponential and FIR filters."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.kernels import formula, sliding
from dataflow_core.kernels.formula import Series
from dataflow_core.nodes.fieldwise import Fieldwise
from dataflow_core.nodes.rolling import resolve_min_periods


class _Decaying(Fieldwise):
    """The base of exponentially weighted nodes, whose window ends at the weight `tolerance`."""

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
        resolve_min_periods(self._horizon, min_periods, self._title)

    def _average(self, x: Series) -> Series:
        """Return the exponentially weighted mean of the values present, as a formula."""
        decay, window = 1.0 - self.alpha, self._horizon
        weights = sliding.decayed_sum(formula.if_present(x, 1, 0), window, decay)
        average = sliding.decayed_sum(formula.if_present(x, x, 0), window, decay) / weights
        needed = resolve_min_periods(window, self.min_periods, self._title)
        if needed == 1:
            return average
        return sliding.where_enough(average, sliding.count(x, window), needed)


class Ewma(_Decaying):
    """Compute the exponentially weighted moving average, with weights `(1 - alpha) ** age`.

    The weights are normalised over the values present, and the window ends where the weight falls
    to `tolerance`. A missing value gets no weight, and the result is NaN only if the window holds
    fewer than `min_periods` values.

    >>> Ewma(alpha=0.1, tolerance=1e-6).window
    132
    """

    def _formula(self, *series: Series) -> Series:
        return self._average(*series)


class EwVolatility(_Decaying):
    """Compute the exponentially weighted volatility of returns, whose mean is taken as 0.

    It is the square root of the `Ewma` of the squares, and is NaN where that is.
    """

    def _formula(self, *series: Series) -> Series:
        return formula.sqrt(self._average(series[0] * series[0]))


class VolatilityAdjusted(_Decaying):
    """Divide each return by the `EwVolatility` of the bar before.

    The result is NaN where either is missing, or where the volatility is 0.
    """

    def __init__(self, alpha: float, tolerance: float = 1e-6, min_periods: int = 1) -> None:
        super().__init__(alpha, tolerance, min_periods)
        self.window += 1

    def _formula(self, *series: Series) -> Series:
        volatility = formula.sqrt(self._average(series[0] * series[0])).lag(1)
        return formula.if_less(0, volatility, series[0] / volatility, math.nan)


class Fir(Fieldwise):
    """Apply a finite impulse response filter: the sum of `taps[age] * value`.

    `taps[0]` weighs the current bar. The result is NaN if any value in the window is missing.
    """

    def __init__(self, taps: Sequence[float]) -> None:
        try:
            weights = np.array(taps, np.float64)
        except (TypeError, ValueError):
            weights = np.zeros(0)
        if weights.ndim != 1 or not len(weights) or not np.isfinite(weights).all():
            raise DataFlowError(f"Fir's taps are {taps!r}, but must be a list of numbers.")
        self.taps, self.window = weights.tolist(), len(weights)

    def _addends(self) -> float:
        return max(sum(map(abs, self.taps)), 1)

    def _gives_integers(self) -> bool:
        return all(tap % 1 == 0 for tap in self.taps)

    def _formula(self, *series: Series) -> Series:
        total = formula.constant(0)
        for age, tap in enumerate(self.taps):
            total = formula.scale_add(series[0].lag(age), tap, total)
        return total
