"""`SqlSink` writes results to a table of a database.

SQLAlchemy is slow to import, so it is imported only once such a sink is made.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from dataflow_core.errors import DataFlowError, listing, warn
from dataflow_core.graph.call import ForecastField
from dataflow_core.graph.data import arrow
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.source import Sink
from dataflow_core.sources.sinks.forecast_rows import (
    FORECAST_KEYS,
    forecasts_to_arrow,
    is_forecast_table,
    written_fields,
)
from dataflow_core.sources.sinks.long_rows import (
    KEY_COLUMNS,
    block_to_arrow,
    first_and_last_time,
    warn_of_lost_values,
)
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import DAY
from dataflow_core.timeline.span import Span

if TYPE_CHECKING:
    import sqlalchemy as sa


class SqlSink(Sink):
    """A table of Postgres or SQLite, with the columns time, entity and the fields.

    The table is made if there is none. Each tile replaces its bars in one transaction.

    Args:
        forecasts: Write the table of `Backtest.forecasts` instead, without its column `actual`.
    """

    # For a sink that an earlier release pickled.
    forecasts = False

    def __init__(self, url: str, table: str, *, forecasts: bool = False) -> None:
        from dataflow_core.sources.readers.database import Address

        self._address, self.table, self.forecasts = Address.parse(url), table, forecasts

    def _write(self, block: Block, forecasts: Mapping[str, ForecastField]) -> str:
        if block.grid.unit != "us":
            raise DataFlowError(
                f"A database keeps whole microseconds, so it cannot hold {block.grid}."
            )
        rows = forecasts_to_arrow(block, forecasts) if self.forecasts else block_to_arrow(block)
        keys = FORECAST_KEYS if self.forecasts else KEY_COLUMNS
        with self._address.transaction() as connection:
            table = self._address.reflect(connection, self.table)
            if table is None:
                table = _create_table(connection, self.table, rows.schema, keys)
            _check_columns(table, self.table, rows)
            _check_replaced(connection, table, block, written_fields(rows, block, forecasts))
            connection.execute(table.delete().where(_time_condition(table, block.grid, block.span)))
            _insert_rows(connection, table, rows)
            _check_stored(connection, table, rows, block)
            return _digest_rows(connection, table, block.grid, block.span)

    def _stored_digest(self, grid: Grid, span: Span) -> str | None:
        with self._address.transaction() as connection:
            table = self._address.reflect(connection, self.table)
            return None if table is None else _digest_rows(connection, table, grid, span)


def _create_table(
    connection: sa.Connection, name: str, schema: pa.Schema, keys: Sequence[str]
) -> sa.Table:
    """Create a table with the schema's columns, of which `keys` make its primary key."""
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
        sa.Column(field.name, types.get(field.type, time_type), autoincrement=False)
        for field in schema
    ]
    key = sa.PrimaryKeyConstraint(*(column for column in keys if column in schema.names))
    schema_name, _, table_name = name.rpartition(".")
    table = sa.Table(table_name, sa.MetaData(), *columns, key, schema=schema_name or None)
    table.create(connection)
    return table


def _check_columns(table: sa.Table, name: str, rows: pa.Table) -> None:
    """Raise if the table lacks one of the columns, or would round one of them."""
    import sqlalchemy as sa

    if absent := [column for column in rows.column_names if column not in table.c]:
        raise DataFlowError(f"Table {name!r} has no column {listing(absent)}. Add it.")
    for field, kind in _number_columns(rows).items():
        if kind == "float" and isinstance(table.c[field].type, sa.Integer):
            raise DataFlowError(f"Column {field!r} of {name!r} would round floats. Widen it.")
    for column in _moment_columns(rows):
        keeps_only_dates = isinstance(table.c[column].type, sa.Date)
        if keeps_only_dates and (arrow.times_from_arrow(rows[column]) % DAY).any():
            raise DataFlowError(
                f"Column {column!r} of {name!r} holds dates, and would drop the bars' time of day. "
                "Make it a timestamp."
            )


def _number_columns(rows: pa.Table) -> dict[str, str]:
    """Return "float" or "integer" for each column of such values, apart from the keys."""
    kinds = {pa.float64(): "float", pa.int64(): "integer"}
    numbers = (field for field in rows.schema if field.type in kinds)
    return {field.name: kinds[field.type] for field in numbers if field.name not in KEY_COLUMNS}


def _moment_columns(rows: pa.Table) -> list[str]:
    return [field.name for field in rows.schema if pa.types.is_timestamp(field.type)]


def _check_replaced(
    connection: sa.Connection, table: sa.Table, block: Block, written: Sequence[str]
) -> None:
    """Warn if the rows that the block will replace have entities or fields that it lacks."""
    import sqlalchemy as sa

    in_span = _time_condition(table, block.grid, block.span)
    entities: Sequence[object] = ()
    if "entity" in table.c:
        entity = table.c.entity
        query = sa.select(entity).distinct().where(in_span, entity.is_not(None))
        entities = connection.scalars(query).all()
    # The database itself fills a column with a default, or a serial key.
    others = [
        column
        for column in table.c
        if column.name not in (*KEY_COLUMNS, *written)
        and not (column.server_default or column.primary_key)
    ]
    filled = [
        column.name
        for column in others
        if connection.scalar(sa.select(sa.func.count(column)).where(in_span))
    ]
    if is_forecast_table(table.c.keys()):
        filled += connection.scalars(sa.select(table.c.field).distinct().where(in_span))
    warn_of_lost_values(f"table {table.fullname!r}", block, written, entities, filled)


def _check_stored(connection: sa.Connection, table: sa.Table, rows: pa.Table, block: Block) -> None:
    """Read back each column that may not hold its field's numbers, and tell of one that changed.

    A changed integer is an error. A changed float is a warning, since a column such as
    NUMERIC(10, 2) may be meant to round.
    """
    import sqlalchemy as sa

    safe_types = {"float": sa.Double, "integer": sa.Integer}
    for field, kind in _number_columns(rows).items():
        column = table.c[field]
        if isinstance(column.type, safe_types[kind]):
            continue
        # Without its type, SQLAlchemy gives the values as the database holds them.
        raw: sa.ColumnElement[Any] = sa.type_coerce(column, sa.types.NullType())
        in_span = _time_condition(table, block.grid, block.span)
        found = connection.scalars(sa.select(raw).where(in_span, column.is_not(None)))
        stored = {float(x) if kind == "float" else Decimal(x) for x in found}
        if changed := [x for x in rows[field].drop_null().to_pylist() if x not in stored]:
            problem = f"Column {field!r} of {table.fullname!r}, a {column.type}, rounds"
            if kind == "integer":
                raise DataFlowError(f"{problem} the integer {changed[0]}. Make it a BIGINT.")
            warn(f"{problem} the field's floats. Make it a DOUBLE PRECISION to keep them.")


def _insert_rows(connection: sa.Connection, table: sa.Table, rows: pa.Table) -> None:
    for batch in rows.to_batches(50_000):
        records = batch.to_pylist()
        for name in _moment_columns(rows):
            as_text = _holds_text(column := table.c[name])
            for record in records:
                record[name] = _to_stored_time(record[name], column, as_text)
        # Without any record, SQLAlchemy would insert one row of defaults.
        if records:
            connection.execute(table.insert(), records)


def _holds_text(column: sa.Column[Any]) -> bool:
    import sqlalchemy as sa

    return isinstance(column.type, sa.String)


def _to_stored_time(time: dt.date, column: sa.Column[Any], as_text: bool) -> dt.date | str:
    """Return a time as the column holds it: in UTC, and as text, with a zone or without."""
    if not isinstance(time, dt.datetime):
        return time
    time = time.astimezone(dt.UTC)
    if as_text:
        return time.isoformat(timespec="microseconds")
    return time if getattr(column.type, "timezone", False) else time.replace(tzinfo=None)


def _time_condition(table: sa.Table, grid: Grid, span: Span) -> sa.ColumnElement[bool]:
    """Return the condition that selects the rows of these bars."""
    as_text = _holds_text(table.c.time)
    times = first_and_last_time(grid, span).to_pylist()
    first, last = (_to_stored_time(time, table.c.time, as_text) for time in times)
    return table.c.time.between(first, last)


def _digest_rows(connection: sa.Connection, table: sa.Table, grid: Grid, span: Span) -> str:
    rows = connection.execute(table.select().where(_time_condition(table, grid, span)))
    return fingerprint("".join(sorted(repr(tuple(row)) for row in rows)))
