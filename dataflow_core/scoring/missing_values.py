"""Empty values in a result. Two runs agree on them and no score counts them, so they are told."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from dataflow_core.errors import listing, plural
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Mask
from dataflow_core.timeline.moments import format_moment

WHY_EMPTY = (
    "A model gives no value where a feature is missing, or for an entity that it was not fitted "
    "on. `dataflow replay --bar` shows each node's values."
)


@dataclass
class MissingValueCounts:
    """Counts by entity, over any number of blocks of one output."""

    cells: Counter[str] = field(default_factory=Counter)
    empty: Counter[str] = field(default_factory=Counter)
    first: str | None = None

    def add(self, block: Block, among: Mask | bool = True) -> None:
        entities = [str(entity) for entity in block.entities or [""]]
        bars = np.zeros(len(block.span), bool)
        for array in block.fields.values():
            counted = np.broadcast_to(among, array.shape)
            empty = values.is_missing(array) & counted
            self.cells.update(dict(zip(entities, counted.sum(axis=1).tolist(), strict=True)))
            self.empty.update(dict(zip(entities, empty.sum(axis=1).tolist(), strict=True)))
            bars |= empty.any(axis=0)
        if self.first is None and bars.any():
            label = block.grid.label(block.span.start + int(bars.argmax()))
            self.first = format_moment(label, block.grid.tz)

    def note(self, what: str) -> str | None:
        """`what` says which values were counted."""
        empty, cells = self.empty.total(), self.cells.total()
        if not empty:
            return None
        whole = [name for name, count in self.empty.items() if 0 < count == self.cells[name]]
        some = [name for name, count in self.empty.items() if count]
        whose = f", in {listing(some)}" if len(some) < len(self.cells) else ""
        if whole and empty < cells:
            whose = f", including all those of {listing(whole)}"
        return (
            f"Of {plural(cells, 'value')} {what}, {empty:,} {'is' if empty == 1 else 'are'} "
            f"empty{whose}; the first at {self.first}."
        )
