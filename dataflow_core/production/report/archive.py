"""Stores a report in the artifact store and the ledger, and sees that it is mailed once."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from dataflow_core.errors import DataFlowError, ServiceError, describe_error, listing
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger import reconciliations
from dataflow_core.production.ledger.reconciliations import DeliveryStatus, NewReconciliation
from dataflow_core.production.ledger.runs import Run, record_run
from dataflow_core.production.report.audit_result import ReconcileInterval
from dataflow_core.production.report.content import build_failure_content
from dataflow_core.production.report.json_format import FindingContent, ReportContent
from dataflow_core.production.report.mail import (
    DeliveryFailure,
    compose_mail,
    resolve_recipients,
    send_mail,
)
from dataflow_core.production.report.rendering import Report, render_report
from dataflow_core.production.snapshots.captures import write_artifact
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import DAY, SECOND, timestamp
from dataflow_core.verify.compare import Comparison

_log = get_logger(__name__)


@dataclass(frozen=True)
class Reconciliation:
    """The outcome of a reconciliation, whose report is stored.

    Attributes:
        id: Its id in the ledger.
        content: What `report.json` holds.
        report: The path or URI of `report.html`.
        mail: The path or URI of the mail, as an .eml file.
        mailed_to: The recipients to whom this job sent it.
        mail_error: Why a mail of the system was not delivered, if one was not.
    """

    id: int
    content: ReportContent
    report: str
    mail: str
    mailed_to: tuple[str, ...] = ()
    mail_error: str | None = None

    @property
    def verdict(self) -> str:
        """One of "match", "explained" and "failed"."""
        return str(self.content["verdict"])

    @property
    def findings(self) -> list[FindingContent]:
        """The causes of the differences. Those that fail the verdict come first."""
        return list(self.content["findings"])

    def mailed(self, job: Job) -> Reconciliation:
        """Send the system's pending mails, and return a copy that says how that went."""
        sent, error = send_pending_mails(job)
        return replace(self, mailed_to=tuple(sent.get(self.id, ())), mail_error=error)


def store_report(
    job: Job,
    run: Run | None,
    interval: ReconcileInterval,
    content: ReportContent,
    comparisons: Mapping[str, Sequence[Comparison]],
    mail: bool,
) -> Reconciliation:
    """Render and store a report, and record its verdict and who is to be mailed. Send nothing.

    Args:
        run: The run to record with it. None for a failure, whose run the ledger already has.
        mail: Whether to queue the mail for each recipient who has not had the same report.
    """
    key = _report_key(content)
    folder = f"reports/{job.name}/{timestamp(interval.start, interval.tz):%Y-%m-%d}-{key}"
    report = render_report(content, comparisons)
    recipients = resolve_recipients(job)
    files = report.files() | {"mail.eml": compose_mail(report, job.settings.mail_from, recipients)}
    for name, data in files.items():
        write_artifact(job.workspace.store / f"{folder}/{name}", data)
    record = NewReconciliation(
        system=job.name,
        key=key,
        start_time=interval.start,
        end_time=interval.end,
        verdict=content["verdict"],
        cells=content["cells"],
        differing=content["differing"],
        folder=folder,
    )
    with job.database.transaction(f"reconcile {job.name}") as connection:
        already_addressed = reconciliations.recipients_of_same_result(connection, record)
        to_mail = []
        if mail and job.settings.smtp:
            to_mail = [address for address in recipients if address not in already_addressed]
        run_id = (
            record_run(connection, run)
            if run
            else reconciliations.last_reconcile_run(connection, job.name)
        )
        id = reconciliations.record_reconciliation(
            connection, run_id, record, content["findings"], to_mail
        )
    location = job.workspace.store / folder
    stored = Reconciliation(
        id, content, (location / "report.html").uri, (location / "mail.eml").uri
    )
    _log.info("Wrote report %s, of ledger run %s, to %s.", id, run_id, stored.report)
    if not to_mail:
        _log.info(
            "%s, so the mail is only saved, as %s.",
            _explain_why_not_mailed(job, mail, recipients),
            stored.mail,
        )
    return stored


def _explain_why_not_mailed(job: Job, mail: bool, recipients: Sequence[str]) -> str:
    if not mail:
        return "Mailing is turned off"
    if job.settings.smtp is None:
        return "No SMTP server is set"
    if not recipients:
        return "It has no recipient"
    return "An earlier report tells its recipients the same"


def report_failure(
    job: Job, interval: ReconcileInterval | None, error: Exception, mail: bool
) -> None:
    """Store and mail the report that a reconciliation could not run.

    A `DataFlowError` on the way is only logged, so that the caller's `error` stays in view.
    Without an interval, the report is dated to the last whole day in UTC.
    """
    if interval is None:
        now = WallClock().now()
        moment = int(job.scheduled.moment.timestamp()) * SECOND if job.scheduled else now
        end = moment // DAY * DAY
        interval = ReconcileInterval(end - DAY, end, None, now, 0, "UTC")
    content = build_failure_content(job, interval, job.workspace.redact(describe_error(error)))
    try:
        try:
            stored = store_report(job, None, interval, content, {}, mail)
        except DataFlowError:
            # The ledger or the store is what failed, so nothing can remember this mail.
            _send_unrecorded(job, render_report(content, {}), mail)
        else:
            if mail and (unsent := stored.mailed(job).mail_error):
                raise ServiceError(unsent)
    except DataFlowError as mail_error:
        _log.warning("The failure could not be mailed: %s", mail_error)


def send_pending_mails(job: Job) -> tuple[dict[int, list[str]], str | None]:
    """Send every mail of the system that is still owed, and record each delivery.

    Returns:
        The recipients who got each report, by its id, and the reason of the last failure, if any.
    """
    sent: dict[int, list[str]] = {}
    failure = None
    smtp = job.settings.smtp
    if smtp is None:
        return sent, None
    with job.database.lock(f"mail {job.name}"):
        with job.database.connect() as connection:
            waiting = reconciliations.undelivered_mails(connection, job.name)
        for recorded, recipients in waiting:
            try:
                message = (job.workspace.store / recorded.folder / "mail.eml").read()
                refused = send_mail(smtp, job.settings.mail_from, recipients, message)
            except (OSError, ServiceError) as error:
                refused = dict.fromkeys(recipients, DeliveryFailure(False, str(error)))
            with job.database.transaction() as connection:
                for address in recipients:
                    is_permanent, reason = refused.get(address, (True, None))
                    reason = reason and job.workspace.redact(reason)
                    status: DeliveryStatus = "sent"
                    if reason is not None:
                        status = "refused" if is_permanent else "failed"
                    reconciliations.record_delivery(
                        connection, recorded.id, address, status, reason
                    )
                    failure = reason or failure
            sent[recorded.id] = [address for address in recipients if address not in refused]
            if sent[recorded.id]:
                _log.info("Mailed report %s to %s.", recorded.id, listing(sent[recorded.id]))
            for address, refusal in refused.items():
                _log.info(
                    "Could not mail report %s to %s: %s", recorded.id, address, refusal.reason
                )
    return sent, failure


def _send_unrecorded(job: Job, report: Report, mail: bool) -> None:
    """Save a mail in the local outbox and send it, without the ledger or the artifact store."""
    settings, recipients = job.settings, resolve_recipients(job)
    message = compose_mail(report, settings.mail_from, recipients)
    saved = job.workspace.folder("outbox") / f"{job.name}-{_report_key(report.content)}.eml"
    saved.write_bytes(message)
    _log.info("The report could not be stored, so its mail is saved as %s.", saved)
    if mail and settings.smtp and recipients:
        refused = send_mail(settings.smtp, settings.mail_from, recipients, message)
        accepted = [address for address in recipients if address not in refused]
        _log.info("Mailed it to %s.", listing(accepted))


def _report_key(content: ReportContent) -> str:
    """Return a hash that is equal for a retry that found the same, so it is not mailed again."""
    findings = [
        (finding["cause"], finding["node"], finding["bars"], len(finding["rows"]))
        for finding in content["findings"]
    ]
    outcome = [content["start"], content["end"], content["verdict"], content["bars"], findings]
    return hashlib.sha256(json.dumps([*outcome, "error" in content]).encode()).hexdigest()[:10]
