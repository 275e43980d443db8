"""Nodes that compute statistics of the last `window` bars, the current one included."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence

from dataflow_core.errors import DataFlowError, require_whole_number
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.node import Traced
from dataflow_core.kernels import formula, sliding
from dataflow_core.kernels.formula import Series
from dataflow_core.nodes.fieldwise import Fieldwise, Pairwise


def resolve_min_periods(window: int, min_periods: int | None, title: str) -> int:
    """Return how many values a window needs: `min_periods`, or all if that is None.

    Raise if it is invalid. `title` names the node in the error.
    """
    needed = (
        window
        if min_periods is None
        else require_whole_number(min_periods, f"{title}'s min_periods")
    )
    if needed > window:
        raise DataFlowError(f"{title}'s min_periods is {needed}, more than its window of {window}.")
    return needed


class _Rolling(Fieldwise):
    """The base of rolling statistics. `_needed` is the number of values that a result needs."""

    _min_window = 1

    def __init__(self, window: int, min_periods: int | None = None) -> None:
        self.window = require_whole_number(window, f"{self._title}'s window", self._min_window)
        self.min_periods = min_periods
        self._needed = resolve_min_periods(self.window, min_periods, self._title)


class RollingSum(_Rolling):
    """Compute the sum of the last `window` bars.

    The result is NaN if a value in the window is missing or, with `min_periods`, if fewer than that
    many are present.
    """

    def _addends(self) -> float:
        return self.window

    def _gives_integers(self) -> bool:
        return True

    def _formula(self, *series: Series) -> Series:
        return sliding.rolling_sum(series[0], self.window, self._needed)


class RollingMean(_Rolling):
    """Compute the mean of the last `window` bars.

    The result is NaN if a value in the window is missing or, with `min_periods`, if fewer than that
    many are present.
    """

    def _addends(self) -> float:
        return self.window

    def _formula(self, *series: Series) -> Series:
        return sliding.mean(series[0], self.window, self._needed)


class RollingStd(_Rolling):
    """Compute the sample standard deviation of the last `window` bars.

    The result is NaN if a value in the window is missing or, with `min_periods`, if fewer than that
    many are present. It always needs two values.
    """

    _min_window = 2

    def _formula(self, *series: Series) -> Series:
        return formula.sqrt(sliding.variance(series[0], self.window, self._needed))


class RollingMin(_Rolling):
    """Compute the minimum of the last `window` bars.

    The result is NaN if a value in the window is missing or, with `min_periods`, if fewer than that
    many are present.
    """

    def _gives_integers(self) -> bool:
        return True

    def _formula(self, *series: Series) -> Series:
        return sliding.extreme(series[0], self.window, self._needed, greatest=False)


class RollingMax(_Rolling):
    """Compute the maximum of the last `window` bars.

    The result is NaN if a value in the window is missing or, with `min_periods`, if fewer than that
    many are present.
    """

    def _gives_integers(self) -> bool:
        return True

    def _formula(self, *series: Series) -> Series:
        return sliding.extreme(series[0], self.window, self._needed, greatest=True)


class RollingVar(_Rolling):
    """Compute the sample variance of the last `window` bars.

    The result is NaN if a value in the window is missing or, with `min_periods`, if fewer than that
    many are present. It always needs two values.
    """

    _min_window = 2

    def _formula(self, *series: Series) -> Series:
        return sliding.variance(series[0], self.window, self._needed)


class RollingZScore(_Rolling):
    """Standardise each value by the mean and standard deviation of the last `window` bars.

    The result is the value less the mean, divided by `RollingStd`. It is NaN where the value is
    missing, and where `RollingStd` is 0 or NaN.
    """

    _min_window = 2

    def _addends(self) -> float:
        return self.window

    def _formula(self, *series: Series) -> Series:
        deviation = formula.sqrt(sliding.variance(series[0], self.window, self._needed))
        score = (series[0] - sliding.mean(series[0], self.window, self._needed)) / deviation
        return formula.if_less(0, deviation, score, math.nan)


class RollingQuantile(_Rolling):
    """Compute the quantile `q` of the last `window` bars, interpolated linearly between values.

    The result is NaN if a value in the window is missing or, with `min_periods`, if fewer than that
    many are present.
    """

    def __init__(self, window: int, q: float, min_periods: int | None = None) -> None:
        super().__init__(window, min_periods)
        if not isinstance(q, numbers.Real) or not 0 <= q <= 1:
            raise DataFlowError(f"RollingQuantile's q is {q!r}, but must be from 0 to 1.")
        self.q: float = q

    def _apply(self, call: Call) -> Block:
        from dataflow_core.kernels.order_statistics import rolling_quantile

        (x,) = call.inputs
        fields = {
            name: rolling_quantile(x.floats(name), self.window, self._needed, float(self.q))
            for name in x.fields
        }
        return x.with_fields(fields, call.span)

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        """Return None, since a quantile needs sorting, which no formula can do."""
        return None


class RollingMedian(RollingQuantile):
    """Compute the median of the last `window` bars.

    The result is NaN if a value in the window is missing or, with `min_periods`, if fewer than that
    many are present.
    """

    def __init__(self, window: int, min_periods: int | None = None) -> None:
        super().__init__(window, 0.5, min_periods)


class RollingCov(_Rolling, Pairwise):
    """Compute the sample covariance of `x` and `y` over the last `window` bars.

    Only bars that have both values count. The result is NaN unless all the window's bars do or,
    with `min_periods`, that many and at least two. `y` has the same fields as `x`, or one field
    that serves for all.
    """

    _min_window = 2

    def _formula(self, *series: Series) -> Series:
        return sliding.covariance(series[0], series[1], self.window, self._needed)


class RollingCorr(RollingCov):
    """Compute the correlation of `x` and `y` over the last `window` bars.

    The result is NaN where `RollingCov` is, or where either input is constant.
    """

    def _formula(self, *series: Series) -> Series:
        x = sliding.where_present(series[0], series[1])
        y = sliding.where_present(series[1], series[0])
        x_deviation = formula.sqrt(sliding.covariance(x, x, self.window, self._needed))
        y_deviation = formula.sqrt(sliding.covariance(y, y, self.window, self._needed))
        ratio = super()._formula(*series) / (x_deviation * y_deviation)
        # Rounding can take the ratio just beyond -1 or 1.
        return formula.if_less(ratio, -1, -1, formula.if_less(1, ratio, 1, ratio))
