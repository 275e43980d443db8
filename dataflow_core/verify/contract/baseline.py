"""A node's outputs in the batch run, and the cells in which a re-run differs from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dataflow_core.engine.column_groups import ALL_COLUMNS, Selection
from dataflow_core.graph.call import Call
from dataflow_core.graph.data import values
from dataflow_core.graph.data.alignment import align_columns
from dataflow_core.graph.data.block import Block, Entity
from dataflow_core.graph.data.values import Array
from dataflow_core.timeline.moments import Ints
from dataflow_core.verify.compare import (
    CLOSE,
    MISMATCHED,
    Cell,
    Value,
    cell_states,
    typical_magnitudes,
)

# Of the cells in which a re-run differs, only so many are judged: those that differ most.
_MOST_DIFFERENCES = 3


@dataclass(frozen=True)
class Rerun:
    """Another way to call a node, which should not change some of its bars.

    Attributes:
        derive: Makes the re-run's call from the batch run's.
        bars: The bars to compare.
        columns: The columns that it is given and must return.
    """

    derive: Callable[[Call], Call]
    bars: Ints
    columns: Selection = ALL_COLUMNS


@dataclass(frozen=True)
class Difference:
    """A cell that differs by more than the tolerance: `left` in a re-run, `right` in the batch.

    Attributes:
        output: The place of the cell's stream among the node's outputs.
        share: The size of the difference, as a share of the column's magnitude.
    """

    output: int
    bar: int
    cell: Cell
    share: float

    @property
    def error(self) -> float:
        """The re-run's value minus the batch run's."""
        return subtract(self.cell.left, self.cell.right)

    def value_in(self, outputs: Sequence[Block]) -> Value:
        """Return the value that the same cell has in another run's outputs."""
        block = outputs[self.output]
        return values.to_python(self.column_in(block), self.bar - block.span.start)

    def column_in(self, block: Block) -> Array:
        """Return the cell's column in another run's block. If that lacks it, all is missing."""
        names: list[str | None] = list(map(str, block.entities)) if block.entities else [None]
        if self.cell.field not in block.fields or self.cell.entity not in names:
            return values.blank(len(block.span), "float")
        return np.asarray(block.fields[self.cell.field][names.index(self.cell.entity)])


class Baseline:
    """A node's outputs on all of its inputs. It compares as `compare` does, but many times over.

    Attributes:
        saw_rounding: Whether a re-run has differed from it by rounding.
    """

    def __init__(self, outputs: tuple[Block, ...], tolerance: float) -> None:
        self.outputs, self._tolerance = outputs, tolerance
        self.saw_rounding = False
        self._magnitudes: dict[tuple[int, str, tuple[Entity, ...] | None], Array] = {}

    def differences(self, outputs: Sequence[Block], rerun: Rerun) -> list[Difference]:
        """Return the largest differences of a re-run's outputs, the largest first."""
        found = []
        for number, (actual, whole) in enumerate(zip(outputs, self.outputs, strict=True)):
            expected = select_columns(whole, rerun.columns)
            if actual.entities != expected.entities or set(actual.fields) != set(expected.fields):
                actual, expected = align_columns(actual, expected)
            for field in expected.fields:
                found += self._field_differences(number, field, actual, expected, rerun.bars)
        return sorted(found, key=lambda one: -one.share)[:_MOST_DIFFERENCES]

    def _field_differences(
        self, output: int, field: str, actual: Block, expected: Block, bars: Ints
    ) -> list[Difference]:
        left, right = (one.fields[field][:, bars - one.span.start] for one in (actual, expected))

        def magnitudes(rows: Ints) -> Array:
            key = output, field, expected.entities
            if key not in self._magnitudes:
                self._magnitudes[key] = typical_magnitudes(expected.fields[field])
            return self._magnitudes[key][rows]

        states = cell_states(left, right, magnitudes, self._tolerance)
        self.saw_rounding |= bool((states == CLOSE).any())
        offsets, rows = np.nonzero(states.T >= MISMATCHED)
        if not len(rows):
            return []
        shares = np.full(len(rows), np.inf)
        if object not in (left.dtype, right.dtype):
            x, y = (values.as_floats(side[rows, offsets]) for side in (left, right))
            with np.errstate(all="ignore"):
                shares = abs(x - y) / np.maximum(magnitudes(rows)[:, 0], np.minimum(abs(x), abs(y)))
            shares[np.isnan(shares)] = np.inf
        found = []
        for index in np.argsort(-shares, kind="stable")[:_MOST_DIFFERENCES]:
            row, offset = rows[index], offsets[index]
            bar, entity = int(bars[offset]), expected.entities and str(expected.entities[row])
            sides = (values.to_python(side, row, offset) for side in (left, right))
            cell = Cell(expected.grid.label(bar), entity or None, field, *sides)
            found.append(Difference(output, bar, cell, float(shares[index])))
        return found


def subtract(left: Value, right: Value) -> float:
    """Return `left - right`. It is infinite if they differ and one is missing or text."""
    if left == right:
        return 0.0
    if isinstance(left, int | float) and isinstance(right, int | float):
        return float(left - right)
    return -math.inf if left is None else math.inf


def select_columns(block: Block, columns: Selection) -> Block:
    """Return a block with only the selected entities and fields."""
    block = block if block.entities is None else block.for_entities(columns.entities)
    return block.select(columns.fields) if columns.fields else block
