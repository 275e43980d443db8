"""`Address` connects to a user's own database, and `SqlScan` fetches a table's rows by time."""

from __future__ import annotations

import datetime as dt
import decimal
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import sqlalchemy as sa
from typing_extensions import override

from dataflow_core.errors import DataFlowError, ServiceError, SourceAbsentError, choices
from dataflow_core.graph.data.block import Entities
from dataflow_core.graph.data.values import Kind
from dataflow_core.graph.source import resolve_path
from dataflow_core.redaction import redact
from dataflow_core.sources.parsers.columns import Columns
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.readers.scan import Scan, TimeRange

_KINDS: dict[type, Kind] = {
    float: "float",
    decimal.Decimal: "float",
    int: "integer",
    bool: "boolean",
    str: "text",
}
# SQLite lets a boolean column hold text.
_BOOLEAN_WORDS = {"true": True, "t": True, "false": False, "f": False}


@dataclass(frozen=True)
class Address:
    """The URL of a database. As text, and in errors, it hides the password."""

    url: sa.URL = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> Address:
        """Parse a URL. A relative SQLite path starts where a source's other paths do."""
        try:
            url = sa.make_url(text)
        except (sa.exc.ArgumentError, ValueError):
            url = None
        if url is None or "@" in (url.host or ""):
            raise DataFlowError(
                "The database URL must look like postgresql://user:password@host/database or "
                "sqlite:///file.db. In a password, write @ as %40."
            )
        if url.drivername in ("postgres", "postgresql"):
            url = url.set(drivername="postgresql+psycopg2")
        if url.get_backend_name() == "sqlite" and url.database:
            url = url.set(database=resolve_path(url.database))
        return cls(url)

    def __str__(self) -> str:
        return redact(self.url.render_as_string())

    @property
    def is_sqlite(self) -> bool:
        """Whether the database is SQLite, which holds times as text."""
        return self.url.get_backend_name() == "sqlite"

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        """Connect for one transaction. A failure of the database is raised as `ServiceError`."""
        try:
            # No pool, so that a source can be copied and sent to another process.
            with sa.create_engine(self.url, poolclass=sa.NullPool).begin() as connection:
                yield connection
        except (ImportError, sa.exc.NoSuchModuleError) as error:
            raise DataFlowError(
                f"{self} needs a driver ({error}); see the extra [postgres]."
            ) from None
        except sa.exc.DBAPIError as error:
            reason = redact(" ".join(str(error.orig).split()), [str(self.url.password or "")])
            raise ServiceError(f"The database {self} failed: {reason}") from None

    def reflect(self, connection: sa.Connection, name: str) -> sa.Table | None:
        """Return the table or view called "name" or "schema.name", or None if there is none."""
        schema, _, table_name = name.rpartition(".")
        try:
            return sa.Table(
                table_name, sa.MetaData(), schema=schema or None, autoload_with=connection
            )
        except sa.exc.NoSuchTableError:
            return None


class SqlScan(Scan):
    """A table or view of Postgres or SQLite. Each read is one query, for a range of times."""

    def __init__(self, address: Address, name: str, columns: Columns) -> None:
        self.origin = Origin(f"table {name!r} of {address}")
        self._address, self._columns = address, columns
        if address.is_sqlite and not os.path.exists(address.url.database or ""):
            raise SourceAbsentError(f"There is no database {address}.")
        with address.transaction() as connection:
            table = address.reflect(connection, name)
            if table is None:
                inspector = sa.inspect(connection)
                names = [*inspector.get_table_names(), *inspector.get_view_names()]
                raise SourceAbsentError(f"{address} has no table {name!r}: {choices(name, names)}")
            self._table = table
            self.kinds = {c.name: self._find_kind(connection, c) for c in table.columns}

    def _find_kind(self, connection: sa.Connection, column: sa.Column[Any]) -> Kind | None:
        """Return the kind of field that a column is read as, or None if there is none."""
        if not isinstance(column.type, sa.types.NullType):
            try:
                return _KINDS.get(column.type.python_type)
            except NotImplementedError:
                return None
        # A computed column of a SQLite view has no type.
        example = connection.scalar(sa.select(column).where(column.is_not(None)).limit(1))
        return "text" if isinstance(example, str) else "float"

    def _raw_column(self, name: str) -> Any:
        """Return a column for a query, whose values come as the database holds them.

        SQLite's times are text in any form, which SQLAlchemy would read without its offset. It
        would also read the text "false" as true.
        """
        column = self._table.c[name]
        return sa.type_coerce(column, sa.types.NullType()) if self._address.is_sqlite else column

    @override
    def select(self, columns: Sequence[str], times: TimeRange, entities: Entities) -> pd.DataFrame:
        query = sa.select(*map(self._raw_column, columns)).where(*self._time_conditions(times))
        if entities is not None and (name := self._columns.entity):
            is_text = self.kinds[name] == "text"
            wanted = [str(entity) if is_text else entity for entity in entities]
            query = query.where(self._raw_column(name).in_(wanted))
        return self._fetch(query, columns)

    @override
    def distinct(self, column: str, limit: int | None = None) -> pd.Series:
        query = sa.select(self._raw_column(column))
        return self._fetch(query.limit(limit) if limit else query.distinct(), [column])[column]

    @override
    def time_bounds(self) -> pd.Series:
        name = self._columns.time[0]
        time = self._raw_column(name)
        lowest, highest = sa.select(sa.func.min(time)), sa.select(sa.func.max(time))
        queries = [lowest, highest]
        if self._address.is_sqlite:
            # Text sorts by its local time, so the true ends are among the rows near its own.
            early = time < sa.func.date(lowest.scalar_subquery(), "+2 day")
            late = time >= sa.func.date(highest.scalar_subquery(), "-2 day")
            order = sa.func.julianday(time)
            queries += [
                sa.select(time).where(early).order_by(order).limit(1),
                sa.select(time).where(late).order_by(order.desc()).limit(1),
            ]
        # A row without a time is fetched too, so that the parser refuses it.
        queries.append(sa.select(time).where(time.is_(None)).limit(1))
        with self._address.transaction() as connection:
            found = [row[0] for query in queries for row in connection.execute(query)]
        return _to_series(found if any(value is not None for value in found) else [], name)

    def _time_conditions(self, times: TimeRange) -> list[Any]:
        """Return the conditions that select the rows of these times."""
        name = self._columns.time[0]
        time, aware, naive = self._raw_column(name), times.aware(), times.naive()
        if self._address.is_sqlite:
            first = min(naive[0], aware[0].tz_localize(None)) - pd.Timedelta("2ms")
            last = max(naive[1], aware[1].tz_localize(None)) + pd.Timedelta("2ms")
            day, moment = pd.Timedelta("1D"), sa.func.julianday(time)
            exact = moment.between(
                sa.func.julianday(first.isoformat()), sa.func.julianday(last.isoformat())
            )
            # The first test can use an index. What is no time passes the second, to be refused.
            rough = time.between(f"{first - day:%Y-%m}", f"{last + 2 * day:%Y-%m-%d}")
            return [rough, exact | moment.is_(None)]
        if self.kinds[name] is not None:
            raise self.origin.error(f"column {name!r} is no timestamp or date. Cast it in a view.")
        bounds = aware if getattr(time.type, "timezone", False) else naive
        is_date = isinstance(time.type, sa.Date)
        return [time.between(*(m.date() if is_date else m.to_pydatetime() for m in bounds))]

    def _fetch(self, query: Any, columns: Sequence[str]) -> pd.DataFrame:
        with self._address.transaction() as connection:
            rows = connection.execute(query).all()
        cells = {name: [row[i] for row in rows] for i, name in enumerate(columns)}
        for name in columns:
            if self.kinds[name] == "boolean":
                cells[name] = [_to_boolean(cell) for cell in cells[name]]
        return pd.DataFrame({name: _to_series(items, name) for name, items in cells.items()})


def _to_boolean(cell: object) -> object:
    """Return a cell of a boolean column as a bool. Other text stays, to be refused as such."""
    if isinstance(cell, str):
        return _BOOLEAN_WORDS.get(cell.casefold(), cell)
    return None if cell is None else bool(cell)


def _to_series(items: list[Any], name: str) -> pd.Series:
    """Return fetched values as a column, in which only times are given a type."""
    column = pd.Series(items, dtype=object, name=name)
    if items and isinstance(items[0], dt.datetime):
        return pd.to_datetime(column, utc=items[0].tzinfo is not None)
    return column
