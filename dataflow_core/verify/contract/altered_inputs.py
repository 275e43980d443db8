"""Makes up inputs for a node from its real ones: with gaps or outliers, scaled, or replaced."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal, TypeAlias

import numpy as np

from dataflow_core.graph.call import Call
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, entity_count
from dataflow_core.graph.data.values import Array, Floats, Mask

# What takes the place of a bar: nothing, as in production, or the values of another bar, or
# its own many times over.
Filling: TypeAlias = Literal["missing", "shuffled", "enlarged"]
_OUTLIERS_OF_EACH_KIND = 4
_LONGEST_REPEAT = 48


def with_gaps(block: Block, window: int, random: np.random.Generator) -> Block:
    """Return a block from which cells, bars and runs of bars are taken out."""
    shape = entity_count(block.entities), len(block.span)
    # A long window gets fewer gaps, so that many windows stay whole.
    rate = min(0.03, 0.3 / window)
    absent = (random.random(shape) < rate) | (random.random(shape[1]) < rate / 2)
    absent[:, random.integers(shape[1])] = True
    # Some gaps go on into the next bar.
    absent[:, 1:] |= absent[:, :-1] & (random.random(shape)[:, 1:] < 0.3)
    return block.map(partial(values.keep_where, ~absent))


def with_outliers(block: Block, random: np.random.Generator) -> Block:
    """Return a block with a few spikes, dips and zeros, and a stretch of one repeated value."""

    def alter(array: Array) -> Array:
        if values.kind_of(array) not in ("float", "integer"):
            return array
        numbers = values.as_floats(array)
        is_finite = np.isfinite(numbers)
        sizes = abs(numbers).max(axis=1, keepdims=True, where=is_finite, initial=0)
        altered = array.copy()
        first = random.integers(array.shape[1])
        altered[:, first : first + _LONGEST_REPEAT] = array[:, [first]]
        # A series that is never negative stays so, since a node may rely on that.
        dips = np.where((numbers < 0).any(axis=1, keepdims=True), -sizes * 8, sizes / 64)
        for outliers in (sizes * 2, sizes * 64, dips, sizes * 0):
            bars = random.integers(array.shape[1], size=_OUTLIERS_OF_EACH_KIND)
            altered[:, bars] = outliers
        return altered

    with np.errstate(all="ignore"):
        return block.map(alter)


def scaled(block: Block, factors: float | Floats, integers: bool) -> Block:
    """Return a block whose floats, and if asked its integers too, are multiplied by `factors`."""
    kinds = ("float", "integer") if integers else ("float",)

    def scale(array: Array) -> Array:
        return values.as_floats(array) * factors if values.kind_of(array) in kinds else array

    with np.errstate(over="ignore"):
        return block.map(scale)


def replacing_bars(
    replaced: Mask, filling: Filling, random: np.random.Generator
) -> Callable[[Call], Call]:
    """Return a function that replaces the marked input bars of a call, the same way each time."""
    change: Callable[[Array], Array]
    if filling == "missing":
        change = partial(values.keep_where, ~replaced)
    elif filling == "enlarged":
        change = partial(_enlarge, replaced)
    else:
        # Values from other bars are of the right type and size, and bring gaps with them.
        count = len(replaced)
        order = np.where(replaced, random.integers(count, size=count), np.arange(count))
        change = partial(np.take, indices=order, axis=1)
    return lambda call: replace(call, inputs=tuple(block.map(change) for block in call.inputs))


@np.errstate(over="ignore")
def _enlarge(bars: Mask, array: Array) -> Array:
    return np.where(bars, array * 8, array) if values.kind_of(array) == "float" else array
