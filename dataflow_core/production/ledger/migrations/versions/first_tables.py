"""The first migration, which creates the ledger's tables.

It is released, so its operations never change. That is why it imports nothing from schema.py.
"""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
_TIME = sa.DateTime(timezone=True)


def _table(name: str, *parts: Any, optional: dict[str, Any], **required: Any) -> None:
    op.create_table(
        f"dataflow_{name}",
        *parts,
        *(sa.Column(column, type_, nullable=False) for column, type_ in required.items()),
        *(sa.Column(column, type_) for column, type_ in optional.items()),
    )


def _key() -> sa.Column[int]:
    return sa.Column("id", _ID, primary_key=True)


def _belongs_to(table: str) -> sa.Column[int]:
    """Return the column `<table>_id`, a foreign key. `table` is singular, such as "run"."""
    return sa.Column(f"{table}_id", _ID, sa.ForeignKey(f"dataflow_{table}s.id"), nullable=False)


def _index(table: str, name: str, *columns: str) -> None:
    op.create_index(f"dataflow_{table}_by_{name}", f"dataflow_{table}", list(columns))


def upgrade() -> None:
    """Create the tables, their indexes, and the view `dataflow_predictions`."""
    _table(
        "runs",
        _key(),
        system=sa.Text,
        job=sa.Text,
        status=sa.Text,
        started_at=_TIME,
        finished_at=_TIME,
        operator=sa.Text,
        details=sa.JSON,
        optional={
            "as_of": _TIME,
            "model_version": sa.Integer,
            "mlflow_run": sa.Text,
            "config_fingerprint": sa.Text,
            "code_fingerprint": sa.Text,
            "airflow_run": sa.Text,
            "error": sa.Text,
        },
    )
    _index("runs", "system", "system", "id")
    _table(
        "bars",
        _key(),
        _belongs_to("run"),
        sa.UniqueConstraint("system", "output", "time", name="dataflow_bars_once"),
        system=sa.Text,
        output=sa.Text,
        time=_TIME,
        decided_at=_TIME,
        known_at=_TIME,
        mode=sa.Text,
        digests=sa.JSON,
        optional={},
    )
    _index("bars", "time", "system", "time")
    _table(
        "cells",
        bar_id=sa.BigInteger,
        kind=sa.Text,
        field=sa.Text,
        optional={
            "entity": sa.Text,
            "bits": sa.BigInteger,
            "value": sa.Double,
            "target_time": _TIME,
            "text": sa.Text,
        },
    )
    _index("cells", "bar", "bar_id")
    _table(
        "captures",
        _key(),
        _belongs_to("run"),
        system=sa.Text,
        lane=sa.Text,
        source=sa.Text,
        file=sa.Text,
        base=sa.Text,
        depth=sa.Integer,
        sha256=sa.Text,
        rows=sa.BigInteger,
        optional={"parent": sa.Text},
    )
    _index("captures", "run", "run_id")
    _index("captures", "base", "base")
    _index("captures", "source", "system", "lane", "source", "id")
    _table(
        "reconciliations",
        _key(),
        _belongs_to("run"),
        system=sa.Text,
        key=sa.Text,
        start_time=_TIME,
        end_time=_TIME,
        verdict=sa.Text,
        cells=sa.BigInteger,
        differing=sa.BigInteger,
        folder=sa.Text,
        recipients=sa.JSON,
        optional={},
    )
    _index("reconciliations", "time", "system", "start_time")
    _table(
        "findings",
        _key(),
        _belongs_to("reconciliation"),
        cause=sa.Text,
        content=sa.JSON,
        optional={"node": sa.Text},
    )
    _table(
        "deliveries",
        _key(),
        _belongs_to("reconciliation"),
        recipient=sa.Text,
        status=sa.Text,
        attempted_at=_TIME,
        optional={"error": sa.Text},
    )
    _index("deliveries", "reconciliation", "reconciliation_id")
    _table("batches", _key(), _belongs_to("run"), dataset=sa.Text, shape=sa.JSON, optional={})
    _index("batches", "dataset", "dataset", "id")
    _table(
        "observations",
        batch_id=sa.BigInteger,
        dataset=sa.Text,
        time=_TIME,
        known_at=_TIME,
        field=sa.Text,
        kind=sa.Text,
        optional={"entity": sa.Text, "bits": sa.BigInteger, "value": sa.Double, "text": sa.Text},
    )
    _index("observations", "time", "dataset", "time")
    op.execute(
        """
        CREATE VIEW dataflow_predictions AS
        SELECT b.system, b.output, b.time, c.entity, c.field, c.value, c.text, c.target_time,
               b.decided_at, b.known_at, b.mode, r.model_version, b.run_id
        FROM dataflow_cells c
        JOIN dataflow_bars b ON b.id = c.bar_id
        JOIN dataflow_runs r ON r.id = b.run_id
        """
    )
