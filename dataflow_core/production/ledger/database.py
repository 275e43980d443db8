"""The ledger's database, Postgres or SQLite: connections, locks, migrations and bulk writes."""

from __future__ import annotations

import functools
import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa
import sqlalchemy as sa
from filelock import FileLock
from pyarrow import csv

from dataflow_core.errors import DataFlowError, ServiceError
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace

# Code outside this package only passes a connection on to the ledger's functions.
Connection: TypeAlias = sa.Connection

VERSION_TABLE = "dataflow_version"
REVISIONS = ("0001",)


class Database:
    def __init__(self, settings: Settings) -> None:
        self._workspace = Workspace(settings)
        self._locks = self._workspace.folder("locks")
        self._engine = _engine(settings.ledger, os.getpid())
        self.is_postgres = self._engine.dialect.name == "postgresql"

    @classmethod
    def open(cls, settings: Settings) -> Database:
        """An empty database gets its tables. One of another release is refused."""
        database = cls(settings)
        revision = database.revision()
        if revision is None:
            database.upgrade()
        elif revision != REVISIONS[-1]:
            raise DataFlowError(
                f"The ledger at {database} has schema {revision}, and this DataFlow needs "
                f"{REVISIONS[-1]}. Back it up, then run `dataflow db upgrade`."
            )
        return database

    def __reduce__(self) -> tuple[Any, ...]:
        return Database, (self._workspace.settings,)

    def __str__(self) -> str:
        return self._workspace.redact(self._engine.url.render_as_string())

    def revision(self) -> str | None:
        with self.reading() as connection:
            if not sa.inspect(connection).has_table(VERSION_TABLE):
                return None
            found = connection.scalar(sa.text(f"SELECT version_num FROM {VERSION_TABLE}"))
        if found not in (None, *REVISIONS):
            raise DataFlowError(
                f"The ledger at {self} has schema {found}, which is newer than this DataFlow's "
                f"{REVISIONS[-1]}. Upgrade DataFlow."
            )
        return None if found is None else str(found)

    def upgrade(self) -> None:
        from alembic import command
        from alembic.config import Config

        self.revision()
        config = Config()
        scripts = str(Path(__file__).with_name("migrations"))
        config.set_main_option("script_location", scripts.replace("%", "%%"))
        with self.writing("migrations") as connection:
            config.attributes["connection"] = connection
            command.upgrade(config, "head")

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with self._reaching(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self, lock: str | None = None) -> Iterator[sa.Connection]:
        """One transaction. Writers that name the same lock take turns."""
        with self._reaching(), self._engine.begin() as connection:
            if not self.is_postgres:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            elif lock:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_key(lock))))
            yield connection

    @contextmanager
    def alone(self, lock: str) -> Iterator[None]:
        """Take turns at slow work outside the database, without blocking its writers."""
        if self.is_postgres:
            with self.writing(lock):
                yield
        else:
            with FileLock(self._locks / f"{_key(lock):x}"):
                yield

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        driver: Any = self._engine.dialect.loaded_dbapi
        try:
            yield
        except (sa.exc.DBAPIError, driver.Error) as error:
            reason = " ".join(str(getattr(error, "orig", error)).split())
            message = f"The ledger at {self} failed: {self._workspace.redact(reason)}"
            raise ServiceError(message) from None


@functools.lru_cache(maxsize=8)
def _engine(text: str, process: int) -> sa.Engine:
    """Kept for each process, since a forked one must not share its parent's connections."""
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    if url and url.get_backend_name() == "sqlite":
        # The driver's own transactions would leave DDL and reads outside them.
        options = {"timeout": 120, "isolation_level": None}
        return sa.create_engine(url, connect_args=options, poolclass=sa.NullPool)
    if (
        not url
        or url.get_backend_name() not in ("postgres", "postgresql")
        or "@" in (url.host or "")
    ):
        raise DataFlowError(
            "DATAFLOW_LEDGER_URL must look like postgresql://user:password@host/database or "
            "sqlite:////path/ledger.db. In a password, write @ as %40."
        )
    try:
        return sa.create_engine(
            url.set(drivername="postgresql+psycopg2"),
            connect_args={"connect_timeout": 10},
            pool_pre_ping=True,
        )
    except ImportError:
        raise DataFlowError("Postgres needs a driver. Install the extra [postgres].") from None


def _key(name: str) -> int:
    return int.from_bytes(hashlib.sha256(f"dataflow {name}".encode()).digest()[:7])


def append(connection: sa.Connection, table: sa.Table, rows: pa.Table) -> None:
    """Write many rows in the connection's transaction; on Postgres, with COPY."""
    columns = ", ".join(f'"{name}"' for name in rows.column_names)
    cursor = connection.connection.cursor()
    for batch in rows.to_batches(max_chunksize=100_000):
        if connection.dialect.name == "postgresql":
            text = io.BytesIO()
            csv.write_csv(batch, text, csv.WriteOptions(include_header=False))
            text.seek(0)
            cursor.copy_expert(f"COPY {table.name} ({columns}) FROM STDIN (FORMAT csv)", text)
        else:
            marks = ", ".join("?" * batch.num_columns)
            cursor.executemany(
                f"INSERT INTO {table.name} ({columns}) VALUES ({marks})",
                list(zip(*map(_for_sqlite, batch.columns), strict=True)),
            )
    cursor.close()


def _for_sqlite(column: pa.Array) -> list[object]:
    if pa.types.is_timestamp(column.type):
        # The text in which SQLAlchemy keeps a time there.
        column = column.cast(pa.timestamp("us")).cast(pa.string())
    return list(column.to_pylist())
