"""`dataflow doctor`: testing each configured service, and saying what to mend.

To add a check, write a function that returns what it found or raises a `DataFlowError`, and list
it in `run_checks` with the advice to give if it fails.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.single_bar import require_regular_grids
from dataflow_core.errors import DataFlowError
from dataflow_core.production.admin.schedule_check import check_issue_schedule
from dataflow_core.production.job import Job
from dataflow_core.production.ledger.database import Database
from dataflow_core.production.registry.client import Registry
from dataflow_core.production.report import mail
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace
from dataflow_core.timeline.clocks import WallClock


@dataclass(frozen=True)
class CheckResult:
    """The outcome of one check, with the fields that `dataflow doctor --json` prints.

    Attributes:
        what: The name of what was checked, such as "ledger".
        detail: What was found, or else the error and how to mend it. It shows no secret.
    """

    what: str
    ok: bool
    detail: str


def run_checks(settings: Settings, system: Path | None = None) -> list[CheckResult]:
    """Check every service, and a system too if one is given. A failure does not stop the rest."""
    checks: dict[str, tuple[Callable[[Workspace], str], str]] = {
        "home": (_check_home, "Set DATAFLOW_HOME to a folder that you can write to."),
        "ledger": (_check_ledger, "Check DATAFLOW_LEDGER_URL, and that the database exists."),
        "mlflow": (_check_mlflow, "Check DATAFLOW_MLFLOW_URI, and that the server runs."),
        "artifacts": (
            _check_store,
            "Check DATAFLOW_ARTIFACTS; for S3, the bucket and the AWS_ variables.",
        ),
        "mail": (_check_mail, "Check the DATAFLOW_SMTP_ variables."),
        "airflow": (_check_airflow, ""),
    }
    if system:
        checks["system"] = (lambda _: _check_system(settings, system), "")
    workspace, results = Workspace(settings), []
    for what, (check, advice) in checks.items():
        try:
            with workspace.activated():
                results.append(CheckResult(what, True, workspace.redact(check(workspace))))
        except (DataFlowError, OSError) as error:
            reason = workspace.redact(error)[:500].rstrip(".")
            results.append(CheckResult(what, False, f"{reason}. {advice}".strip()))
    return results


def _check_home(workspace: Workspace) -> str:
    probe = workspace.folder("tmp") / uuid.uuid4().hex
    probe.touch()
    probe.unlink()
    return str(workspace.settings.home)


def _check_ledger(workspace: Workspace) -> str:
    database = Database(workspace.settings)
    if database.revision() is None:
        return f"{database} answers. It is empty, and the first job makes its tables."
    return f"{Database.open(workspace.settings)}, schema {database.revision()}"


def _check_mlflow(workspace: Workspace) -> str:
    with Registry(workspace.settings, "").client() as client:
        client.search_experiments(max_results=1)
    return workspace.settings.mlflow


def _check_store(workspace: Workspace) -> str:
    probe = workspace.store / f".doctor-{uuid.uuid4().hex}"
    probe.write(b"probe")
    try:
        if probe.read() != b"probe":
            raise DataFlowError(f"{workspace.store} gave back other bytes than were written")
    finally:
        probe.delete()
    return f"{workspace.store} can be written and read"


def _check_mail(workspace: Workspace) -> str:
    smtp = workspace.settings.smtp
    if smtp is None:
        return "No DATAFLOW_SMTP_HOST is set, so each mail is saved as .eml beside its report."
    mail.check_smtp_login(smtp)
    return "{}:{} takes the connection and the login".format(*smtp.address)


def _check_airflow(workspace: Workspace) -> str:
    try:
        version = metadata.version("apache-airflow")
    except metadata.PackageNotFoundError:
        return "Not installed. Scheduling needs the extra [airflow]."
    if int(version.partition(".")[0]) < 3:
        raise DataFlowError(f"This is Airflow {version}. The operators need Airflow 3")
    return f"version {version}"


def _check_system(settings: Settings, path: Path) -> str:
    """Check that production can run the system and load its champion, and say where data ends."""
    job, definition = Job.open("doctor", path, settings), Definition.load(path)
    plan = definition.plan().at(WallClock().now())
    require_regular_grids(plan.readers)
    embargo = plan.embargo(job.spec.production.embargo)
    issues = check_issue_schedule(plan, job.spec.production.schedules, embargo, WallClock().now())
    if settings.smtp and not mail.resolve_recipients(job):
        raise DataFlowError(
            "Nobody would get its mail. Set production.recipients or DATAFLOW_MAIL_TO"
        )
    champion = job.registry.require_champion()
    job.registry.load_bundle(champion, job.path).build_fitted_dag()
    ends = []
    for id in plan.readers:
        if span := plan.extents[id]:
            ends.append(f"{id!r} reaches {plan.grids[id].name_bar(span.stop - 1)}")
        else:
            ends.append(f"{id!r} is empty")
    return f"{job.name}: version {champion.number} loads; {'; '.join([*ends, *issues])}"
