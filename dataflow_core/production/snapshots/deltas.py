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
    """All the rows of each cell that changed, and the cells of `span` that lost theirs.

    A cell is one entity at one bar, numbered `position * entities + entity`.
    """

    span: Span
    rows: Rows
    deleted: Ints

    @classmethod
    def between(cls, old: Rows | None, new: Rows, span: Span) -> Delta:
        if old is None:
            return cls(span, new, np.zeros(0, np.int64))
        old = _recoded(old.over(span), new.entities)
        old_cells, new_cells = _cells(old), _cells(new)
        in_old, in_new = _counts(old_cells, new_cells), _counts(new_cells, new_cells)
        paired = np.flatnonzero(in_old == in_new)
        partner = np.searchsorted(old_cells, new_cells[paired]) + (
            paired - np.searchsorted(new_cells, new_cells[paired])
        )
        same = new.known_at[paired] == old.known_at[partner]
        for name, array in new.fields.items():
            same &= values.same_cells(array[paired], old.fields[name][partner])
        changed = (in_old != in_new) | np.isin(new_cells, new_cells[paired[~same]])
        deleted = np.unique(old_cells[_counts(new_cells, old_cells) == 0])
        return cls(span, new.take(changed), deleted)

    def applied_to(self, old: Rows | None) -> Rows:
        if old is None:
            return self.rows
        old = _recoded(old.over(self.span), self.rows.entities)
        replaced = np.concatenate([_cells(self.rows), self.deleted])
        old_cells = _cells(old)
        if len(replaced) and len(old) and replaced.min() <= old_cells[-1]:
            old = old.take(~np.isin(old_cells, replaced))
        return _sorted(Rows.joined([old, self.rows]))


def can_follow(old: Rows, new: Rows) -> bool:
    def shape(rows: Rows) -> object:
        return rows.grid, rows.entities is None, [(f, a.dtype) for f, a in rows.fields.items()]

    return shape(old) == shape(new)


def _cells(rows: Rows) -> Ints:
    return rows.position * entity_count(rows.entities) + rows.entity


def _counts(among: Ints, cells: Ints) -> Ints:
    return np.searchsorted(among, cells, "right") - np.searchsorted(among, cells, "left")


def _sorted(rows: Rows) -> Rows:
    cells = _cells(rows)
    return rows if (cells[1:] >= cells[:-1]).all() else rows.take(np.argsort(cells, kind="stable"))


def _recoded(rows: Rows, entities: Entities) -> Rows:
    if rows.entities == entities:
        return rows
    kept, places = rows.of_entities(entities)
    return _sorted(replace(kept, entities=entities, entity=places))
