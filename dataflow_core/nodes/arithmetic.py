"""Arithmetic between two streams, or a stream and a number."""

from __future__ import annotations

import numbers
import operator
from typing import Any, ClassVar

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Ports
from dataflow_core.kernels.formula import Series
from dataflow_core.nodes.fieldwise import Pairwise


class _Arithmetic(Pairwise):
    _operation: ClassVar[Any]

    def __init__(self, value: float | None = None) -> None:
        if value is not None and not isinstance(value, numbers.Real):
            raise DataFlowError(f"{self._title} takes a number or nothing, not {value!r}.")
        self.value = value

    def _ports(self) -> Ports:
        return self._inputs if self.value is None else Ports(("x",), 1)

    def _formula(self, *series: Series) -> Series:
        other = series[1] if self.value is None else float(self.value)
        result: Series = type(self)._operation(series[0], other)
        return result


class Add(_Arithmetic):
    """`x + y`, or `x + value`. NaN where either is missing. `y` may have one field for all."""

    _operation = operator.add


class Subtract(_Arithmetic):
    """`x - y`, or `x - value`. NaN where either is missing. `y` may have one field for all."""

    _operation = operator.sub


class Multiply(_Arithmetic):
    """`x * y`, or `x * value`. NaN where either is missing. `y` may have one field for all."""

    _operation = operator.mul


class Divide(_Arithmetic):
    """`x / y`, or `x / value`. NaN where either is missing and for 0 / 0; 1 / 0 is infinite."""

    _operation = operator.truediv
