"""Builds the source data for a batch run out of what production saw, and runs a batch on it.

A bar's *view* is each source's block over the bar's window, as known at its decision time.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from dataflow_core.engine.batch.tile_runner import run_with_warm_up
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import source_spans
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, all_entities, entity_count
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Mask
from dataflow_core.sources.readers.memory import block_reader
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import BLANK, ONLY_RIGHT, Comparison

# One block for each source, by its id.
SourceData: TypeAlias = Mapping[str, Block]


def run_batch(plan: Plan, data: SourceData, span: Span) -> dict[str, Block]:
    """Run a batch over `span` with these blocks for its sources, and return every stream."""
    readers = {id: block_reader(block) for id, block in data.items()}
    on_data = replace(plan, readers={**plan.readers, **readers})
    return run_with_warm_up(on_data, plan.on(span), keep=plan.grids)


@dataclass
class MergedView:
    """The views of successive bars, merged so that one batch run gives each bar what it saw.

    Views can be merged only while they agree wherever they overlap. A row that arrived or was
    revised between two decisions therefore starts a new merged view.

    Attributes:
        today: The sources as they are today, over all the bars that research reads.
        seen: `today`, with what production saw in the place of the cells that these bars read.
        decided_at: The decision time of each bar, by its position.
        replayed: The outputs that each bar's replay gave, by its position.
        gained_events: For each source of events, a mask of the cells that hold more events today
            than production saw.
    """

    today: dict[str, Block]
    seen: dict[str, Block]
    decided_at: dict[int, int] = field(default_factory=dict)
    replayed: dict[int, dict[str, Block]] = field(default_factory=dict)
    gained_events: dict[str, Mask] = field(default_factory=dict)
    _last_view: SourceData | None = None

    @classmethod
    def start(cls, today: SourceData, first_view: SourceData) -> MergedView:
        """Return a merged view of no bars yet, with room for the columns of `first_view`."""
        widened = {id: _widen(block, first_view[id], id) for id, block in today.items()}
        return cls(widened, {id: block.map(np.copy) for id, block in widened.items()})

    def can_add(self, view: SourceData) -> bool:
        """Return whether a view has the last one's columns, and its values where they overlap."""
        for id, last in (self._last_view or {}).items():
            block = view[id]
            if (block.entities, block.kinds) != (last.entities, last.kinds):
                return False
            shared = block.span & last.span
            old, new = last.over(shared).fields, block.over(shared).fields
            if not all(values.same_cells(old[name], new[name]).all() for name in new):
                return False
        return True

    def add(self, bar: int, decided_at: int, view: SourceData, replayed: dict[str, Block]) -> None:
        """Add the next bar, and write the part of its view that no earlier bar read into `seen`."""
        for id, seen in self.seen.items():
            start = self._last_view[id].span.stop if self._last_view else seen.span.start
            unread = view[id].span & Span(start, seen.span.stop)
            block = view[id].over(unread).for_entities(seen.entities)
            for name, kind in seen.kinds.items():
                seen.fields[name][:, unread.slice_in(seen.span)] = values.as_kind(
                    block.fields.get(name, values.blank((), kind)), kind
                )
        self._last_view = view
        self.decided_at[bar], self.replayed[bar] = decided_at, replayed

    def mark_gained_events(
        self, id: str, span: Span, seen_rows: Rows, today_rows: Rows, ahead: int
    ) -> None:
        """Mark the cells of an event source in `span` that have more rows today than were seen.

        With the source's `ahead=`, the mask has so many more bars than its block.
        """
        block = self.today[id]
        gain = np.zeros((entity_count(block.entities), len(span)), np.int64)
        for sign, rows in ((-1, seen_rows), (1, today_rows)):
            rows, entity_indexes = rows.of_entities(block.entities)
            np.add.at(gain, (entity_indexes, rows.position - span.start), sign)
        shape = len(gain), len(block.span) + ahead
        gained = self.gained_events.setdefault(id, np.zeros(shape, bool))
        gained[:, span.slice_in(block.span)] |= gain > 0


def ignore_absent_entities(
    comparisons: Mapping[str, Comparison], plan: Plan, data: SourceData
) -> dict[str, Comparison]:
    """Return the comparisons, without the cells of entities that had no data in a bar's window.

    If an entity's first row came later, the left side lacks it. The right side has its column,
    and a node may make a value out of nothing there, such as a count of 0. That is no difference.

    Args:
        data: The sources of the right side.
    """
    filtered = dict(comparisons)
    for name, comparison in comparisons.items():
        has_entities = comparison.left.entities is not None
        if has_entities and name in plan.grids and comparison.counts[ONLY_RIGHT]:
            absent = _find_absent_entities(comparison, replace(plan, outputs=(name,)), data)
            states = {
                field: np.where(absent & (states == ONLY_RIGHT), BLANK, states)
                for field, states in comparison.states.items()
            }
            filtered[name] = replace(comparison, states=states)
    return filtered


def _find_absent_entities(comparison: Comparison, plan: Plan, data: SourceData) -> Mask:
    """Return an (entities, bars) mask of values only on the right, from windows without data.

    `plan` has the compared stream as its one output.
    """
    entities = comparison.left.entities or ()
    # A comparison's entities are text.
    sources = {
        id: replace(block, entities=tuple(map(str, block.entities)))
        for id, block in data.items()
        if block.entities
    }
    # An entity that a node made up is in no source, and its values do count.
    in_sources = {entity for block in sources.values() for entity in block.entities or ()}
    absent = comparison.where(ONLY_RIGHT)
    absent &= np.array([[entity in in_sources] for entity in entities])
    for column in np.flatnonzero(absent.any(axis=0)):
        bar = plan.grid.first_from(int(comparison.labels[column]))
        for id, window in source_spans(plan, Span.bar(bar)).items():
            if id in sources:
                for array in sources[id].over(window).for_entities(entities).fields.values():
                    absent[:, column] &= values.is_missing(array).all(axis=1)
    return absent


def _widen(today: Block, view: Block, id: str) -> Block:
    """Return today's data with room for the entities, fields and types that production saw."""
    if not today.grid.has_bars_of(view.grid) or (today.entities is None) != (view.entities is None):
        raise DataFlowError(f"Source {id!r} no longer has the grid or the shape that it had.")
    today = today.for_entities(all_entities([today.entities, view.entities]))
    fields = dict(today.fields)
    for name, array in view.fields.items():
        blank = values.blank((entity_count(today.entities), len(today.span)), values.kind_of(array))
        current = fields.get(name, blank)
        fields[name] = values.as_kind(current, values.common_kind([current, array], name))
    return today.with_fields(fields)
