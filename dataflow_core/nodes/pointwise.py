"""Nodes that apply a function to each value on its own."""

from __future__ import annotations

import numbers

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import ForecastEffect
from dataflow_core.kernels import formula
from dataflow_core.kernels.formula import Series
from dataflow_core.nodes.fieldwise import Fieldwise


class Log(Fieldwise):
    """Take the natural logarithm of each value.

    It is -inf for 0, and NaN for a negative or missing value.
    """

    def _formula(self, *series: Series) -> Series:
        return formula.log(*series)


class Clip(Fieldwise):
    """Limit each value to the range from `lower` to `upper`.

    A missing value stays NaN.
    """

    def __init__(self, lower: float | None = None, upper: float | None = None) -> None:
        self.lower, self.upper = lower, upper
        self._bounds = -np.inf if lower is None else lower, np.inf if upper is None else upper
        numeric = all(isinstance(bound, numbers.Real) for bound in self._bounds)
        if not numeric or not self._bounds[0] <= self._bounds[1]:
            raise DataFlowError(
                f"Clip's bounds are {lower!r} and {upper!r}: give numbers, in order."
            )

    def _effect_on_forecasts(self) -> ForecastEffect:
        return "keeps"

    def _gives_integers(self) -> bool:
        return True

    def _formula(self, *series: Series) -> Series:
        (x,) = series
        lower, upper = self._bounds
        return formula.if_less(x, lower, lower, formula.if_less(upper, x, upper, x))
