"""Queries whose rows come back as named tuples, each field from the column of the same name."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

import sqlalchemy as sa

Record = TypeVar("Record", bound=NamedTuple)

# Databases limit the number of parameters in a statement.
MAX_IDS_PER_QUERY = 500


def select_fields(record: type[Record], *tables: sa.Table) -> sa.Select[Any]:
    """Select the record's fields in order, each from the first table that has such a column."""
    columns = [
        next(table.c[name] for table in tables if name in table.c) for name in record._fields
    ]
    return sa.select(*columns)


def fetch_all(
    connection: sa.Connection, record: type[Record], query: sa.Select[Any]
) -> list[Record]:
    """Run a query that `select_fields` began, and return a record for each row."""
    return list(map(record._make, connection.execute(query).all()))


def fetch_first(
    connection: sa.Connection, record: type[Record], query: sa.Select[Any]
) -> Record | None:
    """Run a query that `select_fields` began, and return its first row, if it has one."""
    row = connection.execute(query.limit(1)).first()
    return None if row is None else record._make(row)
