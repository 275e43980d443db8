"""Formulas for the statistics of a sliding window.

A *piece* summarises a run of consecutive bars, for example by their sum. Pieces of 1, 2, 4... bars
are built from pairs of the size below. A window is then merged from the pieces that its length's
binary digits name, oldest first: 13 bars are 1 + 4 + 8. That is O(log window) a bar, and unlike a
running sum it keeps no trace of a value that has left the window.

Where a window must be full, a missing value spreads as NaN by itself, and nothing is counted.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import TypeAlias

from dataflow_core.kernels import formula
from dataflow_core.kernels.formula import Series, constant, if_less, if_present, scale_add, term

Piece: TypeAlias = tuple[Series, ...]
# Takes an older and a newer piece, and their numbers of bars, and returns the piece of both.
Merge: TypeAlias = Callable[[Piece, Piece, int, int], Piece]


def fold(piece: Piece, window: int, merge: Merge) -> Piece:
    """Return the piece of the last `window` bars, given the piece of one bar."""
    size, covered, merged = 1, 0, piece
    while True:
        if window & size:
            part = tuple(x.lag(window - covered - size) for x in piece)
            merged = merge(merged, part, covered, size) if covered else part
            covered += size
        if covered == window:
            return merged
        piece = merge(tuple(x.lag(size) for x in piece), piece, size, size)
        size *= 2


def total(x: Series, window: int) -> Series:
    """Return the window's sum, which is NaN if any of its values is missing."""
    return fold((x,), window, lambda older, newer, *_: (older[0] + newer[0],))[0]


def count(x: Series, window: int) -> Series:
    """Return how many of the window's values are present."""
    return total(if_present(x, 1, 0), window)


def where_enough(result: Series, counted: Series, min_periods: int) -> Series:
    """Return `result` where `counted` is at least `min_periods`, and NaN elsewhere."""
    return if_less(counted, min_periods, math.nan, result)


def rolling_sum(x: Series, window: int, min_periods: int) -> Series:
    """Return the sum of the values present, or NaN with fewer than `min_periods`."""
    if min_periods == window:
        return total(x, window)
    return where_enough(total(if_present(x, x, 0), window), count(x, window), min_periods)


def mean(x: Series, window: int, min_periods: int) -> Series:
    """Return the mean of the values present, or NaN with fewer than `min_periods`."""
    if min_periods == window:
        return total(x, window) / window
    counted = count(x, window)
    return where_enough(total(if_present(x, x, 0), window) / counted, counted, min_periods)


def decayed_sum(x: Series, window: int, decay: float) -> Series:
    """Return the window's sum of `decay ** age * value`, which is NaN if any value is missing."""

    def merge(older: Piece, newer: Piece, _: int, size: int) -> Piece:
        # `decay ** size` by squaring, since `pow` may round differently on another machine.
        factor = decay
        for _ in range(size.bit_length() - 1):
            factor *= factor
        return (scale_add(older[0], factor, newer[0]),)

    return fold((x,), window, merge)[0]


def extreme(x: Series, window: int, min_periods: int, greatest: bool) -> Series:
    """Return the greatest or the least value present, or NaN with fewer than `min_periods`."""

    def merge(older: Piece, newer: Piece, *_: int) -> Piece:
        a, b = (older[0], newer[0]) if greatest else (newer[0], older[0])
        return (if_less(a, b, newer[0], older[0]),)

    (found,) = fold((if_present(x, x, -math.inf if greatest else math.inf),), window, merge)
    return where_enough(found, count(x, window), min_periods)


def latest(x: Series, window: int) -> Series:
    """Return the window's newest value that is present, or NaN if it has none."""
    return fold((x,), window, lambda old, new, *_: (if_present(new[0], new[0], old[0]),))[0]


def variance(x: Series, window: int, min_periods: int) -> Series:
    """Return the sample variance of the values present, or NaN with fewer than `min_periods`.

    A piece is its first value, its mean less that value, and its sum of squared deviations. So a
    large level costs no digits: prices near 1e9 are as accurate as prices near 1.
    """
    if min_periods < window:
        return covariance(x, x, window, min_periods)

    def merge(older: Piece, newer: Piece, n: int, m: int) -> Piece:
        weights = Fraction(m, n + m), Fraction(n * m, n + m)
        merged = term(formula.MERGE_VARIANCE, *older, *newer, constants=weights)
        return older[0], merged, Series(merged.term, 1)

    zero = constant(0)
    return fold((x, zero, zero), window, merge)[2] / (window - 1)


def covariance(x: Series, y: Series, window: int, min_periods: int) -> Series:
    """Return the sample covariance over the bars that have both `x` and `y`.

    It is NaN with fewer such bars than `min_periods`, or than 2. A piece is its count, its sum of
    products of deviations, and for each series its first value and its mean less that value, as in
    `variance`. If `x` is `y`, the piece holds that series only once.
    """

    def merge(older: Piece, newer: Piece, *_: int) -> Piece:
        share = term(formula.NEWER_SHARE, older[0], newer[0])
        parts, gaps = [], []
        for i in range(2, len(older), 2):
            first = if_present(older[i], older[i], newer[i])
            gaps.append(term(formula.MEAN_GAP, newer[0], first, older[i + 1], *newer[i : i + 2]))
            parts += [first, term(formula.MULTIPLY_ADD, gaps[-1], share, older[i + 1])]
        products = term(
            formula.MERGE_PRODUCTS, older[1], newer[1], gaps[0], gaps[-1], older[0], share
        )
        return older[0] + newer[0], products, *parts

    zero = constant(0)
    sides = [x] if x == y else [where_present(x, y), where_present(y, x)]
    piece = (
        if_present(sides[0], 1, zero),
        zero,
        *(part for side in sides for part in (side, zero)),
    )
    counted, products, *_ = fold(piece, window, merge)
    return where_enough(products / (counted - 1), counted, max(min_periods, 2))


def where_present(x: Series, other: Series) -> Series:
    """Return `x` where `other` has a value, and NaN elsewhere."""
    return if_present(other, x, math.nan)
