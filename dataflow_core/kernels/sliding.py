"""Statistics of a sliding window, as formulas.

Pieces of 1, 2, 4... bars are built from pairs of the size below. A window is then the pieces
that its length's binary digits name, oldest first. That is O(log window) a bar, and unlike a
running sum it keeps no trace of a value that has left the window.

Where a window must be full, a missing value spreads as NaN by itself, and nothing is counted.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TypeAlias

from dataflow_core.kernels import formula
from dataflow_core.kernels.formula import Series, constant, if_less, if_present, scale_add, term

Piece: TypeAlias = tuple[Series, ...]
# From an older and a newer piece, and their numbers of bars, to the piece of both.
Merge: TypeAlias = Callable[[Piece, Piece, int, int], Piece]


def fold(piece: Piece, window: int, merge: Merge) -> Piece:
    size, covered, total = 1, 0, piece
    while True:
        if window & size:
            part = tuple(x.lag(window - covered - size) for x in piece)
            total = merge(total, part, covered, size) if covered else part
            covered += size
        if covered == window:
            return total
        piece = merge(tuple(x.lag(size) for x in piece), piece, size, size)
        size *= 2


def total(x: Series, window: int) -> Series:
    return fold((x,), window, lambda older, newer, *_: (older[0] + newer[0],))[0]


def count(x: Series, window: int) -> Series:
    return total(if_present(x, 1, 0), window)


def where_enough(result: Series, counted: Series, needed: int) -> Series:
    return if_less(counted, needed, math.nan, result)


def rolling_sum(x: Series, window: int, needed: int) -> Series:
    if needed == window:
        return total(x, window)
    return where_enough(total(if_present(x, x, 0), window), count(x, window), needed)


def mean(x: Series, window: int, needed: int) -> Series:
    if needed == window:
        return total(x, window) / window
    counted = count(x, window)
    return where_enough(total(if_present(x, x, 0), window) / counted, counted, needed)


def decayed_sum(x: Series, window: int, decay: float) -> Series:
    """The sum of `decay ** age * value`."""

    def merge(older: Piece, newer: Piece, _: int, size: int) -> Piece:
        # By squaring, since `pow` may round otherwise on another machine.
        factor = decay
        for _ in range(size.bit_length() - 1):
            factor *= factor
        return (scale_add(older[0], factor, newer[0]),)

    return fold((x,), window, merge)[0]


def extreme(x: Series, window: int, needed: int, greatest: bool) -> Series:
    def merge(older: Piece, newer: Piece, *_: int) -> Piece:
        a, b = (older[0], newer[0]) if greatest else (newer[0], older[0])
        return (if_less(a, b, newer[0], older[0]),)

    (found,) = fold((if_present(x, x, -math.inf if greatest else math.inf),), window, merge)
    return where_enough(found, count(x, window), needed)


def latest(x: Series, window: int) -> Series:
    return fold((x,), window, lambda old, new, *_: (if_present(new[0], new[0], old[0]),))[0]


def variance(x: Series, window: int, needed: int) -> Series:
    """A piece is its first value, its mean less that, and its sum of squared deviations.

    So a large level costs no digits: prices near 1e9 are as accurate as prices near 1.
    """
    if needed < window:
        return covariance(x, x, window, needed)

    def merge(older: Piece, newer: Piece, n: int, m: int) -> Piece:
        merged = term(formula.MERGE, *older, *newer, constants=(m / (n + m), n * m / (n + m)))
        return older[0], merged, Series(merged.term, 1)

    zero = constant(0)
    return fold((x, zero, zero), window, merge)[2] / (window - 1)


def covariance(x: Series, y: Series, window: int, needed: int) -> Series:
    """Over the bars that have both. A piece is as in `variance`, for each, after its count."""

    def merge(older: Piece, newer: Piece, *_: int) -> Piece:
        share, parts, gaps = term(formula.SHARE, older[0], newer[0]), [], []
        for at in range(2, len(older), 2):
            first = if_present(older[at], older[at], newer[at])
            gaps.append(term(formula.GAP, newer[0], first, older[at + 1], *newer[at : at + 2]))
            parts += [first, term(formula.MULTIPLY_ADD, gaps[-1], share, older[at + 1])]
        products = term(formula.PRODUCTS, older[1], newer[1], gaps[0], gaps[-1], older[0], share)
        return older[0] + newer[0], products, *parts

    zero, sides = constant(0), [x] if x == y else [only_with(x, y), only_with(y, x)]
    piece = (
        if_present(sides[0], 1, zero),
        zero,
        *(part for side in sides for part in (side, zero)),
    )
    counted, products, *_ = fold(piece, window, merge)
    return where_enough(products / (counted - 1), counted, max(needed, 2))


def only_with(x: Series, other: Series) -> Series:
    return if_present(other, x, math.nan)
