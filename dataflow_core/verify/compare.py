"""Compares two results cell by cell. A value that only one side has is a difference too."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from dataflow_core.graph.data import values
from dataflow_core.graph.data.alignment import align_columns, labels_of, reindex
from dataflow_core.graph.data.block import Block, entity_count
from dataflow_core.graph.data.values import Array, Mask
from dataflow_core.timeline.moments import Ints

# The share of a column's typical magnitude up to which a difference counts as rounding.
TOLERANCE = 1e-9

# The blocks of a run, by stream.
Results: TypeAlias = Mapping[str, Block]
# What one cell holds. None is a missing value.
Value: TypeAlias = float | int | bool | str | None

# The states of a cell, from best to worst. BLANK is missing on both sides, EQUAL has the same
# bits, and CLOSE is within tolerance. From MISMATCHED on, the sides differ.
BLANK, EQUAL, CLOSE, MISMATCHED, ONLY_LEFT, ONLY_RIGHT = range(6)


@dataclass(frozen=True)
class Cell:
    """One field of one entity at one bar, with its value on each side of a comparison."""

    label: int
    entity: str | None
    field: str
    left: Value
    right: Value

    @property
    def column(self) -> str | tuple[str, str]:
        """The cell's column as a frame names it: the field, or (field, entity)."""
        return self.field if self.entity is None else (self.field, self.entity)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Two blocks on the same labels, entities and fields, and the state of each cell.

    Attributes:
        states: For each field, an (entities, bars) array of BLANK, EQUAL, CLOSE and so on.
    """

    labels: Ints
    left: Block
    right: Block
    states: Mapping[str, Array]

    @cached_property
    def counts(self) -> Ints:
        """The number of cells in each state, indexed by the state."""
        counts = np.zeros(ONLY_RIGHT + 1, np.int64)
        for states in self.states.values():
            counts += np.bincount(states.ravel(), minlength=len(counts))
        return counts

    @property
    def differing(self) -> int:
        """The number of cells that differ by more than rounding, or that one side lacks."""
        return int(self.counts[MISMATCHED:].sum())

    def restrict_to(self, labels: Ints) -> Comparison:
        """Return a copy in which only these bars count. The cells of all others are BLANK."""
        kept = np.isin(self.labels, labels)
        states = {field: np.where(kept, states, BLANK) for field, states in self.states.items()}
        return replace(self, states=states)

    def swap_sides(self) -> Comparison:
        """Return a copy with left and right exchanged."""
        mirror = np.array([BLANK, EQUAL, CLOSE, MISMATCHED, ONLY_RIGHT, ONLY_LEFT], np.int8)
        states = {field: mirror[states] for field, states in self.states.items()}
        return Comparison(self.labels, self.right, self.left, states)

    def where(self, min_state: int = MISMATCHED) -> Mask:
        """Return an (entities, bars) mask of where any field's state is `min_state` or worse."""
        mask = np.zeros((entity_count(self.left.entities), len(self.labels)), bool)
        for states in self.states.values():
            mask |= states >= min_state
        return mask

    def differing_labels(self, min_state: int = MISMATCHED) -> Ints:
        """Return the labels of the bars with a cell whose state is `min_state` or worse."""
        return self.labels[self.where(min_state).any(axis=0)]

    def differing_entities(self) -> list[str]:
        """Return the entities with a cell that differs. A stream without entities gives none."""
        rows = np.flatnonzero(self.where().any(axis=1))
        return [str(self.left.entities[row]) for row in rows] if self.left.entities else []

    def cells(self, min_state: int = MISMATCHED) -> Iterator[Cell]:
        """Yield the cells whose state is `min_state` or worse, oldest first."""
        for bar, row in zip(*np.nonzero(self.where(min_state).T), strict=True):
            entity = str(self.left.entities[row]) if self.left.entities else None
            for field, states in self.states.items():
                if states[row, bar] >= min_state:
                    left = values.to_python(self.left.fields[field], row, bar)
                    right = values.to_python(self.right.fields[field], row, bar)
                    yield Cell(int(self.labels[bar]), entity, field, left, right)

    def largest_difference(self) -> float | None:
        """Return the largest distance between two numbers that differ, or None if none do."""
        distances = []
        for field, states in self.states.items():
            mismatched = states == MISMATCHED
            left, right = self.left.fields[field][mismatched], self.right.fields[field][mismatched]
            if len(left) and object not in (left.dtype, right.dtype):
                with np.errstate(over="ignore"):
                    distances.append(np.abs(left.astype(float) - right).max())
        return float(max(distances)) if distances else None


def compare(
    left: Block, right: Block, labels: Ints | None = None, tolerance: float = TOLERANCE
) -> Comparison:
    """Compare two blocks on the bars with these labels, by default on those of both sides.

    Floats are close within `tolerance` of their column's typical magnitude or, if they are
    larger than that, of their own. The typical magnitude comes from all the bars of `right`.
    A field or an entity that one side lacks is missing there.
    """
    if labels is None:
        labels = np.union1d(labels_of(left), labels_of(right))
    all_left, all_right = align_columns(left, right)
    left, right = reindex(all_left, labels), reindex(all_right, labels)
    states = {
        name: cell_states(
            left.fields[name], right.fields[name], partial(typical_magnitudes, whole), tolerance
        )
        for name, whole in all_right.fields.items()
    }
    return Comparison(labels, left, right, states)


def compare_results(
    left: Results, right: Results, labels: Mapping[str, Ints], tolerance: float
) -> dict[str, Comparison]:
    """Compare each stream that `labels` names, on the bars that it gives for that stream.

    A stream that one side lacks is missing there throughout. One that both lack is left out.
    """
    comparisons = {}
    for name, stream_labels in labels.items():
        if either := left.get(name) or right.get(name):
            empty = either.with_fields({})
            comparisons[name] = compare(
                left.get(name, empty), right.get(name, empty), stream_labels, tolerance
            )
    return comparisons


def cell_states(
    left: Array, right: Array, magnitudes: Callable[[Ints], Array], tolerance: float
) -> Array:
    """Return the state of each cell of one field. `magnitudes` gives those of some entities."""
    has_left, has_right = ~values.is_missing(left), ~values.is_missing(right)
    both = has_left & has_right
    states = np.full(left.shape, BLANK, np.int8)
    states[has_left] = ONLY_LEFT
    states[has_right] = ONLY_RIGHT
    states[both] = MISMATCHED
    if left.dtype == right.dtype:
        states[both & values.same_cells(left, right)] = EQUAL
    rows = np.flatnonzero((states == MISMATCHED).any(axis=1))
    dtypes = (left.dtype, right.dtype)
    if len(rows) and object not in dtypes and np.float64 in dtypes:
        x, y = values.as_floats(left[rows]), values.as_floats(right[rows])
        scale = np.maximum(magnitudes(rows), np.minimum(abs(x), abs(y)))
        with np.errstate(all="ignore"):
            close = (abs(x - y) <= tolerance * scale) & np.isfinite(x) & np.isfinite(y)
        states[rows] = np.where(close & (states[rows] == MISMATCHED), CLOSE, states[rows])
    return states


def typical_magnitudes(array: Array, rows: Ints | slice = slice(None)) -> Array:
    """Return these entities' median sizes, leaving out zeros. One spike cannot inflate a median."""
    sizes = [abs(row[np.isfinite(row) & (row != 0)]) for row in values.as_floats(array[rows])]
    return np.array([[np.median(size) if len(size) else 0.0] for size in sizes])
