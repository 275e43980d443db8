"""Published bars and their cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import sqlalchemy as sa

from dataflow_core.graph.data import arrow, values
from dataflow_core.graph.data.block import Block, width
from dataflow_core.graph.data.values import Array, Kind
from dataflow_core.production.ledger.database import append
from dataflow_core.production.ledger.schema import bars, cells, runs
from dataflow_core.timeline.grid import OwnGrid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span

Mode: TypeAlias = Literal["live", "backfill", "replay"]


@dataclass(frozen=True)
class Bar:
    time: int
    decided_at: int
    known_at: int
    mode: Mode
    digests: Mapping[str, str]


def publish(
    connection: sa.Connection,
    run_id: int,
    system: str,
    output: str,
    published: Sequence[Bar],
    block: Block,
    target_times: Mapping[str, Ints],
) -> None:
    """`block` has one column for each bar. The caller holds the system's lock."""
    shared = {"run_id": run_id, "system": system, "output": output}
    insert = bars.insert().returning(bars.c.id, sort_by_parameter_order=True)
    ids = connection.execute(insert, [shared | vars(bar) for bar in published]).scalars().all()
    count = width(block.entities)
    entities = pa.array([None] if block.entities is None else map(str, block.entities), pa.string())
    for field, array in block.fields.items():
        columns = {
            "bar_id": np.repeat(ids, count),
            "field": pa.repeat(field, array.size),
            "entity": entities.take(np.tile(np.arange(count), len(ids))),
            **value_columns(array.T.ravel()),
        }
        if field in target_times:
            columns["target_time"] = arrow.times_to_arrow(
                np.repeat(target_times[field], count), unit="us"
            )
        append(connection, cells, pa.table(columns))


def value_columns(array: Array) -> dict[str, Any]:
    kind = values.kind_of(array)
    if kind == "text":
        return {"kind": pa.repeat(kind, len(array)), "text": arrow.to_arrow(array)}
    return {
        "kind": pa.repeat(kind, len(array)),
        "bits": array.view(np.int64) if kind == "float" else array.astype(np.int64),
        "value": pa.array(values.as_floats(array), from_pandas=True),
    }


def values_from(kinds: Array, bits: Array, texts: Array, field: str) -> Array:
    """The inverse of `value_columns`. `bits` is 0 where there is none."""
    pieces = {}
    for kind in pd.unique(kinds):
        rows = kinds == kind
        pieces[kind] = rows, _decoded(kind, bits[rows], texts[rows])
    common = values.common_kind((piece for _, piece in pieces.values()), field)
    array = values.blank(len(kinds), common)
    for rows, piece in pieces.values():
        array[rows] = values.as_kind(piece, common)
    return array


def _decoded(kind: Kind, bits: Array, texts: Array) -> Array:
    if kind == "text":
        return texts
    return bits.view(np.float64) if kind == "float" else bits.astype(values.DTYPES[kind])


def published_times(
    connection: sa.Connection, system: str, outputs: Sequence[str], first: int, last: int
) -> set[int]:
    query = sa.select(bars.c.time).where(
        bars.c.system == system, bars.c.output.in_(outputs), bars.c.time.between(first, last)
    )
    return set(connection.scalars(query))


def edge_bar(
    connection: sa.Connection,
    system: str,
    edge: Literal["first", "last"],
    outputs: Sequence[str] | None = None,
    modes: Sequence[Mode] | None = None,
) -> sa.Row[Any] | None:
    order = bars.c.time if edge == "first" else bars.c.time.desc()
    query = bars.select().where(bars.c.system == system).order_by(order).limit(1)
    if outputs:
        query = query.where(bars.c.output.in_(outputs))
    if modes:
        query = query.where(bars.c.mode.in_(modes))
    return connection.execute(query).first()


def version_before(connection: sa.Connection, system: str, time: int) -> tuple[int, str] | None:
    """The model version and MLflow run behind the last bar published before this one."""
    query = sa.select(runs.c.model_version, runs.c.mlflow_run).join(bars).limit(1)
    query = query.where(bars.c.system == system, bars.c.time < time).order_by(bars.c.time.desc())
    found = connection.execute(query).first()
    return found and (found.model_version, found.mlflow_run)


def zone_of(connection: sa.Connection, system: str) -> str:
    if (last := edge_bar(connection, system, "last")) is None:
        return "UTC"
    details = connection.execute(sa.select(runs.c.details).filter_by(id=last.run_id)).scalar_one()
    return str(details["tz"])


def bars_between(
    connection: sa.Connection,
    system: str,
    start: int | None,
    end: int | None,
    as_of: int | None = None,
) -> Sequence[sa.Row[Any]]:
    """The bars with `start <= time < end` that were published by `as_of`, with their runs."""
    of_run = [runs.c[name] for name in ("model_version", "mlflow_run", "started_at", "finished_at")]
    query = sa.select(bars, *of_run).join(runs).where(bars.c.system == system)
    if start is not None:
        query = query.where(bars.c.time >= start)
    if end is not None:
        query = query.where(bars.c.time < end)
    if as_of is not None:
        query = query.where(bars.c.known_at <= as_of)
    return connection.execute(query.order_by(bars.c.time, bars.c.id)).all()


def cells_of(connection: sa.Connection, ids: Sequence[int], *more: str) -> dict[str, Array]:
    """The cells of these bars as columns; `bar` counts into `ids`."""
    names = ["bar_id", "field", "entity", "kind", "text", *more]
    query = sa.select(*(cells.c[name] for name in names), sa.func.coalesce(cells.c.bits, 0))
    rows: list[Any] = []
    for first in range(0, len(ids), 500):
        rows += connection.execute(query.where(cells.c.bar_id.in_(ids[first : first + 500]))).all()
    columns = {
        name: np.fromiter((row[at] for row in rows), object, len(rows))
        for at, name in enumerate([*names, "bits"])
    }
    bar = pd.Index(ids).get_indexer(columns.pop("bar_id").astype(np.int64))
    return columns | {"bar": bar, "bits": columns["bits"].astype(np.int64)}


def read_block(connection: sa.Connection, published: Sequence[sa.Row[Any]], tz: str) -> Block:
    """The cells of some bars of one output, in time order. Entities come back as text."""
    columns = cells_of(connection, [bar.id for bar in published])
    rows, names = pd.factorize(columns["entity"])
    entities = tuple(names) if len(names) else None
    fields = {}
    for field in pd.unique(columns["field"]):
        own = columns["field"] == field
        found = values_from(columns["kind"][own], columns["bits"][own], columns["text"][own], field)
        fields[field] = values.blank((width(entities), len(published)), values.kind_of(found))
        fields[field][np.maximum(rows[own], 0), columns["bar"][own]] = found
    grid = OwnGrid(np.array([bar.time for bar in published], np.int64), tz)
    return Block(grid, Span(0, len(published)), entities, fields)
