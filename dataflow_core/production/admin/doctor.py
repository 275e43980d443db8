"""Testing each configured service, and saying what to mend."""

from __future__ import annotations

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.single_bar import require_regular_grids
from dataflow_core.errors import DataFlowError
from dataflow_core.production.job import Job
from dataflow_core.production.ledger.database import Database
from dataflow_core.production.registry.client import Registry
from dataflow_core.production.report import mail
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace
from dataflow_core.timeline.clocks import WallClock


@dataclass(frozen=True)
class Checked:
    what: str
    ok: bool
    detail: str


def examine(settings: Settings, system: Path | None = None) -> list[Checked]:
    tests: dict[str, tuple[Callable[[Workspace], str], str]] = {
        "home": (_home, "Set DATAFLOW_HOME to a folder that you can write to."),
        "ledger": (_ledger, "Check DATAFLOW_LEDGER_URL, and that the database exists."),
        "mlflow": (_mlflow, "Check DATAFLOW_MLFLOW_URI, and that the server runs."),
        "artifacts": (
            _store,
            "Check DATAFLOW_ARTIFACTS; for S3, the bucket and the AWS_ variables.",
        ),
        "mail": (_mail, "Check the DATAFLOW_SMTP_ variables."),
        "airflow": (_airflow, ""),
    }
    if system:
        tests["system"] = (lambda _: _system(settings, system), "")
    workspace, checked = Workspace(settings), []
    for what, (test, advice) in tests.items():
        try:
            with workspace.activated():
                checked.append(Checked(what, True, workspace.redact(test(workspace))))
        except (DataFlowError, OSError) as error:
            reason = workspace.redact(error)[:500].rstrip(".")
            checked.append(Checked(what, False, f"{reason}. {advice}".strip()))
    return checked


def _home(workspace: Workspace) -> str:
    probe = workspace.folder("tmp") / uuid.uuid4().hex
    probe.touch()
    probe.unlink()
    return str(workspace.settings.home)


def _ledger(workspace: Workspace) -> str:
    database = Database(workspace.settings)
    if database.revision() is None:
        return f"{database} answers. It is empty, and the first job makes its tables."
    return f"{Database.open(workspace.settings)}, schema {database.revision()}"


def _mlflow(workspace: Workspace) -> str:
    with Registry(workspace.settings, "").client() as client:
        client.search_experiments(max_results=1)
    return workspace.settings.mlflow


def _store(workspace: Workspace) -> str:
    probe = workspace.store / f".doctor-{uuid.uuid4().hex}"
    probe.write(b"probe")
    try:
        if probe.read() != b"probe":
            raise DataFlowError(f"{workspace.store} gave back other bytes than were written")
    finally:
        probe.delete()
    return f"{workspace.store} can be written and read"


def _mail(workspace: Workspace) -> str:
    smtp = workspace.settings.smtp
    if smtp is None:
        return "No DATAFLOW_SMTP_HOST is set, so each mail is saved as .eml beside its report."
    mail.probe(smtp)
    return "{}:{} takes the connection and the login".format(*smtp.address)


def _airflow(workspace: Workspace) -> str:
    try:
        version = metadata.version("apache-airflow")
    except metadata.PackageNotFoundError:
        return "Not installed. Scheduling needs the extra [airflow]."
    if int(version.partition(".")[0]) < 3:
        raise DataFlowError(f"This is Airflow {version}. The operators need Airflow 3")
    return f"version {version}"


def _system(settings: Settings, path: Path) -> str:
    job, definition = Job.open("doctor", path, settings), Definition.load(path)
    plan = definition.plan().at(WallClock().now())
    require_regular_grids(plan.readers)
    plan.embargo(job.spec.production.embargo)
    if settings.smtp and not mail.recipients_of(job):
        raise DataFlowError(
            "Nobody would get its mail. Set production.recipients or DATAFLOW_MAIL_TO"
        )
    champion = job.registry.require_champion()
    job.registry.bundle_of(champion, job.path).fitted()
    ends = [
        f"{id!r} reaches {plan.grids[id].name_bar(span.stop - 1)}" if span else f"{id!r} is empty"
        for id in plan.readers
        for span in [plan.extents[id]]
    ]
    return f"{job.name}: version {champion.number} loads; {'; '.join(ends)}"
