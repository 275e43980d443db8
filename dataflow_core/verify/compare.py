"""Comparing two results, cell by cell and from both sides."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities, all_entities, width
from dataflow_core.graph.data.values import Array, Mask
from dataflow_core.timeline.grid import OwnGrid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span

TOLERANCE = 1e-9

Results: TypeAlias = Mapping[str, Block]
Value: TypeAlias = float | int | bool | str | None

# What a cell can be. BLANK is missing on both sides; from MISMATCHED on, the sides differ.
BLANK, EQUAL, CLOSE, MISMATCHED, ONLY_LEFT, ONLY_RIGHT = range(6)


@dataclass(frozen=True)
class Cell:
    label: int
    entity: str | None
    field: str
    left: Value
    right: Value


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two blocks on the same labels, entities and fields, and each cell's state."""

    labels: Ints
    left: Block
    right: Block
    states: Mapping[str, Array]

    @cached_property
    def counts(self) -> Ints:
        """The number of cells in each state."""
        counts = np.zeros(ONLY_RIGHT + 1, np.int64)
        for states in self.states.values():
            counts += np.bincount(states.ravel(), minlength=len(counts))
        return counts

    @property
    def differing(self) -> int:
        return int(self.counts[MISMATCHED:].sum())

    def only(self, labels: Ints) -> Comparison:
        """The same, with the cells of all other bars left out of account."""
        kept = np.isin(self.labels, labels)
        states = {field: np.where(kept, states, BLANK) for field, states in self.states.items()}
        return replace(self, states=states)

    def swapped(self) -> Comparison:
        mirror = np.array([BLANK, EQUAL, CLOSE, MISMATCHED, ONLY_RIGHT, ONLY_LEFT], np.int8)
        states = {field: mirror[states] for field, states in self.states.items()}
        return Comparison(self.labels, self.right, self.left, states)

    def where(self, least: int = MISMATCHED) -> Mask:
        """(entities, bars): whether any field's state is `least` or worse."""
        found = np.zeros((width(self.left.entities), len(self.labels)), bool)
        for states in self.states.values():
            found |= states >= least
        return found

    def differing_labels(self, least: int = MISMATCHED) -> Ints:
        return self.labels[self.where(least).any(axis=0)]

    def differing_entities(self) -> list[str]:
        rows = np.flatnonzero(self.where().any(axis=1))
        return [str(self.left.entities[row]) for row in rows] if self.left.entities else []

    def cells(self, least: int = MISMATCHED) -> Iterator[Cell]:
        """The cells that differ, oldest first."""
        for bar, row in zip(*np.nonzero(self.where(least).T), strict=True):
            entity = str(self.left.entities[row]) if self.left.entities else None
            for field, states in self.states.items():
                if states[row, bar] >= least:
                    left, right = (
                        values.to_python(side.fields[field], row, bar)
                        for side in (self.left, self.right)
                    )
                    yield Cell(int(self.labels[bar]), entity, field, left, right)

    def largest(self) -> float | None:
        """The largest distance between two numbers that differ."""
        distances = []
        for field, states in self.states.items():
            sides = [side.fields[field][states == MISMATCHED] for side in (self.left, self.right)]
            if len(sides[0]) and all(side.dtype != object for side in sides):
                with np.errstate(over="ignore"):
                    distances.append(np.abs(sides[0].astype(float) - sides[1]).max())
        return float(max(distances)) if distances else None


def labels_of(block: Block) -> Ints:
    return block.grid.labels(block.span.positions())


def at_labels(block: Block, labels: Ints) -> Block:
    """The block's rows with these labels, which are sorted. A row that it lacks is missing."""
    own = labels_of(block)
    grid, span = OwnGrid(labels, block.grid.tz), Span(0, len(labels))
    if np.array_equal(own, labels):
        return replace(block, grid=grid, span=span)
    _, wanted, found = np.intersect1d(labels, own, assume_unique=True, return_indices=True)
    picked = Block.blank(grid, span, block.entities, block.kinds)
    for name, array in picked.fields.items():
        array[:, wanted] = block.fields[name][:, found]
    return picked


def compare(
    left: Block, right: Block, labels: Ints | None = None, tolerance: float = TOLERANCE
) -> Comparison:
    """Compare on `labels`, by default those of both sides.

    Floats are close within `tolerance` of their column's typical magnitude or, if they are
    larger than that, of their own. A field or an entity that one side lacks is missing there.
    """
    if labels is None:
        labels = np.union1d(labels_of(left), labels_of(right))
    entities = all_entities(
        _as_text(block, other) for block, other in ((left, right), (right, left))
    )
    kinds = right.kinds | left.kinds
    typical = _widened(right, left, entities, kinds)
    a, b = at_labels(_widened(left, right, entities, kinds), labels), at_labels(typical, labels)
    states = {f: _states(a.fields[f], b.fields[f], typical.fields[f], tolerance) for f in kinds}
    return Comparison(labels, a, b, states)


def compare_results(
    left: Results, right: Results, labels: Mapping[str, Ints], tolerance: float
) -> dict[str, Comparison]:
    """Compare the streams in `labels`. One that a side lacks is missing there throughout."""
    comparisons = {}
    for name, wanted in labels.items():
        if some := left.get(name) or right.get(name):
            nothing = some.with_fields({})
            sides = left.get(name, nothing), right.get(name, nothing)
            comparisons[name] = compare(*sides, wanted, tolerance)
    return comparisons


def _as_text(block: Block, other: Block) -> Entities:
    """The ledger keeps entities as text. Columns without an entity match no entity's."""
    if block.entities is None:
        return ("",) if other.entities is not None and block.fields and other.fields else None
    return tuple(map(str, block.entities))


def _widened(block: Block, other: Block, entities: Entities, kinds: Mapping[str, Any]) -> Block:
    block = replace(block, entities=_as_text(block, other)).for_entities(entities)
    shape = (width(entities), len(block.span))
    return block.with_fields(
        {f: block.fields[f] if f in block.fields else values.blank(shape, kinds[f]) for f in kinds}
    )


def _states(a: Array, b: Array, typical: Array, tolerance: float) -> Array:
    has_a, has_b = ~values.is_missing(a), ~values.is_missing(b)
    both = has_a & has_b
    states = np.full(a.shape, BLANK, np.int8)
    states[has_a] = ONLY_LEFT
    states[has_b] = ONLY_RIGHT
    states[both] = MISMATCHED
    if a.dtype == b.dtype:
        states[both & values.same_cells(a, b)] = EQUAL
    rows = np.flatnonzero((states == MISMATCHED).any(axis=1))
    if len(rows) and object not in (a.dtype, b.dtype) and np.float64 in (a.dtype, b.dtype):
        x, y = values.as_floats(a[rows]), values.as_floats(b[rows])
        scale = np.maximum(_magnitudes(values.as_floats(typical[rows])), np.minimum(abs(x), abs(y)))
        with np.errstate(all="ignore"):
            close = (abs(x - y) <= tolerance * scale) & np.isfinite(x) & np.isfinite(y)
        states[rows] = np.where(close & (states[rows] == MISMATCHED), CLOSE, states[rows])
    return states


def _magnitudes(columns: Array) -> Array:
    """Each column's median size, which one spike cannot inflate. Zeros have no say."""
    sizes = [abs(column[np.isfinite(column) & (column != 0)]) for column in columns]
    return np.array([[np.median(size) if len(size) else 0.0] for size in sizes])
