"""Puts two blocks on the same entities, fields and labels, so that their cells correspond."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities, all_entities, entity_count
from dataflow_core.graph.data.values import Kind
from dataflow_core.timeline.grid import OwnGrid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span


def labels_of(block: Block) -> Ints:
    """Return the label of each of the block's bars, in nanoseconds."""
    return block.grid.labels(block.span.positions())


def align_columns(left: Block, right: Block) -> tuple[Block, Block]:
    """Return both blocks with the entities and fields of both, in one order.

    A column that one side lacks is missing there. Entities become text, as the ledger keeps them.
    Each block keeps its bars: `reindex` aligns those.
    """
    left, right = (
        replace(left, entities=_entities_as_text(left, right)),
        replace(right, entities=_entities_as_text(right, left)),
    )
    entities = all_entities([left.entities, right.entities])
    kinds = right.kinds | left.kinds
    return _with_columns(left, entities, kinds), _with_columns(right, entities, kinds)


def reindex(block: Block, labels: Ints) -> Block:
    """Return the block's bars with these sorted labels. A bar that it lacks is missing."""
    present = labels_of(block)
    grid, span = OwnGrid(labels, block.grid.tz), Span(0, len(labels))
    if np.array_equal(present, labels):
        return replace(block, grid=grid, span=span)
    _, in_result, in_block = np.intersect1d(
        labels, present, assume_unique=True, return_indices=True
    )
    result = Block.blank(grid, span, block.entities, block.kinds)
    for name, array in result.fields.items():
        array[:, in_result] = block.fields[name][:, in_block]
    return result


def _entities_as_text(block: Block, other: Block) -> Entities:
    """Return the entities by which the columns of `block` are matched with those of `other`."""
    if block.entities is not None:
        return tuple(map(str, block.entities))
    if other.entities is not None and block.fields and other.fields:
        # Columns without an entity must match no entity's, and not be repeated for each.
        return ("",)
    return None


def _with_columns(block: Block, entities: Entities, kinds: Mapping[str, Kind]) -> Block:
    """Return the block with just these entities and fields, missing where it has none."""
    block = block.for_entities(entities)
    shape = (entity_count(entities), len(block.span))
    return block.with_fields(
        {
            name: block.fields[name] if name in block.fields else values.blank(shape, kind)
            for name, kind in kinds.items()
        }
    )
