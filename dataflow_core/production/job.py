"""What every job has: the system's file, the services, and a line in the ledger."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from dataflow_core.definition import spec
from dataflow_core.definition.definition import Definition
from dataflow_core.errors import DataFlowError
from dataflow_core.production.ledger.database import Database
from dataflow_core.production.ledger.runs import Run, record_run
from dataflow_core.production.registry.client import Registry, Version
from dataflow_core.production.scheduled import NothingDueError, ScheduledRun
from dataflow_core.production.settings import Settings
from dataflow_core.production.snapshots.captures import Captures
from dataflow_core.production.workspace import Workspace


@dataclass(frozen=True)
class Job:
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
        path = spec.system_file(system)
        stated = spec.validate(spec.read_content(path), str(path))
        settings = settings or Settings.from_environment()
        Workspace(settings).confine_libraries()
        return cls(kind, path, stated, settings, scheduled)

    @property
    def name(self) -> str:
        return self.spec.name

    @cached_property
    def workspace(self) -> Workspace:
        """The folders, artifact store and secrets of the job's settings."""
        return Workspace(self.settings)

    @cached_property
    def database(self) -> Database:
        return Database.open(self.settings)

    @cached_property
    def registry(self) -> Registry:
        return Registry(self.settings, self.name)

    @cached_property
    def captures(self) -> Captures:
        return Captures(self.database, self.workspace.store, self.name)

    def begin(self) -> Run:
        return Run(self.name, self.kind, self.scheduled.id if self.scheduled else None)

    def record(self, run: Run) -> None:
        with self.database.writing() as connection:
            record_run(connection, run)

    @contextmanager
    def recording_failure(self) -> Iterator[Run]:
        """A run that goes into the ledger as failed if the work inside raises."""
        run = self.begin()
        database = self.database
        try:
            with self.workspace.activated():
                yield run
        except NothingDueError:
            raise
        except BaseException as error:
            with suppress(DataFlowError), database.writing() as connection:
                record_run(connection, run, self.workspace.redact(error) or type(error).__name__)
            raise


def note_model(run: Run, definition: Definition, version: Version | None = None) -> None:
    run.config_fingerprint = definition.config_fingerprint
    run.code_fingerprint = definition.code_fingerprint
    if version:
        run.model_version, run.mlflow_run = version.number, version.run_id
