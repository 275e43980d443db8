"""`SqlSink` writes results to a table of a database.

SQLAlchemy is slow to import, so it is imported only once such a sink is made.
"""

from __future__ import annotations

import datetime as dt
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.source import Sink
from dataflow_core.sources.sinks.long_rows import KEY_COLUMNS, block_to_arrow, first_and_last_time
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span

if TYPE_CHECKING:
    import sqlalchemy as sa


class SqlSink(Sink):
    """A table of Postgres or SQLite, with the columns time, entity and the fields.

    The table is made if there is none. Each tile replaces its bars in one transaction.
    """

    def __init__(self, url: str, table: str) -> None:
        from dataflow_core.sources.readers.database import Address

        self._address, self.table = Address.parse(url), table

    def _write(self, block: Block) -> str:
        if block.grid.unit != "us":
            raise DataFlowError(
                f"A database keeps whole microseconds, so it cannot hold {block.grid}."
            )
        rows = block_to_arrow(block)
        with self._address.transaction() as connection:
            table = self._address.reflect(connection, self.table)
            if table is None:
                table = _create_table(connection, self.table, rows.schema)
            _check_columns(table, self.table, rows.column_names, block)
            connection.execute(table.delete().where(_time_condition(table, block.grid, block.span)))
            _insert_rows(connection, table, rows)
            return _digest_rows(connection, table, block.grid, block.span)

    def _stored_digest(self, grid: Grid, span: Span) -> str | None:
        with self._address.transaction() as connection:
            table = self._address.reflect(connection, self.table)
            return None if table is None else _digest_rows(connection, table, grid, span)


def _create_table(connection: sa.Connection, name: str, schema: pa.Schema) -> sa.Table:
    """Create a table with the schema's columns, whose primary key is the time and the entity."""
    import sqlalchemy as sa

    types: dict[Any, Any] = {
        pa.float64(): sa.Double,
        pa.int64(): sa.BigInteger,
        pa.bool_(): sa.Boolean,
        pa.string(): sa.Text,
        pa.date32(): sa.Date,
    }
    # SQLite has no type for a moment, so there it is text with its offset.
    time_type = sa.Text if connection.dialect.name == "sqlite" else sa.DateTime(timezone=True)
    columns = [
        sa.Column(
            field.name,
            types.get(field.type, time_type),
            primary_key=field.name in KEY_COLUMNS,
            autoincrement=False,
        )
        for field in schema
    ]
    schema_name, _, table_name = name.rpartition(".")
    table = sa.Table(table_name, sa.MetaData(), *columns, schema=schema_name or None)
    table.create(connection)
    return table


def _check_columns(table: sa.Table, name: str, columns: list[str], block: Block) -> None:
    """Raise if the table lacks one of the columns, or would round one of the block's fields."""
    import sqlalchemy as sa

    if absent := [column for column in columns if column not in table.c]:
        raise DataFlowError(f"Table {name!r} has no column {listing(absent)}. Add it.")
    for field, kind in block.kinds.items():
        if kind == "float" and isinstance(table.c[field].type, sa.Integer):
            raise DataFlowError(f"Column {field!r} of {name!r} would round floats. Widen it.")


def _insert_rows(connection: sa.Connection, table: sa.Table, rows: pa.Table) -> None:
    as_text = _holds_times_as_text(table)
    for batch in rows.to_batches(50_000):
        records = batch.to_pylist()
        for record in records:
            record["time"] = _to_stored_time(record["time"], table, as_text)
        connection.execute(table.insert(), records)


def _holds_times_as_text(table: sa.Table) -> bool:
    import sqlalchemy as sa

    return isinstance(table.c.time.type, sa.String)


def _to_stored_time(time: dt.date, table: sa.Table, as_text: bool) -> dt.date | str:
    """Return a time as the table holds it: in UTC, and as text, with a zone or without."""
    if not isinstance(time, dt.datetime):
        return time
    time = time.astimezone(dt.UTC)
    if as_text:
        return time.isoformat(timespec="microseconds")
    return time if getattr(table.c.time.type, "timezone", False) else time.replace(tzinfo=None)


def _time_condition(table: sa.Table, grid: Grid, span: Span) -> sa.ColumnElement[bool]:
    """Return the condition that selects the rows of these bars."""
    as_text = _holds_times_as_text(table)
    times = first_and_last_time(grid, span).to_pylist()
    first, last = (_to_stored_time(time, table, as_text) for time in times)
    return table.c.time.between(first, last)


def _digest_rows(connection: sa.Connection, table: sa.Table, grid: Grid, span: Span) -> str:
    rows = connection.execute(table.select().where(_time_condition(table, grid, span)))
    return fingerprint("".join(sorted(repr(tuple(row)) for row in rows)))
