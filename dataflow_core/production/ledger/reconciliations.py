"""Writing and reading reconciliations: their verdicts, findings, and each attempt to mail them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias, TypedDict

import sqlalchemy as sa

from dataflow_core.production.ledger.queries import (
    fetch_all,
    fetch_first,
    select_fields,
)
from dataflow_core.production.ledger.schema import deliveries, findings, reconciliations, runs
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.verify.causes.findings import Cause

# "explained" means that values differ, but only through late or revised data, or rounding.
Verdict: TypeAlias = Literal["match", "explained", "failed"]
# "refused" is final, while a mail that "failed" is tried again.
DeliveryStatus: TypeAlias = Literal["sent", "refused", "failed"]

_columns = reconciliations.c


class NewReconciliation(NamedTuple):
    """A reconciliation to record.

    Attributes:
        key: A hash of what it found, which is the same for a retry that found the same.
        cells: How many values were compared.
        differing: How many of those differ.
        folder: Where its report is, in the artifact store.
    """

    system: str
    key: str
    start_time: int
    end_time: int
    verdict: Verdict
    cells: int
    differing: int
    folder: str


class RecordedReconciliation(NamedTuple):
    """A `NewReconciliation` as the ledger has it. `recipients` are those who are owed its mail."""

    id: int
    run_id: int
    system: str
    key: str
    start_time: int
    end_time: int
    verdict: Verdict
    cells: int
    differing: int
    folder: str
    recipients: list[str]


class StoredFinding(TypedDict):
    """The keys of a finding that get a column. The whole of it is stored as JSON beside them."""

    cause: Cause
    node: str | None


class WaitingMail(NamedTuple):
    """A reconciliation, and those of its recipients who have not been sent it."""

    reconciliation: RecordedReconciliation
    recipients: list[str]


_RECORDED = select_fields(RecordedReconciliation, reconciliations)


def recipients_of_same_result(connection: sa.Connection, new: NewReconciliation) -> set[str]:
    """Return the recipients who already got, or are owed, this same result for this interval.

    Only the reconciliations since the interval's result last changed count.
    """
    query = _RECORDED.filter_by(system=new.system, start_time=new.start_time, end_time=new.end_time)
    recipients: set[str] = set()
    for earlier in fetch_all(
        connection, RecordedReconciliation, query.order_by(_columns.id.desc())
    ):
        if earlier.key != new.key:
            break
        recipients.update(earlier.recipients)
    return recipients


def last_reconcile_run(connection: sa.Connection, system: str) -> int | None:
    """Return the id of the system's last reconcile run."""
    query = sa.select(sa.func.max(runs.c.id)).filter_by(system=system, job="reconcile")
    id: int | None = connection.scalar(query)
    return id


def record_reconciliation(
    connection: sa.Connection,
    run_id: int | None,
    new: NewReconciliation,
    new_findings: Sequence[StoredFinding],
    recipients: Sequence[str],
) -> int:
    """Write a reconciliation with its findings, and return its id."""
    insert = reconciliations.insert().values(run_id=run_id, recipients=recipients, **new._asdict())
    id = connection.execute(insert.returning(_columns.id)).scalar_one()
    for finding in new_findings:
        connection.execute(
            findings.insert().values(
                reconciliation_id=id, cause=finding["cause"], node=finding["node"], content=finding
            )
        )
    return int(id)


def find_reconciliation(connection: sa.Connection, id: int) -> RecordedReconciliation | None:
    """Return the reconciliation with this id, or None, even if the id is too large for SQL."""
    if not 0 < id < 2**63:
        return None
    return fetch_first(connection, RecordedReconciliation, _RECORDED.filter_by(id=id))


def recent_reconciliations(
    connection: sa.Connection, system: str, limit: int
) -> list[RecordedReconciliation]:
    """Return the system's last reconciliations, newest first."""
    query = _RECORDED.filter_by(system=system).order_by(_columns.id.desc()).limit(limit)
    return fetch_all(connection, RecordedReconciliation, query)


def reconciliations_between(
    connection: sa.Connection, system: str, start: int, end: int
) -> list[RecordedReconciliation]:
    """Return the reconciliations that overlap an interval, oldest first."""
    query = _RECORDED.where(
        _columns.system == system, _columns.start_time < end, _columns.end_time > start
    )
    return fetch_all(connection, RecordedReconciliation, query.order_by(_columns.id))


def undelivered_mails(connection: sa.Connection, system: str) -> list[WaitingMail]:
    """Return each of the system's mails that is still owed to someone, oldest first."""
    is_settled = (deliveries.c.reconciliation_id == _columns.id) & (deliveries.c.status != "failed")
    settled_count = sa.select(sa.func.count()).where(is_settled).scalar_subquery()
    query = _RECORDED.where(
        _columns.system == system, settled_count < sa.func.json_array_length(_columns.recipients)
    )
    waiting = []
    for recorded in fetch_all(connection, RecordedReconciliation, query.order_by(_columns.id)):
        settled_query = sa.select(deliveries.c.recipient).where(
            is_settled, _columns.id == recorded.id
        )
        settled_recipients = set(connection.scalars(settled_query))
        owed = [address for address in recorded.recipients if address not in settled_recipients]
        waiting.append(WaitingMail(recorded, owed))
    return waiting


def record_delivery(
    connection: sa.Connection,
    id: int,
    recipient: str,
    status: DeliveryStatus,
    error: str | None = None,
) -> None:
    """Write the outcome of one attempt to mail the reconciliation `id` to one recipient."""
    attempt = {"recipient": recipient, "status": status, "error": error}
    connection.execute(
        deliveries.insert().values(reconciliation_id=id, attempted_at=WallClock().now(), **attempt)
    )
