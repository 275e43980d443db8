"""These functions lay out a block as a long Arrow table, which is what a sink stores."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pyarrow as pa

from dataflow_core.errors import DataFlowError, listing, warn
from dataflow_core.graph.data import arrow
from dataflow_core.graph.data.block import Block, Entity, entity_count
from dataflow_core.graph.data.values import Array
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Ints, local_days
from dataflow_core.timeline.span import Span

KEY_COLUMNS = ("time", "entity")


def block_to_arrow(block: Block) -> pa.Table:
    """Return a row for each bar and entity: its time, its entity if it has one, and the fields."""
    if clash := block.fields.keys() & set(KEY_COLUMNS):
        raise DataFlowError(f"It cannot store a field named {listing(clash)}. Rename the field.")
    num_entities, bar_count = entity_count(block.entities), len(block.span)
    times = labels_to_arrow(block.grid, block.span.positions())
    columns = {"time": times.take(np.repeat(np.arange(bar_count), num_entities))}
    if block.entities is not None:
        names = entities_to_arrow(block.entities)
        columns["entity"] = names.take(np.tile(np.arange(num_entities), bar_count))
    for name, array in block.fields.items():
        columns[name] = to_column(array.T.ravel())
    return pa.table(columns)


def to_column(array: Array) -> pa.Array:
    """Return a 1-D field as a column in which each missing value is null."""
    return pa.array(array, from_pandas=True) if array.dtype == np.float64 else arrow.to_arrow(array)


def entities_to_arrow(entities: Sequence[Entity]) -> pa.Array:
    """Return entities as integers if they all are, and otherwise as text."""
    are_numbers = all(isinstance(entity, int) for entity in entities)
    return pa.array(entities if are_numbers else map(str, entities))


def warn_of_lost_values(
    place: object,
    block: Block,
    written: Collection[str],
    entities: Iterable[object],
    fields: Iterable[str],
) -> None:
    """Warn if the stored bars that a block replaces have values of entities or fields it lacks.

    That is what happens when two sinks write to one place.

    Args:
        written: The fields that are stored in their place.
        entities: Those that the stored bars have values of. Likewise `fields`.
    """
    lost_entities = sorted({*map(str, entities)} - {*map(str, block.entities or [""])})
    lost_fields = [name for name in fields if name not in (*KEY_COLUMNS, *written)]
    for what, lost in ("entities", lost_entities), ("fields", lost_fields):
        if lost:
            warn(
                f"A sink replaces whole bars, so {place} loses the values that it held for the "
                f"{what} {listing(lost)}. Give each sink its own place, or nodes.Join the streams."
            )


def first_and_last_time(grid: Grid, span: Span) -> pa.Array:
    """Return what the time column holds for a span's first bar and for its last."""
    return labels_to_arrow(grid, np.array([span.start, span.stop - 1]))


def labels_to_arrow(grid: Grid, positions: Ints) -> pa.Array:
    """Return these bars' labels as a sink stores them: as dates, or else as moments."""
    labels = grid.labels(positions)
    # Dates stay dates: as midnights they would be read back as known a day too early.
    if (labels != grid.completions(positions)).any():
        return pa.array(local_days(labels, grid.tz).astype("M8[D]"))
    return arrow.times_to_arrow(labels, grid.tz, grid.unit)
