"""What production saw of its sources, laid over what they hold today."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dataflow_core.engine.batch.single_bar import source_spans
from dataflow_core.engine.batch.tile import run_warm
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, all_entities, width
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Mask
from dataflow_core.sources.readers.memory import block_reader
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import BLANK, ONLY_RIGHT, Comparison

Data = Mapping[str, Block]


def run_on(lane: Plan, data: Data, bars: Span) -> dict[str, Block]:
    """A batch run with these blocks for its sources. Returns every stream."""
    plan = replace(
        lane, readers={**lane.readers, **{id: block_reader(b) for id, b in data.items()}}
    )
    return run_warm(plan, lane.on(bars), keep=plan.grids)


def without_absent(
    comparisons: Mapping[str, Comparison], plan: Plan, data: Data
) -> dict[str, Comparison]:
    """An entity that has no value in a bar's window is no difference, whatever a node makes of it.

    The left side lacks such an entity if its first row came later. `data` is the right side's.
    """
    kept = dict(comparisons)
    for name, comparison in comparisons.items():
        entities = comparison.left.entities
        if entities is None or name not in plan.grids or not comparison.counts[ONLY_RIGHT]:
            continue
        lane, absent = replace(plan, outputs=(name,)), comparison.where(ONLY_RIGHT)
        named = {
            id: replace(b, entities=tuple(map(str, b.entities)))
            for id, b in data.items()
            if b.entities
        }
        sourced = {entity for block in named.values() for entity in block.entities or ()}
        absent &= np.array([[entity in sourced] for entity in entities])
        for column in np.flatnonzero(absent.any(axis=0)):
            bar = plan.grids[name].first_from(int(comparison.labels[column]))
            for id, span in source_spans(lane, Span.bar(bar)).items():
                window = named[id].over(span).for_entities(entities).fields if id in named else {}
                for array in window.values():
                    absent[:, column] &= values.is_missing(array).all(axis=1)
        states = {
            f: np.where(absent & (s == ONLY_RIGHT), BLANK, s) for f, s in comparison.states.items()
        }
        kept[name] = replace(comparison, states=states)
    return kept


@dataclass
class Stretch:
    """Bars whose views of the sources agree wherever they overlap, so one batch can hold them.

    `seen` is `today`, with what production saw in the place of the cells that these bars read.
    """

    today: dict[str, Block]
    seen: dict[str, Block]
    decided_at: dict[int, int] = field(default_factory=dict)
    replayed: dict[int, dict[str, Block]] = field(default_factory=dict)
    # For a source of events: the cells that hold more of them today than production saw.
    grown: dict[str, Mask] = field(default_factory=dict)
    _last_view: Data | None = None

    @classmethod
    def begin(cls, today: Data, view: Data) -> Stretch:
        widened = {id: _widened(block, view[id], id) for id, block in today.items()}
        return cls(widened, {id: block.map(np.copy) for id, block in widened.items()})

    def admits(self, view: Data) -> bool:
        for id, last in (self._last_view or {}).items():
            block = view[id]
            if (block.entities, block.kinds) != (last.entities, last.kinds):
                return False
            shared = block.span & last.span
            old, new = last.over(shared).fields, block.over(shared).fields
            if not all(values.same_cells(old[name], new[name]).all() for name in new):
                return False
        return True

    def count_events(self, id: str, span: Span, then: Rows, now: Rows) -> None:
        block = self.today[id]
        counts = np.zeros((width(block.entities), len(span)), np.int64)
        for sign, rows in ((-1, then), (1, now)):
            rows, places = rows.of_entities(block.entities)
            np.add.at(counts, (places, rows.position - span.start), sign)
        grown = self.grown.setdefault(id, np.zeros((len(counts), len(block.span)), bool))
        grown[:, span.within(block.span)] |= counts > 0

    def add(self, bar: int, decided_at: int, view: Data, replayed: dict[str, Block]) -> None:
        for id, seen in self.seen.items():
            start = self._last_view[id].span.stop if self._last_view else seen.span.start
            unread = view[id].span & Span(start, seen.span.stop)
            block = view[id].over(unread).for_entities(seen.entities)
            for name, kind in seen.kinds.items():
                seen.fields[name][:, unread.within(seen.span)] = values.as_kind(
                    block.fields.get(name, values.blank((), kind)), kind
                )
        self._last_view = view
        self.decided_at[bar], self.replayed[bar] = decided_at, replayed


def _widened(today: Block, view: Block, id: str) -> Block:
    """Today's data, with room for the entities, fields and types that production saw."""
    if not today.grid.has_bars_of(view.grid) or (today.entities is None) != (view.entities is None):
        raise DataFlowError(f"Source {id!r} no longer has the grid or the shape that it had.")
    today = today.for_entities(all_entities([today.entities, view.entities]))
    fields = dict(today.fields)
    for name, array in view.fields.items():
        blank = values.blank((width(today.entities), len(today.span)), values.kind_of(array))
        current = fields.get(name, blank)
        fields[name] = values.as_kind(current, values.common_kind([current, array], name))
    return today.with_fields(fields)
