"""Compute a formula on Python's own numbers, for integers that a float would round.

It is many times slower than `interpreter.py`, whose operations it repeats, so only the bars that
need it come here. The arrays hold objects, and a missing value is a NaN.
"""

from __future__ import annotations

import decimal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dataflow_core.kernels import formula
from dataflow_core.kernels.formula import Constant, Series, Term, collect_terms

Objects: TypeAlias = NDArray[np.object_]

# A product of two 64-bit integers has 38 digits. Without traps, 1 / 0 and 0 / 0 are as in floats.
_CONTEXT = decimal.Context(prec=60, rounding=decimal.ROUND_HALF_EVEN, traps=[])


def _merge_variance(k: Sequence[Any], *pieces: Objects) -> tuple[Objects, Objects]:
    older_first, older_mean, older_squares, first, mean, squares = pieces
    gap = (first - older_first) + (mean - older_mean)
    return older_mean + gap * k[0], older_squares + squares + gap * gap * k[1]


# Each takes a term's constants and then its operands.
_OPERATIONS: dict[int, Callable[..., Any]] = {
    formula.ADD: lambda _, a, b: a + b,
    formula.SUBTRACT: lambda _, a, b: a - b,
    formula.MULTIPLY: lambda _, a, b: a * b,
    formula.DIVIDE: lambda _, a, b: a / b,
    formula.SQRT: lambda _, a: np.sqrt(a),
    formula.LOG: lambda _, a: np.frompyfunc(Decimal.ln, 1, 1)(a),
    formula.SCALE_ADD: lambda k, a, b: a * k[0] + b,
    formula.MULTIPLY_ADD: lambda _, a, b, c: a * b + c,
    formula.IF_LESS: lambda _, a, b, then, otherwise: np.where(a < b, then, otherwise),
    formula.IF_PRESENT: lambda _, a, then, otherwise: np.where(a == a, then, otherwise),
    formula.MERGE_VARIANCE: _merge_variance,
    formula.NEWER_SHARE: lambda _, a, b: b / np.maximum(a + b, 1),
    formula.MEAN_GAP: lambda _, a, b, c, d, e: np.where(a > 0, (d - b) + (e - c), 0),
    formula.MERGE_PRODUCTS: lambda _, a, b, c, d, e, f: a + b + c * d * (e * f),
}


@contextmanager
def high_precision() -> Iterator[None]:
    """Make this thread compute decimals to 60 digits, and treat NaN and infinity as floats do."""
    with decimal.localcontext(_CONTEXT), np.errstate(all="ignore"):
        yield


def to_decimals(numbers: Objects) -> Objects:
    """Return Python's integers and floats as decimals of the same values."""
    return np.asarray(np.frompyfunc(Decimal, 1, 1)(numbers))


def evaluate(result: Series, sources: Sequence[Objects], is_whole: bool) -> Objects:
    """Compute a formula along one entity's bars. The result leaves out the warm-up.

    Args:
        sources: The values of `source(0)`, `source(1)`..., as Python's integers and floats.
        is_whole: The formula only adds, multiplies and compares integers, so it is computed in
            integers. Any other is computed in decimals.
    """
    length = len(sources[0])
    convert = _as_integer if is_whole else _as_decimal
    computed: dict[Term, Sequence[Objects]] = {}

    def read(x: Series, warm_up: int) -> Objects:
        return computed[x.term][x.result][warm_up - x.history :][: length - warm_up]

    with high_precision():
        for term in collect_terms([result]):
            constants = [convert(constant) for constant in term.constants]
            if term.operation == formula.SOURCE:
                source = sources[int(constants[0])]
                values = source if is_whole else to_decimals(source)
            elif term.operation == formula.CONSTANT:
                values = np.full(length, constants[0], object)
            else:
                operands = [read(x, term.history) for x in term.operands]
                values = _OPERATIONS[term.operation](constants, *operands)
            computed[term] = values if isinstance(values, tuple) else (values,)
    return read(result, result.history)


def _as_integer(constant: Constant) -> Constant:
    """Return a whole number as an int, and any other, such as a NaN, as it is."""
    return int(constant) if constant % 1 == 0 else constant


def _as_decimal(constant: Constant) -> Decimal:
    if isinstance(constant, Fraction):
        return Decimal(constant.numerator) / constant.denominator
    return Decimal(constant)
