"""Storing a reconciliation's report and verdict, and seeing that its mail goes out once."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from dataflow_core.errors import DataFlowError, ServiceError, listing
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import describe_error, get_logger
from dataflow_core.production.ledger import reconciliations
from dataflow_core.production.ledger.reconciliations import DeliveryStatus, NewReconciliation
from dataflow_core.production.ledger.runs import Run, record_run
from dataflow_core.production.report.audit_result import ReconcileInterval
from dataflow_core.production.report.content import content_of_failure
from dataflow_core.production.report.json_format import FindingContent, ReportContent
from dataflow_core.production.report.mail import compose, recipients_of, send
from dataflow_core.production.report.rendering import Report, render
from dataflow_core.production.snapshots.captures import write_artifact
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import DAY, timestamp
from dataflow_core.verify.compare import Comparison

_log = get_logger(__name__)


@dataclass(frozen=True)
class Reconciliation:
    """`content` is what `report.json` holds. `mail_error` says why a mail is still waiting."""

    id: int
    content: ReportContent
    report: str
    mail: str
    mailed_to: tuple[str, ...] = ()
    mail_error: str | None = None

    @property
    def verdict(self) -> str:
        return str(self.content["verdict"])

    @property
    def findings(self) -> list[FindingContent]:
        return list(self.content["findings"])

    def mailed(self, job: Job) -> Reconciliation:
        sent, error = send_waiting(job)
        return replace(self, mailed_to=tuple(sent.get(self.id, ())), mail_error=error)


def file_report(
    job: Job,
    run: Run | None,
    covered: ReconcileInterval,
    content: ReportContent,
    comparisons: Mapping[str, Sequence[Comparison]],
    mail: bool,
) -> Reconciliation:
    """Without `run`, it belongs to a failure that the ledger already has."""
    key = _key(content)
    folder = f"reports/{job.name}/{timestamp(covered.start, covered.tz):%Y-%m-%d}-{key}"
    report = render(content, comparisons)
    recipients = recipients_of(job)
    files = report.files() | {"mail.eml": compose(report, job.settings.mail_from, recipients)}
    for name, part in files.items():
        write_artifact(job.workspace.store / f"{folder}/{name}", part)
    new = NewReconciliation(
        system=job.name,
        key=key,
        start_time=covered.start,
        end_time=covered.end,
        verdict=content["verdict"],
        cells=content["cells"],
        differing=content["differing"],
        folder=folder,
    )
    with job.database.writing(f"reconcile {job.name}") as connection:
        told = reconciliations.already_addressed(connection, new)
        owed = [r for r in recipients if mail and job.settings.smtp and r not in told]
        run_id = (
            record_run(connection, run) if run else reconciliations.last_run(connection, job.name)
        )
        id = reconciliations.record_reconciliation(
            connection, run_id, new, content["findings"], owed
        )
    store = job.workspace.store / folder
    filed = Reconciliation(id, content, (store / "report.html").uri, (store / "mail.eml").uri)
    _log.info("Wrote report %s, of ledger run %s, to %s.", id, run_id, filed.report)
    if not owed:
        _log.info(
            "%s, so the mail is only saved, as %s.", _why_unsent(job, mail, recipients), filed.mail
        )
    return filed


def _why_unsent(job: Job, mail: bool, recipients: Sequence[str]) -> str:
    if not mail:
        return "Mailing is turned off"
    if job.settings.smtp is None:
        return "No SMTP server is set"
    return (
        "An earlier report tells its recipients the same" if recipients else "It has no recipient"
    )


def file_failure(job: Job, covered: ReconcileInterval | None, error: Exception, mail: bool) -> None:
    """Tell the recipients that there is no verdict. It raises nothing, to keep `error` in view."""
    if covered is None:
        now = WallClock().now()
        end = (int(job.scheduled.moment.timestamp()) * 10**9 if job.scheduled else now) // DAY * DAY
        covered = ReconcileInterval(end - DAY, end, None, now, 0, "UTC")
    content = content_of_failure(job, covered, job.workspace.redact(describe_error(error)))
    try:
        try:
            filed = file_report(job, None, covered, content, {}, mail)
        except DataFlowError:
            # The ledger or the store is what failed, so nothing can remember this mail.
            _send_unrecorded(job, render(content, {}), mail)
        else:
            if mail and (unsent := filed.mailed(job).mail_error):
                raise ServiceError(unsent)
    except DataFlowError as second:
        _log.warning("The failure could not be mailed: %s", second)


def send_waiting(job: Job) -> tuple[dict[int, list[str]], str | None]:
    """Send every mail of the system that is still owed. Returns who got which, and any failure."""
    sent: dict[int, list[str]] = {}
    failure = None
    smtp = job.settings.smtp
    if smtp is None:
        return sent, None
    with job.database.alone(f"mail {job.name}"):
        with job.database.reading() as connection:
            waiting = reconciliations.undelivered(connection, job.name)
        for recorded, recipients in waiting:
            try:
                message = (job.workspace.store / recorded.folder / "mail.eml").read()
                refused = send(smtp, job.settings.mail_from, recipients, message)
            except (OSError, ServiceError) as error:
                refused = dict.fromkeys(recipients, (False, str(error)))
            with job.database.writing() as connection:
                for address in recipients:
                    final, reason = refused.get(address, (True, None))
                    reason = reason and job.workspace.redact(reason)
                    status: DeliveryStatus = (
                        "sent" if reason is None else "refused" if final else "failed"
                    )
                    reconciliations.record_delivery(
                        connection, recorded.id, address, status, reason
                    )
                    failure = reason or failure
            sent[recorded.id] = [address for address in recipients if address not in refused]
            if sent[recorded.id]:
                _log.info("Mailed report %s to %s.", recorded.id, listing(sent[recorded.id]))
            for address, (_, why) in refused.items():
                _log.info("Could not mail report %s to %s: %s", recorded.id, address, why)
    return sent, failure


def _send_unrecorded(job: Job, report: Report, mail: bool) -> None:
    settings, recipients = job.settings, recipients_of(job)
    message = compose(report, settings.mail_from, recipients)
    saved = job.workspace.folder("outbox") / f"{job.name}-{_key(report.content)}.eml"
    saved.write_bytes(message)
    _log.info("The report could not be stored, so its mail is saved as %s.", saved)
    if mail and settings.smtp and recipients:
        refused = send(settings.smtp, settings.mail_from, recipients, message)
        _log.info("Mailed it to %s.", listing(r for r in recipients if r not in refused))


def _key(content: ReportContent) -> str:
    """Equal for a retry that found the same, so that it is not mailed again."""
    found = [(f["cause"], f["node"], f["bars"], len(f["rows"])) for f in content["findings"]]
    said = [content["start"], content["end"], content["verdict"], content["bars"], found]
    return hashlib.sha256(json.dumps([*said, "error" in content]).encode()).hexdigest()[:10]
