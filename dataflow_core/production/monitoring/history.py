"""Reading the ledger: what ran, and what had been published when."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.graph.data import values
from dataflow_core.production.job import Job
from dataflow_core.production.ledger import predictions
from dataflow_core.production.ledger.cell_values import decode_values
from dataflow_core.production.ledger.database import Database
from dataflow_core.production.ledger.run_details import RunDetails
from dataflow_core.production.ledger.runs import RecordedRun, recent_runs
from dataflow_core.production.settings import Settings
from dataflow_core.timeline.moments import SECOND, Moment, format_moment, moment_ns, time_index


@dataclass(frozen=True)
class RunSummary:
    """A run, with the fields that `dataflow runs --json` prints. Times are text, in UTC."""

    id: int
    system: str
    job: str
    status: str
    started_at: str
    finished_at: str
    as_of: str | None
    model_version: int | None
    mlflow_run: str | None
    config_fingerprint: str | None
    code_fingerprint: str | None
    airflow_run: str | None
    operator: str
    error: str | None
    details: RunDetails
    seconds: float

    @property
    def problem(self) -> str:
        """Why the run failed, or why a gate refused its version. Otherwise it is empty."""
        return self.error or str(self.details.get("refused", ""))


def list_runs(database: Database, system: str | None, limit: int) -> list[RunSummary]:
    """Return the last runs of one system, or of all, newest first."""
    with database.connect() as connection:
        return [_summarize(run) for run in recent_runs(connection, system, limit)]


def _summarize(run: RecordedRun) -> RunSummary:
    def to_the_second(moment: int) -> str:
        return format_moment(moment // SECOND * SECOND, "UTC")

    times: dict[str, Any] = {
        "started_at": to_the_second(run.started_at),
        "finished_at": to_the_second(run.finished_at),
        "as_of": None if run.as_of is None else to_the_second(run.as_of),
        "seconds": (run.finished_at - run.started_at) / SECOND,
    }
    return RunSummary(**(run._asdict() | times))


def parse_limits(
    tz: str, start: Moment | None, end: Moment | None, as_of: Moment | None
) -> tuple[int | None, int | None, int | None]:
    """Return a user's limits in nanoseconds, as the arguments of `bars_between`."""

    def parse(moment: Moment | None, name: str) -> int | None:
        return None if moment is None else moment_ns(moment, tz, name)

    return parse(start, "start"), parse(end, "end"), parse(as_of, "as_of")


def published(
    system: str | Path,
    start: Moment | None = None,
    end: Moment | None = None,
    *,
    as_of: Moment | None = None,
    settings: Settings | None = None,
) -> pd.DataFrame:
    """Return what a system had published, with a row for each output, time, entity and field.

    The column `mode` tells a live prediction from a backfill or a replay. Times are in the
    system's zone.

    Args:
        system: The system's folder, or its YAML file.
        start: Only bars with `start <= time`.
        end: Only bars with `time < end`.
        as_of: Only bars that had been published by then.
    """
    job = Job.open("predictions", system, settings)
    with job.database.connect() as connection:
        tz = predictions.read_time_zone(connection, job.name)
        bars = predictions.bars_between(connection, job.name, *parse_limits(tz, start, end, as_of))
        cells = predictions.read_cells(connection, bars, with_target_time=True)

    def bar_column(name: str) -> Any:
        """Return an attribute of each cell's bar."""
        return np.array([getattr(bar, name) for bar in bars], object)[cells.bar]

    def to_times(moments: Any) -> pd.DatetimeIndex:
        filled = np.where(pd.isna(moments), values.MISSING["integer"], moments)
        return time_index(filled.astype(np.int64), tz)

    value = np.empty(len(cells.bar), object)
    for kind in set(cells.kind):
        mask = cells.kind == kind
        decoded = decode_values(cells.kind[mask], cells.bits[mask], cells.text[mask], "")
        value[mask] = list(values.to_pandas(decoded))
    frame = pd.DataFrame(
        {
            "output": bar_column("output"),
            "time": to_times(bar_column("time")),
            "entity": cells.entity,
            "field": cells.field,
            "value": value.astype(float) if set(cells.kind) <= {"float"} else value,
            "target_time": to_times(cells.target_time),
            "known_at": to_times(bar_column("known_at")),
            "mode": bar_column("mode"),
            "model_version": bar_column("model_version").astype(np.int64),
        }
    )
    return frame.sort_values(["time", "output", "field", "entity"], ignore_index=True)
