"""Writing and reading runs: who ran which job, and how it ended. A run is written when it ends."""

from __future__ import annotations

import getpass
import os
import socket
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import NamedTuple

import sqlalchemy as sa

from dataflow_core.production.ledger.queries import (
    fetch_all,
    select_fields,
)
from dataflow_core.production.ledger.run_details import NoDetails, PredictDetails, RunDetails
from dataflow_core.production.ledger.schema import runs
from dataflow_core.timeline.clocks import WallClock


@dataclass
class Run:
    """A run that is under way. Its job fills it in, and `record_run` writes it.

    Attributes:
        system: The system's name, or the dataset's for an ingest.
        job: The kind of job, such as "fit".
        airflow_run: The id of the `ScheduledRun` that started it, if one did.
        as_of: The knowledge time up to which it read data. Like `started_at`, it is in nanoseconds.
    """

    system: str
    job: str
    airflow_run: str | None = None
    started_at: int = field(default_factory=WallClock().now)
    as_of: int | None = None
    model_version: int | None = None
    mlflow_run: str | None = None
    config_fingerprint: str | None = None
    code_fingerprint: str | None = None
    details: RunDetails = field(default_factory=NoDetails)


class RecordedRun(NamedTuple):
    """A run as the ledger has it. Times are nanoseconds, and `operator` is `user@host`."""

    id: int
    system: str
    job: str
    status: str
    started_at: int
    finished_at: int
    as_of: int | None
    model_version: int | None
    mlflow_run: str | None
    config_fingerprint: str | None
    code_fingerprint: str | None
    airflow_run: str | None
    operator: str
    error: str | None
    details: RunDetails


def record_run(connection: sa.Connection, run: Run, error: str | None = None) -> int:
    """Write a run that ends now, and return its id. With an `error`, it is written as failed."""
    outcome = {
        "status": "succeeded" if error is None else "failed",
        # Postgres cannot store a NUL in text.
        "error": error and error.replace("\0", ""),
        "finished_at": WallClock().now(),
        "operator": f"{_user_name()}@{socket.gethostname()}",
    }
    insert = runs.insert().values(asdict(run) | outcome).returning(runs.c.id)
    return int(connection.execute(insert).scalar_one())


def recent_runs(connection: sa.Connection, system: str | None, limit: int) -> list[RecordedRun]:
    """Return the last runs of one system, or of all, newest first."""
    query = select_fields(RecordedRun, runs).order_by(runs.c.id.desc()).limit(limit)
    if system:
        query = query.where(runs.c.system == system)
    return fetch_all(connection, RecordedRun, query)


def system_names(connection: sa.Connection) -> list[str]:
    """Return the name of every system that has run. An ingest names a dataset, so is left out."""
    query = sa.select(runs.c.system).where(runs.c.job != "ingest").distinct()
    return sorted(connection.scalars(query))


def predict_details(connection: sa.Connection, run_id: int) -> PredictDetails:
    """Return the details of a run that published bars."""
    query = sa.select(runs.c.details).filter_by(id=run_id)
    details: PredictDetails = connection.execute(query).scalar_one()
    return details


def predict_details_by_run(
    connection: sa.Connection, system: str, run_ids: Sequence[int]
) -> dict[int, PredictDetails]:
    """Return the details of runs that published bars, in one query."""
    query = sa.select(runs.c.id, runs.c.details).where(
        runs.c.system == system, runs.c.id.between(min(run_ids), max(run_ids))
    )
    details = {row.id: row.details for row in connection.execute(query)}
    return {run_id: details[run_id] for run_id in run_ids}


def count_failed_predicts(
    connection: sa.Connection, system: str, first_run: int, last_run: int
) -> int:
    """Count the system's predict runs that failed between two runs."""
    query = sa.select(sa.func.count()).where(
        runs.c.system == system,
        runs.c.job == "predict",
        runs.c.status == "failed",
        runs.c.id.between(first_run, last_run),
    )
    return int(connection.execute(query).scalar_one())


def replaced_champion(connection: sa.Connection, system: str, mlflow_run: str) -> int | None:
    """Return the number of the champion that this fit last replaced, if it replaced one."""
    query = sa.select(runs.c.details).filter_by(system=system, mlflow_run=mlflow_run)
    query = query.where(runs.c.job.in_(["save_state", "promote"])).order_by(runs.c.id.desc())
    for details in connection.scalars(query):
        if details.get("replaced"):
            return int(details["replaced"])
    return None


def _user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        # A container's user may have no name.
        return str(os.getuid())
