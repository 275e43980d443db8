"""`Job`: what every job works with, namely its system's file, the services and its ledger run."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dataflow_core.definition import spec
from dataflow_core.definition.definition import Definition
from dataflow_core.errors import DataFlowError
from dataflow_core.production.job_log import get_logger, logged_job
from dataflow_core.production.ledger.database import Database
from dataflow_core.production.ledger.runs import Run, record_run
from dataflow_core.production.registry.client import Registry, Version
from dataflow_core.production.scheduled import NothingDueError, ScheduledRun
from dataflow_core.production.settings import Settings
from dataflow_core.production.snapshots.captures import Captures
from dataflow_core.production.workspace import Workspace

_log = get_logger(__name__)


@dataclass(frozen=True)
class Job:
    """One job on one system. It connects to each service on first use.

    Attributes:
        kind: The job's name in the ledger, such as "fit" or "predict".
        path: The system's YAML file.
        spec: That file's validated content as it is now, not as a model version stored it.
        scheduled: The scheduler's run that started the job, if one did.
    """

    kind: str
    path: Path
    spec: spec.Spec
    settings: Settings
    scheduled: ScheduledRun | None

    @classmethod
    def open(
        cls,
        kind: str,
        system: str | Path,
        settings: Settings | None = None,
        scheduled: ScheduledRun | None = None,
    ) -> Job:
        """Read and validate a system's YAML, without importing its code or reaching any service.

        Args:
            system: The system's folder, or its YAML file.
            settings: By default, those of the environment.
        """
        path = spec.system_file(system)
        system_spec = spec.validate(spec.read_content(path), str(path))
        settings = settings or Settings.from_environment()
        Workspace(settings).confine_libraries()
        return cls(kind, path, system_spec, settings, scheduled)

    @property
    def name(self) -> str:
        """The system's name, under which the ledger and MLflow keep its records."""
        return self.spec.name

    @cached_property
    def workspace(self) -> Workspace:
        """The folders, artifact store and secrets of the job's settings."""
        return Workspace(self.settings)

    @cached_property
    def database(self) -> Database:
        """The ledger's database, which gets its tables if it is empty."""
        database = Database.open(self.settings)
        _log.debug("The ledger is %s.", database)
        return database

    @cached_property
    def registry(self) -> Registry:
        """The system's fits and model versions in MLflow."""
        _log.debug("MLflow is at %s", self.settings.mlflow)
        return Registry(self.settings, self.name)

    @cached_property
    def captures(self) -> Captures:
        """The store of the source rows that the system's runs saw."""
        return Captures(self.database, self.workspace.store, self.name)

    def start_run(self) -> Run:
        """Return a new run of this job that starts now. Nothing is written to the ledger yet."""
        return Run(self.name, self.kind, self.scheduled.id if self.scheduled else None)

    def record_success(self, run: Run) -> None:
        """Write a run to the ledger as succeeded, in a transaction of its own."""
        with self.database.transaction() as connection:
            run_id = record_run(connection, run)
        _log.info("Wrote ledger run %s.", run_id)

    def running(self, kind: str | None = None) -> AbstractContextManager[None]:
        """Return the context of the job's whole work, which activates its workspace and logs it.

        Args:
            kind: What the log calls the job, if not what the ledger does.
        """
        origin = f"from {self.path}"
        if self.scheduled:
            origin += f", as the scheduled run {self.scheduled.id}"
        return logged_job(self.workspace, kind or self.kind, self.name, origin)

    @contextmanager
    def recording_failure(self) -> Iterator[Run]:
        """Yield a new run, and write it to the ledger as failed if the block raises.

        On success the caller writes the run, since it may belong in one transaction with the job's
        results. `NothingDueError` is no failure, and leaves no run.
        """
        run = self.start_run()
        # Opened first, so that an unreachable ledger fails the job before it does any work.
        database = self.database
        try:
            yield run
        except NothingDueError:
            raise
        except BaseException as error:
            reason = self.workspace.redact(error) or type(error).__name__
            # If the ledger fails too, the job's own error is the one to show.
            with suppress(DataFlowError):
                with database.transaction() as connection:
                    run_id = record_run(connection, run, reason)
                _log.info("Wrote ledger run %s, as failed.", run_id)
            raise


def set_run_model(run: Run, definition: Definition, version: Version | None = None) -> None:
    """Set a run's fingerprints of config and code, and its model version if one is given."""
    run.config_fingerprint = definition.config_fingerprint
    run.code_fingerprint = definition.code_fingerprint
    if version:
        run.model_version, run.mlflow_run = version.number, version.run_id
