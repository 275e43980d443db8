"""Nodes for arithmetic between two streams, or between a stream and a number."""

from __future__ import annotations

import numbers
import operator
from typing import Any, ClassVar

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import ForecastEffect, Ports
from dataflow_core.kernels.formula import Series
from dataflow_core.nodes.fieldwise import Pairwise


class _Arithmetic(Pairwise):
    """The base of nodes that apply `_operation` to `x` and either a second input or `value`."""

    _operation: ClassVar[Any]

    def __init__(self, value: float | None = None) -> None:
        if value is not None and not isinstance(value, numbers.Real):
            raise DataFlowError(f"{self._title} takes a number or nothing, not {value!r}.")
        self.value = value

    def _ports(self) -> Ports:
        return self._inputs if self.value is None else Ports(("x",), 1)

    def _effect_on_forecasts(self) -> ForecastEffect:
        # Two forecasts are added to average them. Any other operation on two makes something else.
        return "adjusts" if self.value is not None or self._operation is operator.add else "ends"

    def _gives_integers(self) -> bool:
        return self.value is None or isinstance(self.value, numbers.Integral)

    def _formula(self, *series: Series) -> Series:
        other = series[1] if self.value is None else self.value
        result: Series = self._operation(series[0], other)
        return result


class Add(_Arithmetic):
    """Add two streams, `x + y`, or a stream and a number, `x + value`.

    The result is NaN where either is missing. `y` has the same fields as `x`, or one field that
    serves for all.
    """

    _operation = operator.add


class Subtract(_Arithmetic):
    """Subtract from a stream another stream, `x - y`, or a number, `x - value`.

    The result is NaN where either is missing. `y` has the same fields as `x`, or one field that
    serves for all.
    """

    _operation = operator.sub


class Multiply(_Arithmetic):
    """Multiply a stream by another stream, `x * y`, or by a number, `x * value`.

    The result is NaN where either is missing. `y` has the same fields as `x`, or one field that
    serves for all.
    """

    _operation = operator.mul
    _is_product = True


class Divide(_Arithmetic):
    """Divide a stream by another stream, `x / y`, or by a number, `x / value`.

    The result is NaN where either is missing and for 0 / 0; 1 / 0 is infinite. `y` has the same
    fields as `x`, or one field that serves for all.
    """

    _operation = operator.truediv

    def _gives_integers(self) -> bool:
        return False
