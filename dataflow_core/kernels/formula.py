"""Arithmetic on lagged series, written down and not yet computed.

A node states its arithmetic once, as a formula. A tile runs it along time and a tick runs it
across entities, with the same instructions, so the two cannot drift apart.

>>> x = source(0)
>>> (x - x.lag(3)).history
3
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

# What each does is in `machine.apply`.
(
    SOURCE,
    CONSTANT,
    ADD,
    SUBTRACT,
    MULTIPLY,
    DIVIDE,
    ROOT,
    LOG,
    SCALE_ADD,
    MULTIPLY_ADD,
    IF_LESS,
    IF_PRESENT,
    MERGE,
    SHARE,
    GAP,
    PRODUCTS,
    SUM_ACROSS,
) = range(17)

_serial = itertools.count()


@dataclass(frozen=True, eq=False)
class Term:
    """One instruction. `history` is how many earlier bars of the sources it needs."""

    operation: int
    operands: tuple[Series, ...]
    constants: tuple[float, ...]
    history: int
    serial: int = field(default_factory=lambda: next(_serial))


@dataclass(frozen=True)
class Series:
    """One of a term's results, so many bars ago."""

    term: Term
    result: int = 0
    bars_ago: int = 0

    @property
    def history(self) -> int:
        return self.term.history + self.bars_ago

    def lag(self, bars: int) -> Series:
        return (
            self
            if self.term.operation == CONSTANT
            else Series(self.term, self.result, self.bars_ago + bars)
        )

    def __add__(self, other: Operand) -> Series:
        return term(ADD, self, other)

    def __sub__(self, other: Operand) -> Series:
        return term(SUBTRACT, self, other)

    def __mul__(self, other: Operand) -> Series:
        return term(MULTIPLY, self, other)

    def __truediv__(self, other: Operand) -> Series:
        return term(DIVIDE, self, other)


Operand: TypeAlias = Series | float


def term(operation: int, *operands: Operand, constants: tuple[float, ...] = ()) -> Series:
    series = tuple(x if isinstance(x, Series) else constant(x) for x in operands)
    return Series(Term(operation, series, constants, max((x.history for x in series), default=0)))


def source(number: int) -> Series:
    return term(SOURCE, constants=(number,))


def constant(value: float) -> Series:
    return term(CONSTANT, constants=(float(value),))


def root(x: Series) -> Series:
    return term(ROOT, x)


def log(x: Series) -> Series:
    return term(LOG, x)


def scale_add(x: Series, factor: float, y: Operand) -> Series:
    """`x * factor + y`."""
    return term(SCALE_ADD, x, y, constants=(float(factor),))


def if_less(a: Operand, b: Operand, then: Operand, otherwise: Operand) -> Series:
    return term(IF_LESS, a, b, then, otherwise)


def if_present(x: Series, then: Operand, otherwise: Operand) -> Series:
    return term(IF_PRESENT, x, then, otherwise)


def sum_across(x: Series) -> Series:
    """Over the entities that have a value. Only a tick can compute it."""
    return term(SUM_ACROSS, x)


def terms_behind(results: Iterable[Series]) -> list[Term]:
    """Operands first."""
    found: set[Term] = set()
    waiting = [series.term for series in results]
    while waiting:
        if (one := waiting.pop()) not in found:
            found.add(one)
            waiting += [operand.term for operand in one.operands]
    return sorted(found, key=lambda one: one.serial)
