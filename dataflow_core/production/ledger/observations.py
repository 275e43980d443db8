"""Writing and reading the rows of ingested datasets.

Each ingest that adds rows is a *batch*, which also records the dataset's shape after it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import sqlalchemy as sa

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data import arrow, values
from dataflow_core.graph.data.block import Entities, sorted_entities
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Kind
from dataflow_core.production.ledger.cell_values import (
    decode_values,
    encode_values,
    rows_to_columns,
    widen_stored,
)
from dataflow_core.production.ledger.database import bulk_insert
from dataflow_core.production.ledger.schema import batches, observations
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.grid_description import describe_grid, grid_from_description
from dataflow_core.timeline.span import EMPTY, Span

_columns = observations.c


@dataclass(frozen=True)
class Shape:
    """A dataset's grid, entities and fields, as they were after one batch.

    Attributes:
        last_batch: That batch's id. A read with this shape ignores all later batches.
        kinds: The kind of each field, by name.
    """

    dataset: str
    last_batch: int
    grid: Grid
    entities: Entities
    kinds: Mapping[str, Kind]


def dataset_names(connection: sa.Connection) -> list[str]:
    """Return the name of every dataset that has rows, sorted."""
    return sorted(connection.scalars(sa.select(batches.c.dataset).distinct()))


def read_shape(connection: sa.Connection, dataset: str) -> Shape | None:
    """Return a dataset's shape after its newest batch, or None if there is no such dataset."""
    query = batches.select().filter_by(dataset=dataset).order_by(batches.c.id.desc()).limit(1)
    if (batch := connection.execute(query).first()) is None:
        return None
    grid, entities, kinds = (batch.shape[key] for key in ("grid", "entities", "kinds"))
    return Shape(
        dataset, batch.id, grid_from_description(grid), entities and tuple(entities), dict(kinds)
    )


def append_rows(
    connection: sa.Connection, run_id: int, dataset: str, rows: Rows, previous: Shape | None
) -> None:
    """Write rows as a new batch. The caller holds the dataset's lock.

    Args:
        rows: Their `entities` must include all that the dataset has already.
        previous: The dataset's shape before this batch, or None for its first.
    """
    if rows.grid.unit != "us":
        raise DataFlowError(f"The ledger keeps whole microseconds, so it cannot hold {rows.grid}.")
    kinds = dict(previous.kinds if previous else {})
    for name, array in rows.fields.items():
        if name not in kinds or not values.is_missing(array).all():
            # One value stands for those that are stored, so the kind can only widen.
            samples = [np.ones(1, values.DTYPES[kinds[name]])] if name in kinds else []
            kind = values.common_kind([*samples, array], name)
            # Rows cannot be taken back, so refuse now what a read would have to round.
            values.as_kind(array, kind, name)
            if (kinds.get(name), kind) == ("integer", "float"):
                values.as_kind(_read_large_integers(connection, dataset, name), kind, name)
            kinds[name] = kind
    shape = {
        "grid": describe_grid(rows.grid),
        "entities": rows.entities and sorted_entities(rows.entities),
        "kinds": list(kinds.items()),
    }
    insert = batches.insert().values(run_id=run_id, dataset=dataset, shape=shape)
    batch_id = connection.execute(insert.returning(batches.c.id)).scalar_one()
    entity_names = pa.array(
        [None] if rows.entities is None else map(str, rows.entities), pa.string()
    )
    key_columns = {
        "batch_id": np.full(len(rows), batch_id),
        "dataset": pa.repeat(dataset, len(rows)),
        "time": arrow.times_to_arrow(rows.grid.labels(rows.position), unit="us"),
        "known_at": arrow.times_to_arrow(rows.known_at, unit="us"),
        "entity": entity_names.take(rows.entity),
    }
    for name, array in rows.fields.items():
        value_columns = {"field": pa.repeat(name, len(rows)), **encode_values(array)}
        bulk_insert(connection, observations, pa.table(key_columns | value_columns))


def _read_large_integers(connection: sa.Connection, dataset: str, field: str) -> values.Array:
    """Return a field's stored integers that lie beyond those that every float can hold."""
    limit = values.MAX_EXACT_INTEGER
    query = sa.select(_columns.bits).filter_by(dataset=dataset, field=field, kind="integer")
    query = query.where(~_columns.bits.between(-limit, limit))
    return np.array(connection.scalars(query).all(), np.int64)


def read_extent(connection: sa.Connection, shape: Shape, as_of: int | None) -> Span:
    """Return the span from a dataset's first bar to its last, by the rows known at `as_of`."""
    query = sa.select(_columns.time).where(_in_batches_of(shape)).limit(1)
    if as_of is not None:
        query = query.where(_columns.known_at <= as_of)
    first = connection.scalar(query.order_by(_columns.time))
    last = connection.scalar(query.order_by(_columns.time.desc()))
    return EMPTY if first is None or last is None else shape.grid.span(first, last + 1)


def read_rows(connection: sa.Connection, shape: Shape, span: Span) -> Rows:
    """Return every version of the rows in `span`, with the fields that `shape` names."""
    grid, names = shape.grid, ["time", "entity", "known_at", "field", "kind", "text"]
    query = sa.select(*(_columns[name] for name in names), sa.func.coalesce(_columns.bits, 0))
    query = query.where(
        _in_batches_of(shape),
        _columns.time.between(grid.label(span.start), grid.label(span.stop - 1)),
        _columns.field.in_(list(shape.kinds)),
    )
    cells = rows_to_columns(connection.execute(query).all(), [*names, "bits"])
    entity_names = pd.Index(list(map(str, shape.entities or ())))
    entity = entity_names.get_indexer(cells["entity"]).clip(0)
    # The cells with the same bar, entity and knowledge time are the fields of one row.
    cell_keys = [grid.floor(cells["time"].astype(np.int64)), entity, cells["known_at"]]
    row_keys, row_of_cell = np.unique(np.array(cell_keys, np.int64), axis=1, return_inverse=True)
    fields = {}
    for name, kind in shape.kinds.items():
        fields[name] = values.blank(row_keys.shape[1], kind)
        mask = cells["field"] == name
        if mask.any():
            bits = cells["bits"][mask].astype(np.int64)
            stored = decode_values(cells["kind"][mask], bits, cells["text"][mask], name)
            fields[name][row_of_cell.ravel()[mask]] = widen_stored(stored, kind, name)
    return Rows(grid, shape.entities, row_keys[0], row_keys[1], row_keys[2], fields)


def _in_batches_of(shape: Shape) -> sa.ColumnElement[bool]:
    """Return the condition for the dataset's rows up to the shape's last batch."""
    return (_columns.dataset == shape.dataset) & (_columns.batch_id <= shape.last_batch)
