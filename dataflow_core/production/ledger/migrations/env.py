"""Alembic's entry point. `Database.upgrade` hands it an open transaction."""

from alembic import context

from dataflow_core.production.ledger.database import VERSION_TABLE

context.configure(connection=context.config.attributes["connection"], version_table=VERSION_TABLE)
context.run_migrations()
