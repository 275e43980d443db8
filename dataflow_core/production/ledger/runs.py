"""Who ran what. A run is written once, when it ends."""

from __future__ import annotations

import getpass
import os
import socket
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import sqlalchemy as sa

from dataflow_core.production.ledger.schema import runs
from dataflow_core.timeline.clocks import WallClock


@dataclass
class Run:
    system: str
    job: str
    airflow_run: str | None = None
    started_at: int = field(default_factory=WallClock().now)
    as_of: int | None = None
    model_version: int | None = None
    mlflow_run: str | None = None
    config_fingerprint: str | None = None
    code_fingerprint: str | None = None
    details: dict[str, Any] = field(default_factory=dict)


def record_run(connection: sa.Connection, run: Run, error: str | None = None) -> int:
    ending = {
        "status": "succeeded" if error is None else "failed",
        "error": error and error.replace("\0", ""),
        "finished_at": WallClock().now(),
        "operator": f"{_user()}@{socket.gethostname()}",
    }
    insert = runs.insert().values(asdict(run) | ending).returning(runs.c.id)
    return int(connection.execute(insert).scalar_one())


def recent_runs(
    connection: sa.Connection, system: str | None, limit: int, job: str | None = None
) -> Sequence[sa.Row[Any]]:
    query = runs.select().order_by(runs.c.id.desc()).limit(limit)
    if system:
        query = query.where(runs.c.system == system)
    if job:
        query = query.where(runs.c.job == job)
    return connection.execute(query).all()


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        # A container's user may have no name.
        return str(os.getuid())
