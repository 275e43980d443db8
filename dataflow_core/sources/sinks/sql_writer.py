"""A block as rows of a database's table."""

from __future__ import annotations

import datetime as dt
from typing import Any

import numpy as np
import pyarrow as pa
import sqlalchemy as sa

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.sources.readers.database import Address
from dataflow_core.sources.sinks.parquet_writer import arrow_rows, times_of
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span

_TYPES: dict[Any, Any] = {
    pa.float64(): sa.Double,
    pa.int64(): sa.BigInteger,
    pa.bool_(): sa.Boolean,
    pa.string(): sa.Text,
    pa.date32(): sa.Date,
}


def write(address: Address, name: str, block: Block) -> str:
    if block.grid.unit != "us":
        raise DataFlowError(f"A database keeps whole microseconds, so it cannot hold {block.grid}.")
    rows = arrow_rows(block)
    with address.transaction() as connection:
        table = address.reflect(connection, name)
        if table is None:
            table = _create(connection, name, rows.schema)
        if absent := [column for column in rows.column_names if column not in table.c]:
            raise DataFlowError(f"Table {name!r} has no column {listing(absent)}. Add it.")
        for field, kind in block.kinds.items():
            if kind == "float" and isinstance(table.c[field].type, sa.Integer):
                raise DataFlowError(f"Column {field!r} of {name!r} would round floats. Widen it.")
        connection.execute(table.delete().where(_within(table, block.grid, block.span)))
        for batch in rows.to_batches(50_000):
            records = batch.to_pylist()
            for record in records:
                record["time"] = _as_stored(table, record["time"])
            connection.execute(table.insert(), records)
        return _digest(connection, table, block.grid, block.span)


def stored(address: Address, name: str, grid: Grid, span: Span) -> str | None:
    with address.transaction() as connection:
        table = address.reflect(connection, name)
        return None if table is None else _digest(connection, table, grid, span)


def _create(connection: sa.Connection, name: str, schema: pa.Schema) -> sa.Table:
    # SQLite has no type for a moment, so there it is text with its offset.
    moment = sa.Text if connection.dialect.name == "sqlite" else sa.DateTime(timezone=True)
    columns = [
        sa.Column(
            f.name,
            _TYPES.get(f.type, moment),
            primary_key=f.name in ("time", "entity"),
            autoincrement=False,
        )
        for f in schema
    ]
    space, _, bare = name.rpartition(".")
    table = sa.Table(bare, sa.MetaData(), *columns, schema=space or None)
    table.create(connection)
    return table


def _as_stored(table: sa.Table, time: dt.date) -> dt.date | str:
    if not isinstance(time, dt.datetime):
        return time
    time = time.astimezone(dt.UTC)
    if isinstance(table.c.time.type, sa.String):
        return time.isoformat(timespec="microseconds")
    return time if getattr(table.c.time.type, "timezone", False) else time.replace(tzinfo=None)


def _within(table: sa.Table, grid: Grid, span: Span) -> Any:
    first, last = times_of(grid, np.array([span.start, span.stop - 1])).to_pylist()
    return table.c.time.between(_as_stored(table, first), _as_stored(table, last))


def _digest(connection: sa.Connection, table: sa.Table, grid: Grid, span: Span) -> str:
    rows = connection.execute(table.select().where(_within(table, grid, span)))
    return fingerprint("".join(sorted(repr(tuple(row)) for row in rows)))
