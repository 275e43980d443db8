"""Ingested rows. Each batch records the dataset's shape as it was after that batch."""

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
from dataflow_core.production.ledger.database import append
from dataflow_core.production.ledger.predictions import value_columns, values_from
from dataflow_core.production.ledger.schema import batches, observations
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.grid_description import describe_grid, grid_from_description
from dataflow_core.timeline.span import EMPTY, Span

_table = observations.c


@dataclass(frozen=True)
class Shape:
    dataset: str
    last_batch: int
    grid: Grid
    entities: Entities
    kinds: Mapping[str, Kind]


def datasets(connection: sa.Connection) -> list[str]:
    return sorted(connection.scalars(sa.select(batches.c.dataset).distinct()))


def shape_of(connection: sa.Connection, dataset: str) -> Shape | None:
    query = batches.select().filter_by(dataset=dataset).order_by(batches.c.id.desc()).limit(1)
    if (batch := connection.execute(query).first()) is None:
        return None
    grid, entities, kinds = (batch.shape[key] for key in ("grid", "entities", "kinds"))
    return Shape(
        dataset, batch.id, grid_from_description(grid), entities and tuple(entities), dict(kinds)
    )


def append_rows(
    connection: sa.Connection, run_id: int, dataset: str, rows: Rows, before: Shape | None
) -> None:
    if rows.grid.unit != "us":
        raise DataFlowError(f"The ledger keeps whole microseconds, so it cannot hold {rows.grid}.")
    kinds = dict(before.kinds if before else {})
    for name, array in rows.fields.items():
        if name not in kinds or not values.is_missing(array).all():
            samples = [np.ones(1, values.DTYPES[kinds[name]])] if name in kinds else []
            kinds[name] = values.common_kind([*samples, array], name)
    shape = {
        "grid": describe_grid(rows.grid),
        "entities": rows.entities and sorted_entities(rows.entities),
        "kinds": list(kinds.items()),
    }
    insert = batches.insert().values(run_id=run_id, dataset=dataset, shape=shape)
    batch = connection.execute(insert.returning(batches.c.id)).scalar_one()
    names = pa.array([None] if rows.entities is None else map(str, rows.entities), pa.string())
    keys = {
        "batch_id": np.full(len(rows), batch),
        "dataset": pa.repeat(dataset, len(rows)),
        "time": arrow.times_to_arrow(rows.grid.labels(rows.position), unit="us"),
        "known_at": arrow.times_to_arrow(rows.known_at, unit="us"),
        "entity": names.take(rows.entity),
    }
    for name, array in rows.fields.items():
        cells = {"field": pa.repeat(name, len(rows)), **value_columns(array)}
        append(connection, observations, pa.table(keys | cells))


def extent(connection: sa.Connection, shape: Shape, as_of: int | None) -> Span:
    query = sa.select(_table.time).where(_held(shape)).limit(1)
    query = query if as_of is None else query.where(_table.known_at <= as_of)
    first, last = (
        connection.scalar(query.order_by(way)) for way in (_table.time, _table.time.desc())
    )
    return EMPTY if first is None or last is None else shape.grid.span(first, last + 1)


def read(connection: sa.Connection, shape: Shape, span: Span) -> Rows:
    grid, names = shape.grid, ["time", "entity", "known_at", "field", "kind", "text"]
    query = sa.select(*(_table[name] for name in names), sa.func.coalesce(_table.bits, 0)).where(
        _held(shape),
        _table.time.between(grid.label(span.start), grid.label(span.stop - 1)),
        _table.field.in_(list(shape.kinds)),
    )
    found = connection.execute(query).all()
    cells = {
        name: np.fromiter((row[at] for row in found), object, len(found))
        for at, name in enumerate([*names, "bits"])
    }
    entity = pd.Index(list(map(str, shape.entities or ()))).get_indexer(cells["entity"]).clip(0)
    columns = [grid.floor(cells["time"].astype(np.int64)), entity, cells["known_at"]]
    keys, row = np.unique(np.array(columns, np.int64), axis=1, return_inverse=True)
    fields = {}
    for name, kind in shape.kinds.items():
        fields[name] = values.blank(keys.shape[1], kind)
        if (own := cells["field"] == name).any():
            bits = cells["bits"][own].astype(np.int64)
            stored = values_from(cells["kind"][own], bits, cells["text"][own], name)
            fields[name][row.ravel()[own]] = values.as_kind(stored, kind)
    return Rows(grid, shape.entities, keys[0], keys[1], keys[2], fields)


def _held(shape: Shape) -> sa.ColumnElement[bool]:
    return (_table.dataset == shape.dataset) & (_table.batch_id <= shape.last_batch)
