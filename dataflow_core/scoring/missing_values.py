"""Counts the empty values in a result, and describes them in a sentence.

Two runs agree on an empty value and no score counts it, so nothing else would tell the user.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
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
    """How many values of one output are empty, summed over any number of its blocks.

    Attributes:
        cells: The number of values counted, by entity.
        empty: The number of those that are missing, by entity.
        first_empty: The time of the first empty value that was added, as text.
    """

    cells: Counter[str] = field(default_factory=Counter)
    empty: Counter[str] = field(default_factory=Counter)
    first_empty: str | None = None

    def add(self, block: Block, steps: Mapping[str, Mask] | None = None) -> None:
        """Count a block's values.

        Args:
            steps: The bars that count, for each field that some lack. See `step_masks`.
        """
        entities = [str(entity) for entity in block.entities or [""]]
        has_empty = np.zeros(len(block.span), bool)
        for name, array in block.fields.items():
            counted = np.broadcast_to((steps or {}).get(name, True), array.shape)
            empty = values.is_missing(array) & counted
            self.cells.update(dict(zip(entities, counted.sum(axis=1).tolist(), strict=True)))
            self.empty.update(dict(zip(entities, empty.sum(axis=1).tolist(), strict=True)))
            has_empty |= empty.any(axis=0)
        if self.first_empty is None and has_empty.any():
            label = block.grid.label(block.span.start + int(has_empty.argmax()))
            self.first_empty = format_moment(label, block.grid.tz)

    def describe(self, what: str) -> str | None:
        """Return a sentence about the empty values, or None if there are none.

        Args:
            what: Which values were counted, such as "published for 'forecast'".
        """
        empty, cells = self.empty.total(), self.cells.total()
        if not empty:
            return None
        all_empty = [name for name, count in self.empty.items() if 0 < count == self.cells[name]]
        any_empty = [name for name, count in self.empty.items() if count]
        if all_empty and empty < cells:
            whose = f", including all those of {listing(all_empty)}"
        elif len(any_empty) < len(self.cells):
            whose = f", in {listing(any_empty)}"
        else:
            whose = ""
        return (
            f"Of {plural(cells, 'value')} {what}, {empty:,} {'is' if empty == 1 else 'are'} "
            f"empty{whose}; the first at {self.first_empty}."
        )
