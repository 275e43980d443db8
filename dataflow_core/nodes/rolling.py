"""Statistics of the last `window` bars, the current one included."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence

from dataflow_core.errors import DataFlowError, whole_number
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.node import Traced
from dataflow_core.kernels import formula, sliding
from dataflow_core.kernels.formula import Series
from dataflow_core.nodes.fieldwise import Fieldwise, Pairwise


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


class RollingSum(_Rolling):
    """The sum. NaN unless the window is full, or holds `min_periods` values."""

    def _formula(self, *series: Series) -> Series:
        return sliding.rolling_sum(series[0], self.window, self._needed)


class RollingMean(_Rolling):
    """The mean. NaN unless the window is full, or holds `min_periods` values."""

    def _formula(self, *series: Series) -> Series:
        return sliding.mean(series[0], self.window, self._needed)


class RollingStd(_Rolling):
    """The sample deviation. NaN unless the window is full, or holds `min_periods` values and 2."""

    _least_window = 2

    def _formula(self, *series: Series) -> Series:
        return formula.sqrt(sliding.variance(series[0], self.window, self._needed))


class RollingMin(_Rolling):
    """The least value. NaN unless the window is full, or holds `min_periods` values."""

    def _formula(self, *series: Series) -> Series:
        return sliding.extreme(series[0], self.window, self._needed, greatest=False)


class RollingMax(_Rolling):
    """The greatest value. NaN unless the window is full, or holds `min_periods` values."""

    def _formula(self, *series: Series) -> Series:
        return sliding.extreme(series[0], self.window, self._needed, greatest=True)


class RollingVar(_Rolling):
    """The sample variance. NaN unless the window is full, or holds `min_periods` values and 2."""

    _least_window = 2

    def _formula(self, *series: Series) -> Series:
        return sliding.variance(series[0], self.window, self._needed)


class RollingZScore(_Rolling):
    """The value less the window's mean, over its sample deviation.

    NaN where the value is missing, where the deviation is 0, and where `RollingStd` is NaN.
    """

    _least_window = 2

    def _formula(self, *series: Series) -> Series:
        deviation = formula.sqrt(sliding.variance(series[0], self.window, self._needed))
        score = (series[0] - sliding.mean(series[0], self.window, self._needed)) / deviation
        return formula.if_less(0, deviation, score, math.nan)


class RollingQuantile(_Rolling):
    """The quantile `q`, linear between values. NaN unless full, or with `min_periods` values."""

    def __init__(self, window: int, q: float, min_periods: int | None = None) -> None:
        super().__init__(window, min_periods)
        if not isinstance(q, numbers.Real) or not 0 <= q <= 1:
            raise DataFlowError(f"RollingQuantile's q is {q!r}, but must be from 0 to 1.")
        self.q: float = q

    def _apply(self, call: Call) -> Block:
        from dataflow_core.kernels.order_statistics import rolling_quantile

        (x,), settings = call.inputs, (self.window, self._needed, float(self.q))
        return x.with_fields(
            {f: rolling_quantile(x.floats(f), *settings) for f in x.fields}, call.span
        )

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        return None


class RollingMedian(RollingQuantile):
    """The median. NaN unless the window is full, or holds `min_periods` values."""

    def __init__(self, window: int, min_periods: int | None = None) -> None:
        super().__init__(window, 0.5, min_periods)


class RollingCov(_Rolling, Pairwise):
    """The sample covariance of `x` and `y`, over the bars that have both.

    NaN unless all the window's bars do, or `min_periods` and 2. `y` may have one field for all.
    """

    _least_window = 2

    def _formula(self, *series: Series) -> Series:
        return sliding.covariance(series[0], series[1], self.window, self._needed)


class RollingCorr(RollingCov):
    """The correlation of `x` and `y`. NaN where `RollingCov` is, or where either is constant."""

    def _formula(self, *series: Series) -> Series:
        x, y = sliding.where_present(*series), sliding.where_present(*series[::-1])
        a, b = (formula.sqrt(sliding.covariance(z, z, self.window, self._needed)) for z in (x, y))
        ratio = super()._formula(*series) / (a * b)
        return formula.if_less(ratio, -1, -1, formula.if_less(1, ratio, 1, ratio))
