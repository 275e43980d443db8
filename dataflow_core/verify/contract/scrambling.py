"""Finds the outputs that older rows scramble, as they do a running sum modulo 7, or its sine.

Such an output responds to older rows as erratically as rounding does. But rounding moves a cell far
only where the cell is delicate, as at a tie, and there a little noise in the input moves it too.
So an output is scrambled if most of its cells move far with the first row, and not with noise.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from dataflow_core.errors import NodeError
from dataflow_core.graph.call import Call
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, entity_count
from dataflow_core.graph.data.values import Array, Mask
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import MISMATCHED, cell_states, typical_magnitudes
from dataflow_core.verify.contract.altered_inputs import scaled

_Run: TypeAlias = Callable[[Call], tuple[Block, ...]]
_Cut: TypeAlias = Callable[[Call, Span], Call]

# A cell moves far if it moves by more than this share of its column's magnitude.
FAR_SHARE = 0.02
# The test takes a few short tiles, and runs each with so many older rows, and with noise.
_TILES, _TILE_BARS, _NOISY_RUNS = 3, 48, 3
_OLDER_ROWS = (1, 2, 3, 4, 5, 6, 7, 9, 11, 13, 15, 17, 19, 23)
# Just enough to change a float32.
_NOISE = 3e-7


def find_scrambled_fields(run: _Run, call: Call, cut: _Cut) -> set[tuple[int, str]]:
    """Return each scrambled field, with the place of its stream among the node's outputs.

    Args:
        run: Runs the node.
        call: Its call in the batch run.
        cut: Returns a call for some of its bars alone.
    """
    call = _off_round_numbers(run, call, cut)
    first = call.span.start + min(max(_OLDER_ROWS), len(call.span) // 2)
    shares = defaultdict(list)
    for start in np.linspace(first, call.span.stop, _TILES, endpoint=False).astype(int).tolist():
        tile = Span(start, start + _TILE_BARS) & call.span
        longer = [cut(call, Span(start - rows, tile.stop) & call.span) for rows in _OLDER_ROWS]
        with suppress(NodeError):
            alone = run(cut(call, tile))
            with_older, with_noise = list(map(run, longer)), list(_run_noisy(run, cut(call, tile)))
            for number, block in enumerate(alone):
                for field, array in block.fields.items():
                    moved, delicate = (
                        _moved_far(block, field, [outputs[number] for outputs in runs])
                        for runs in (with_older, with_noise)
                    )
                    cells = np.count_nonzero(~values.is_missing(array) | moved)
                    shares[number, field].append((moved & ~delicate).sum() / max(cells, 1))
    # The median, since one outlier can spoil the running sums of a whole tile.
    return {key for key, of_tiles in shares.items() if np.median(of_tiles) > 2 / 3}


def _off_round_numbers(run: _Run, call: Call, cut: _Cut) -> Call:
    """Scale a call's inputs a little, if the node allows: noise would flip `round` at 0.5."""
    inputs = tuple(scaled(block, 1 + 30 * _NOISE, integers=True) for block in call.inputs)
    moved = replace(call, inputs=inputs)
    try:
        run(cut(moved, Span.bar(call.span.stop - 1)))
    except NodeError:
        return call
    return moved


def _run_noisy(run: _Run, call: Call) -> Iterator[tuple[Block, ...]]:
    """Yield the outputs for slightly noisy inputs, unless the node refuses those."""
    random = np.random.default_rng(0)
    for _ in range(_NOISY_RUNS):
        inputs = []
        for block in call.inputs:
            factors = random.normal(1, _NOISE, (entity_count(block.entities), len(block.span)))
            inputs.append(scaled(block, factors, integers=True))
        with suppress(NodeError):
            yield run(replace(call, inputs=tuple(inputs)))


def _moved_far(block: Block, field: str, others: list[Block]) -> Mask:
    """Return the cells of a field that are far from what any of the other runs gave."""
    array = block.fields[field]
    moved = np.zeros(array.shape, bool)
    sizes: Array = np.empty(0) if array.dtype == object else typical_magnitudes(array)
    for other in others:
        if field in other.fields and other.entities == block.entities:
            cells = other.over(block.span).fields[field]
            moved |= cell_states(cells, array, sizes.__getitem__, FAR_SHARE) >= MISMATCHED
    return moved
