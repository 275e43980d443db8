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

# Where Alembic notes the schema's revision.
VERSION_TABLE = "dataflow_version"
# Every migration's revision, oldest first, so that opening a ledger need not load Alembic.
REVISIONS = ("0001",)


class Database:
    """The ledger's database, which hands out connections and locks.

    Use `Database.open`, which checks the schema. A driver's error comes out as a `ServiceError`,
    without the password.
    """

    def __init__(self, settings: Settings) -> None:
        self._workspace = Workspace(settings)
        self._locks = self._workspace.folder("locks")
        self._engine = _cached_engine(settings.ledger, os.getpid())
        self.is_postgres = self._engine.dialect.name == "postgresql"

    @classmethod
    def open(cls, settings: Settings) -> Database:
        """Return the database, with its tables created if it is empty.

        Raises:
            DataFlowError: If its schema is that of another release.
        """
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
        # A reader that holds one goes to workers, which must make their own connections.
        return Database, (self._workspace.settings,)

    def __str__(self) -> str:
        return self._workspace.redact(self._engine.url.render_as_string())

    def revision(self) -> str | None:
        """Return the schema's revision, or None if there are no tables. Raise if it is too new."""
        with self.connect() as connection:
            if not sa.inspect(connection).has_table(VERSION_TABLE):
                return None
            revision = connection.scalar(sa.text(f"SELECT version_num FROM {VERSION_TABLE}"))
        if revision not in (None, *REVISIONS):
            raise DataFlowError(
                f"The ledger at {self} has schema {revision}, which is newer than this DataFlow's "
                f"{REVISIONS[-1]}. Upgrade DataFlow."
            )
        return None if revision is None else str(revision)

    def upgrade(self) -> None:
        """Run the migrations that the database lacks, in one transaction."""
        from alembic import command
        from alembic.config import Config

        self.revision()  # It raises if the schema is newer than this release.
        config = Config()
        scripts = str(Path(__file__).with_name("migrations"))
        config.set_main_option("script_location", scripts.replace("%", "%%"))
        with self.transaction("migrations") as connection:
            config.attributes["connection"] = connection
            command.upgrade(config, "head")

    @contextmanager
    def connect(self) -> Iterator[sa.Connection]:
        """Yield a connection for queries. To change anything, use `transaction`."""
        with self._translating_errors(), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def transaction(self, lock: str | None = None) -> Iterator[sa.Connection]:
        """Yield a connection in one transaction, which commits unless the block raises.

        Writers that name the same lock take turns. On SQLite, all writers do.
        """
        with self._translating_errors(), self._engine.begin() as connection:
            if not self.is_postgres:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            elif lock:
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_lock_id(lock))))
            yield connection

    @contextmanager
    def lock(self, lock: str) -> Iterator[None]:
        """Hold a named lock against other threads and processes, for slow work such as mailing.

        It does not block the database's other writers. SQLite has no such locks, so there a file
        is locked.
        """
        if self.is_postgres:
            with self.transaction(lock):
                yield
        else:
            with FileLock(self._locks / f"{_lock_id(lock):x}"):
                yield

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        """Turn the driver's errors into a `ServiceError` of one line, with no secret."""
        driver: Any = self._engine.dialect.loaded_dbapi
        try:
            yield
        except (sa.exc.DBAPIError, driver.Error) as error:
            reason = " ".join(str(getattr(error, "orig", error)).split())
            message = f"The ledger at {self} failed: {self._workspace.redact(reason)}"
            raise ServiceError(message) from None


@functools.lru_cache(maxsize=8)
def _cached_engine(url_text: str, process_id: int) -> sa.Engine:
    """Return the engine for a ledger's URL, or raise if it is neither Postgres nor SQLite.

    `process_id` is part of the cache's key, since a forked process must not share its parent's
    connections.
    """
    try:
        url = sa.make_url(url_text)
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


def _lock_id(name: str) -> int:
    """Return a number for a lock's name, small enough for a Postgres advisory lock."""
    return int.from_bytes(hashlib.sha256(f"dataflow {name}".encode()).digest()[:7])


def bulk_insert(connection: sa.Connection, table: sa.Table, rows: pa.Table) -> None:
    """Write many rows in the connection's transaction; on Postgres, with COPY."""
    columns = ", ".join(f'"{name}"' for name in rows.column_names)
    cursor = connection.connection.cursor()
    for batch in rows.to_batches(max_chunksize=100_000):
        if connection.dialect.name == "postgresql":
            buffer = io.BytesIO()
            csv.write_csv(batch, buffer, csv.WriteOptions(include_header=False))
            buffer.seek(0)
            cursor.copy_expert(f"COPY {table.name} ({columns}) FROM STDIN (FORMAT csv)", buffer)
        else:
            placeholders = ", ".join("?" * batch.num_columns)
            cursor.executemany(
                f"INSERT INTO {table.name} ({columns}) VALUES ({placeholders})",
                list(zip(*map(_to_sqlite_values, batch.columns), strict=True)),
            )
    cursor.close()


def _to_sqlite_values(column: pa.Array) -> list[object]:
    if pa.types.is_timestamp(column.type):
        # The text in which SQLAlchemy keeps a time there.
        column = column.cast(pa.timestamp("us")).cast(pa.string())
    return list(column.to_pylist())
