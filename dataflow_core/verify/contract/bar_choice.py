"""Chooses the bars at which to cut a node's input off: at random, and where leaks hide.

Code that cleans data acts only at a spike, a gap or a zero, and a bar chosen at random is
hardly ever one of those. They stand out in the input, or in the output.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array, Floats, Mask
from dataflow_core.timeline.moments import Ints, local_days
from dataflow_core.verify.contract.isolated_node import IsolatedNode


def ordinary_bars(isolated: IsolatedNode, random: np.random.Generator, effort: int) -> Ints:
    """Return bars at random, and on both sides of the ends of days, months and years."""
    bars, grid = isolated.span.positions(), isolated.call.grid
    if len(bars) <= effort:
        return random.permutation(bars)
    days = local_days(grid.labels(bars), grid.tz)
    months = days.astype("M8[D]").astype("M8[M]").astype(np.int64)
    ends = [bars[_next_to_changes(periods)] for periods in (days, months, months // 12)]
    chosen = [_sample(bars, effort // 3, random), *(_sample(e, effort // 12, random) for e in ends)]
    return np.asarray(pd.unique(np.concatenate(chosen)))


def unusual_bars(isolated: IsolatedNode, random: np.random.Generator, effort: int) -> Ints:
    """Return bars at and beside the extremes, gaps, zeros and repeats of the inputs and outputs."""
    span, grid = isolated.span, isolated.call.grid
    inputs = [block.over(span) for block in isolated.call.inputs if block.grid.has_bars_of(grid)]
    outputs = isolated.baseline.outputs
    chosen = []
    with np.errstate(all="ignore"):
        for mask in _rare_events(inputs, outputs):
            chosen.append(_sample(np.flatnonzero(mask), effort // 16, random))
        for arrays in (_numbers(outputs), _numbers(inputs), _corrections(inputs, outputs)):
            chosen += _extremes(arrays, max(effort // 64, 1))
    bars = span.start + pd.unique(np.concatenate(chosen))
    return np.asarray(bars[(bars >= span.start) & (bars < span.stop)])


def _rare_events(inputs: Sequence[Block], outputs: Sequence[Block]) -> Iterator[Mask]:
    """Yield masks of the bars beside a kind of event: a gap, a zero, a repeat or a correction."""

    def edges(masks: Sequence[Mask]) -> Mask:
        none = np.zeros(len(outputs[0].span), bool)
        return np.asarray(np.any([none, *map(_next_to_changes, masks)], axis=0))

    def gaps(blocks: Sequence[Block]) -> Mask:
        return edges([values.is_missing(a) for block in blocks for a in block.fields.values()])

    yield (input_gaps := gaps(inputs))
    yield gaps(outputs) & ~input_gaps
    for arrays in (_numbers(inputs), _numbers(outputs), _corrections(inputs, outputs)):
        yield edges([array == 0 for array in arrays]) & ~input_gaps
    # Three equal values in a row, which chance seldom gives.
    repeats = [np.diff(array, prepend=np.nan) == 0 for array in _numbers(inputs)]
    yield edges([repeat & np.roll(repeat, 1, axis=1) for repeat in repeats])


def _extremes(arrays: Sequence[Floats], count: int) -> list[Ints]:
    """Return the offsets of the highest and the lowest values, and around the largest jumps."""
    if not arrays:
        return []
    levels = [_standardize(array) for array in arrays]
    jumps = [abs(_standardize(np.diff(array, prepend=np.nan))) for array in arrays]

    def top(scores: Sequence[Floats], count: int) -> Ints:
        by_bar = np.max([score.max(axis=0) for score in scores], axis=0)
        count = min(count, len(by_bar))
        return np.argpartition(-by_bar, count - 1)[:count]

    after_jumps = top(jumps, 2 * count)
    return [
        top(levels, count),
        top([-level for level in levels], count),
        after_jumps,
        after_jumps - 1,
    ]


def _standardize(array: Floats) -> Floats:
    """Return each value's distance from its row's mean, in mean distances. A gap has none."""
    is_finite = np.isfinite(array)
    count = np.maximum(is_finite.sum(axis=1, keepdims=True), 1)
    distances = array - array.sum(axis=1, keepdims=True, where=is_finite) / count
    distances[~is_finite] = 0
    spread = abs(distances).sum(axis=1, keepdims=True) / count
    return np.asarray(distances / np.where(spread > 0, spread, 1))


def _numbers(blocks: Sequence[Block]) -> list[Floats]:
    return [values.as_floats(a) for b in blocks for a in b.fields.values() if a.dtype != object]


def _corrections(inputs: Sequence[Block], outputs: Sequence[Block]) -> list[Floats]:
    """Return by how much each output field differs from the input that it may be a repair of."""
    corrections = []
    for output in outputs:
        for block in inputs[:1]:
            shared = [name for name in output.fields if name in block.fields]
            pairs = [(name, name) for name in shared] or zip(
                output.fields, block.fields, strict=False
            )
            for new, old in ((output.fields[a], block.fields[b]) for a, b in pairs):
                if new.shape == old.shape and object not in (new.dtype, old.dtype):
                    corrections.append(values.as_floats(new) - values.as_floats(old))
    return corrections


def _next_to_changes(series: Array) -> Mask:
    """Return a mask of the bars on both sides of each change, in one series or any of several."""
    changes = np.atleast_2d(series[..., 1:] != series[..., :-1]).any(axis=0)
    return np.asarray(np.append(changes, False) | np.append(False, changes))


def _sample(bars: Ints, count: int, random: np.random.Generator) -> Ints:
    return random.choice(bars, min(count, len(bars)), replace=False)
