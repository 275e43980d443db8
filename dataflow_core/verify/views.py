"""What production saw of its sources, laid over what they hold today."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.tile import run_warm
from dataflow_core.errors import DataFlowError
from dataflow_core.graph import values
from dataflow_core.graph.block import Block, all_entities, width
from dataflow_core.sources._readers import reader_of
from dataflow_core.timeline.span import Span

Data = Mapping[str, Block]


def run_on(lane: Plan, data: Data, bars: Span) -> dict[str, Block]:
    """A batch run with these blocks for its sources. Returns every stream."""
    plan = replace(lane, readers={**lane.readers, **{id: reader_of(b) for id, b in data.items()}})
    return run_warm(plan, dict.fromkeys(lane.outputs, bars), keep=plan.grids)


@dataclass
class Stretch:
    """Bars whose views of the sources agree wherever they overlap, so one batch can hold them.

    `seen` is `today`, with what production saw in the place of the cells that these bars read.
    """

    today: dict[str, Block]
    seen: dict[str, Block]
    decided_at: dict[int, int] = field(default_factory=dict)
    replayed: dict[int, dict[str, Block]] = field(default_factory=dict)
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
