"""Statistics of the last `window` bars, the current one included."""

from __future__ import annotations

import numbers

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.node import whole_number
from dataflow_core.graph.values import Floats
from dataflow_core.nodes._arithmetic import Pairwise
from dataflow_core.nodes._fieldwise import Fieldwise, tidy


def values_needed(window: int, min_periods: int | None, title: str) -> int:
    needed = window if min_periods is None else whole_number(min_periods, f"{title}'s min_periods")
    if needed > window:
        raise DataFlowError(f"{title}'s min_periods is {needed}, more than its window of {window}.")
    return needed


class _Rolling(Fieldwise):
    _least_window = 1

    def __init__(self, window: int, min_periods: int | None = None) -> None:
        self.window = whole_number(window, f"{self._title}'s window", self._least_window)
        self.min_periods = min_periods
        self._needed = values_needed(self.window, min_periods, self._title)

    def _count(self, x: Floats) -> Floats:
        from dataflow_core.kernels import rolling

        return rolling.count(x, self.window)

    def _where_enough(self, result: Floats, count: Floats) -> Floats:
        np.copyto(result, np.nan, where=count < self._needed)
        return result

    def _sum(self, x: Floats) -> Floats:
        from dataflow_core.kernels import rolling

        return rolling.decayed_sum(x, self.window, 1.0)

    def _mean(self, x: Floats) -> Floats:
        count = self._count(x)
        return self._where_enough(self._sum(x) / count, count)

    def _variance(self, x: Floats) -> Floats:
        from dataflow_core.kernels import moments

        return moments.covariance(x, x, self.window, self._needed)

    def _extreme(self, x: Floats, sign: float) -> Floats:
        from dataflow_core.kernels import rolling

        return self._where_enough(rolling.extreme(x, self.window, sign), self._count(x))


class RollingSum(_Rolling):
    """The sum. NaN unless the window is full, or holds `min_periods` values."""

    def _field(self, x: Floats) -> Floats:
        return self._where_enough(self._sum(x), self._count(x))


class RollingMean(_Rolling):
    """The mean. NaN unless the window is full, or holds `min_periods` values."""

    def _field(self, x: Floats) -> Floats:
        return self._mean(x)


class RollingStd(_Rolling):
    """The sample deviation. NaN unless the window is full, or holds `min_periods` values and 2."""

    _least_window = 2

    def _field(self, x: Floats) -> Floats:
        return tidy(np.sqrt(self._variance(x)))


class RollingMin(_Rolling):
    """The least value. NaN unless the window is full, or holds `min_periods` values."""

    def _field(self, x: Floats) -> Floats:
        return self._extreme(x, -1.0)


class RollingMax(_Rolling):
    """The greatest value. NaN unless the window is full, or holds `min_periods` values."""

    def _field(self, x: Floats) -> Floats:
        return self._extreme(x, 1.0)


class RollingVar(_Rolling):
    """The sample variance. NaN unless the window is full, or holds `min_periods` values and 2."""

    _least_window = 2

    def _field(self, x: Floats) -> Floats:
        return self._variance(x)


class RollingZScore(_Rolling):
    """The value less the window's mean, over its sample deviation.

    NaN where the value is missing, where the deviation is 0, and where `RollingStd` is NaN.
    """

    _least_window = 2

    def _field(self, x: Floats) -> Floats:
        deviation = np.sqrt(self._variance(x))
        score = (x[:, self.window - 1 :] - self._mean(x)) / deviation
        return tidy(np.where(deviation > 0, score, np.nan))


class RollingQuantile(_Rolling):
    """The quantile `q`, linear between values. NaN unless full, or with `min_periods` values."""

    def __init__(self, window: int, q: float, min_periods: int | None = None) -> None:
        super().__init__(window, min_periods)
        if not isinstance(q, numbers.Real) or not 0 <= q <= 1:
            raise DataFlowError(f"RollingQuantile's q is {q!r}, but must be from 0 to 1.")
        self.q: float = q

    def _field(self, x: Floats) -> Floats:
        from dataflow_core.kernels import order

        return order.rolling_quantile(x, self.window, self._needed, float(self.q))


class RollingMedian(RollingQuantile):
    """The median. NaN unless the window is full, or holds `min_periods` values."""

    def __init__(self, window: int, min_periods: int | None = None) -> None:
        super().__init__(window, 0.5, min_periods)


class RollingCov(Pairwise):
    """The sample covariance of `x` and `y`, over the bars that have both.

    NaN unless all the window's bars do, or `min_periods` and 2. `y` may have one field for all.
    """

    def __init__(self, window: int, min_periods: int | None = None) -> None:
        self.window = whole_number(window, f"{self._title}'s window", 2)
        self.min_periods = min_periods
        self._needed = values_needed(self.window, min_periods, self._title)

    def _pair(self, x: Floats, y: Floats) -> Floats:
        from dataflow_core.kernels import moments

        return moments.covariance(x, y, self.window, self._needed)


class RollingCorr(RollingCov):
    """The correlation of `x` and `y`. NaN where `RollingCov` is, or where either is constant."""

    def _pair(self, x: Floats, y: Floats) -> Floats:
        covariance = super()._pair
        x, y = np.where(np.isnan(y), np.nan, x), np.where(np.isnan(x), np.nan, y)
        ratio = covariance(x, y) / (np.sqrt(covariance(x, x)) * np.sqrt(covariance(y, y)))
        return tidy(np.where(abs(ratio) > 1, np.sign(ratio), ratio))
