"""Creating databases beside the ledger's, on the same Postgres server."""

from __future__ import annotations

import sqlalchemy as sa

from dataflow_core.errors import ServiceError
from dataflow_core.sources.readers.database import Address


def ensure_sibling_database(url: str, suffix: str) -> str:
    """Return the URL of the database `<name>_<suffix>` on the same server, creating it if need be.

    Airflow and MLflow each need a database of their own.
    """
    address = Address.parse(url)
    name = f"{address.url.database}_{suffix}"
    engine = sa.create_engine(address.url, poolclass=sa.NullPool, isolation_level="AUTOCOMMIT")
    try:
        with engine.connect() as connection:
            query = sa.text("SELECT 1 FROM pg_database WHERE datname = :name")
            if not connection.scalar(query, {"name": name}):
                quoted = engine.dialect.identifier_preparer.quote_identifier(name)
                connection.exec_driver_sql(f"CREATE DATABASE {quoted}")
    except sa.exc.DBAPIError as error:
        raise ServiceError(
            f"Cannot make the database {name} beside {address}: {error.orig}"
        ) from None
    return address.url.set(database=name).render_as_string(hide_password=False)
