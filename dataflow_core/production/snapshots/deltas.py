"""The difference between two sets of a source's rows, cell by cell."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Entities, entity_count
from dataflow_core.graph.data.rows import Rows
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span


@dataclass(frozen=True)
class Delta:
    """The changes that turn one run's rows of a source into another's.

    A cell is one entity at one bar, numbered `position * entities + entity`.

    Attributes:
        span: The bars that the later run read. Older rows outside it are dropped.
        rows: All the rows of each cell that is new or changed.
        deleted: The cells of `span` that lost all their rows.
    """

    span: Span
    rows: Rows
    deleted: Ints

    @classmethod
    def between(cls, old: Rows | None, new: Rows, span: Span) -> Delta:
        """Return the delta from `old` to `new` over `span`. Without `old`, it has all of `new`."""
        if old is None:
            return cls(span, new, np.zeros(0, np.int64))
        old = _reindex_entities(old.over(span), new.entities)
        old_cells, new_cells = _cell_numbers(old), _cell_numbers(new)
        old_counts, new_counts = (
            _count_occurrences(old_cells, new_cells),
            _count_occurrences(new_cells, new_cells),
        )
        # A cell with as many rows as before is compared row by row. Any other has changed.
        paired = np.flatnonzero(old_counts == new_counts)
        offset_in_cell = paired - np.searchsorted(new_cells, new_cells[paired])
        partner = np.searchsorted(old_cells, new_cells[paired]) + offset_in_cell
        same = new.known_at[paired] == old.known_at[partner]
        for name, array in new.fields.items():
            same &= values.same_cells(array[paired], old.fields[name][partner])
        changed = (old_counts != new_counts) | np.isin(new_cells, new_cells[paired[~same]])
        deleted = np.unique(old_cells[_count_occurrences(new_cells, old_cells) == 0])
        return cls(span, new.take(changed), deleted)

    def apply_to(self, old: Rows | None) -> Rows:
        """Return the later rows, given the `old` ones that the delta was computed from."""
        if old is None:
            return self.rows
        old = _reindex_entities(old.over(self.span), self.rows.entities)
        replaced = np.concatenate([_cell_numbers(self.rows), self.deleted])
        old_cells = _cell_numbers(old)
        # A delta that only appends, as most do, needs no search.
        if len(replaced) and len(old) and replaced.min() <= old_cells[-1]:
            old = old.take(~np.isin(old_cells, replaced))
        return _sort_by_cell(Rows.joined([old, self.rows]))


def can_follow(old: Rows, new: Rows) -> bool:
    """Return whether `new` can be stored as a delta from `old`.

    They must agree in their grid, in their fields and dtypes, and in whether they have entities.
    """

    def shape(rows: Rows) -> object:
        dtypes = [(name, array.dtype) for name, array in rows.fields.items()]
        return rows.grid, rows.entities is None, dtypes

    return shape(old) == shape(new)


def _cell_numbers(rows: Rows) -> Ints:
    return rows.position * entity_count(rows.entities) + rows.entity


def _count_occurrences(among: Ints, cells: Ints) -> Ints:
    """Return how often each of `cells` occurs in `among`, which is sorted."""
    return np.searchsorted(among, cells, "right") - np.searchsorted(among, cells, "left")


def _sort_by_cell(rows: Rows) -> Rows:
    cells = _cell_numbers(rows)
    return rows if (cells[1:] >= cells[:-1]).all() else rows.take(np.argsort(cells, kind="stable"))


def _reindex_entities(rows: Rows, entities: Entities) -> Rows:
    """Return only the rows of these entities, numbered and sorted by their index in `entities`."""
    if rows.entities == entities:
        return rows
    kept, indices = rows.of_entities(entities)
    return _sort_by_cell(replace(kept, entities=entities, entity=indices))
