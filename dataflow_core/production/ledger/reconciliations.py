"""Verdicts, their findings, and each attempt to mail them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from dataflow_core.production.ledger.schema import deliveries, findings, reconciliations, runs
from dataflow_core.timeline.clocks import WallClock

_table = reconciliations.c


def already_addressed(connection: sa.Connection, row: Mapping[str, Any]) -> set[str]:
    """Who was, or will be, told the same about this interval, with no other news since."""
    same_interval = {name: row[name] for name in ("system", "start_time", "end_time")}
    query = reconciliations.select().filter_by(**same_interval).order_by(_table.id.desc())
    told: set[str] = set()
    for earlier in connection.execute(query):
        if earlier.key != row["key"]:
            break
        told.update(earlier.recipients)
    return told


def last_run(connection: sa.Connection, system: str) -> int | None:
    query = sa.select(sa.func.max(runs.c.id)).filter_by(system=system, job="reconcile")
    id: int | None = connection.scalar(query)
    return id


def record_reconciliation(
    connection: sa.Connection, row: Mapping[str, Any], found: Sequence[Mapping[str, Any]]
) -> int:
    id = connection.execute(reconciliations.insert().values(row).returning(_table.id)).scalar_one()
    for finding in found:
        connection.execute(
            findings.insert().values(
                reconciliation_id=id, cause=finding["cause"], node=finding["node"], content=finding
            )
        )
    return int(id)


def history(connection: sa.Connection, system: str, start: int, end: int) -> Sequence[sa.Row[Any]]:
    """The reconciliations that reach into an interval, oldest first."""
    query = reconciliations.select().where(
        _table.system == system, _table.start_time < end, _table.end_time > start
    )
    return connection.execute(query.order_by(_table.id)).all()


def undelivered(connection: sa.Connection, system: str) -> list[tuple[sa.Row[Any], list[str]]]:
    """Each reconciliation that some of its recipients have not been sent, and those."""
    settled = (deliveries.c.reconciliation_id == _table.id) & (deliveries.c.status != "failed")
    count = sa.select(sa.func.count()).where(settled).scalar_subquery()
    query = reconciliations.select().where(
        _table.system == system, count < sa.func.json_array_length(_table.recipients)
    )
    waiting = []
    for row in connection.execute(query.order_by(_table.id)).all():
        done = sa.select(deliveries.c.recipient).where(settled, _table.id == row.id)
        served = set(connection.scalars(done))
        waiting.append((row, [address for address in row.recipients if address not in served]))
    return waiting


def record_delivery(
    connection: sa.Connection, id: int, recipient: str, status: str, error: str | None = None
) -> None:
    attempt = {"recipient": recipient, "status": status, "error": error}
    connection.execute(
        deliveries.insert().values(reconciliation_id=id, attempted_at=WallClock().now(), **attempt)
    )
