"""Formulas: arithmetic on lagged series that is recorded now and computed later.

A node states its arithmetic once, as a formula. A tile runs it along time and a tick runs it
across entities, with the same instructions, so the two cannot drift apart.

>>> x = source(0)
>>> (x - x.lag(3)).history
3
"""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction
from typing import TypeAlias

# The operations. `interpreter.py` and `exact.py` compute them; those from MERGE_VARIANCE to
# MERGE_PRODUCTS are the steps of `sliding.variance` and `sliding.covariance`.
(
    SOURCE,
    CONSTANT,
    ADD,
    SUBTRACT,
    MULTIPLY,
    DIVIDE,
    SQRT,
    LOG,
    SCALE_ADD,
    MULTIPLY_ADD,
    IF_LESS,
    IF_PRESENT,
    MERGE_VARIANCE,
    NEWER_SHARE,
    MEAN_GAP,
    MERGE_PRODUCTS,
    SUM_ACROSS,
) = range(17)

_serial = itertools.count()

# A program rounds it to a float, while `exact.py` takes it as it is.
Constant: TypeAlias = float | Fraction


@dataclass(frozen=True, eq=False)
class Term:
    """One operation of a formula, with its operands. It becomes one instruction of a program.

    Attributes:
        constants: Up to two numbers that the operation takes besides its operands.
        history: How many earlier bars of the sources it needs.
        serial: Its place in the order of creation, in which operands come before their readers.
    """

    operation: int
    operands: tuple[Series, ...]
    constants: tuple[Constant, ...]
    history: int
    serial: int = field(default_factory=lambda: next(_serial))


@dataclass(frozen=True)
class Series:
    """A value at every bar: a result of `term`, lagged by `bars_ago`. `+ - * /` combine series.

    Attributes:
        result: Which of the term's results it is. Only MERGE_VARIANCE has a second.
    """

    term: Term
    result: int = 0
    bars_ago: int = 0

    @property
    def history(self) -> int:
        """How many earlier bars of the sources it needs, its own lag included."""
        return self.term.history + self.bars_ago

    def lag(self, bars: int) -> Series:
        """Return the series as it was `bars` bars earlier. This adds no instruction."""
        if self.term.operation == CONSTANT:
            return self
        return Series(self.term, self.result, self.bars_ago + bars)

    def __add__(self, other: Operand) -> Series:
        return term(ADD, self, other)

    def __sub__(self, other: Operand) -> Series:
        return term(SUBTRACT, self, other)

    def __mul__(self, other: Operand) -> Series:
        return term(MULTIPLY, self, other)

    def __truediv__(self, other: Operand) -> Series:
        return term(DIVIDE, self, other)


Operand: TypeAlias = Series | float


def term(operation: int, *operands: Operand, constants: tuple[Constant, ...] = ()) -> Series:
    """Return the first result of a new term. An operand that is a number becomes a constant."""
    series = tuple(x if isinstance(x, Series) else constant(x) for x in operands)
    return Series(Term(operation, series, constants, max((x.history for x in series), default=0)))


def source(number: int) -> Series:
    """Return the series that stands for the program's input with this number."""
    return term(SOURCE, constants=(number,))


def constant(value: float) -> Series:
    """Return a series that has the same value at every bar."""
    number = int(value) if isinstance(value, numbers.Integral) else float(value)
    return term(CONSTANT, constants=(number,))


def sqrt(x: Series) -> Series:
    """Return the square root, which is NaN for a negative value."""
    return term(SQRT, x)


def log(x: Series) -> Series:
    """Return the natural logarithm, as `logarithm.log` computes it."""
    return term(LOG, x)


def scale_add(x: Series, factor: float, y: Operand) -> Series:
    """Return `x * factor + y`, as one instruction."""
    return term(SCALE_ADD, x, y, constants=(float(factor),))


def if_less(a: Operand, b: Operand, then: Operand, otherwise: Operand) -> Series:
    """Return `then` where `a < b`, and `otherwise` elsewhere, as where either is NaN."""
    return term(IF_LESS, a, b, then, otherwise)


def if_present(x: Series, then: Operand, otherwise: Operand) -> Series:
    """Return `then` where `x` has a value, and `otherwise` where it is NaN."""
    return term(IF_PRESENT, x, then, otherwise)


def sum_across(x: Series) -> Series:
    """Return the sum over the entities that have a value. Only a `TickProgram` can compute it."""
    return term(SUM_ACROSS, x)


def collect_terms(results: Iterable[Series]) -> list[Term]:
    """Return every term that the results depend on, each after its operands."""
    found: set[Term] = set()
    pending = [series.term for series in results]
    while pending:
        current = pending.pop()
        if current not in found:
            found.add(current)
            pending += [operand.term for operand in current.operands]
    return sorted(found, key=lambda found_term: found_term.serial)
