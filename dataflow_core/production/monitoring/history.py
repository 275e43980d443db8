"""Reading the ledger: what ran, and what had been published when."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.graph.data import values
from dataflow_core.production.job import Job
from dataflow_core.production.ledger import predictions
from dataflow_core.production.ledger.database import Database
from dataflow_core.production.ledger.runs import recent_runs
from dataflow_core.production.settings import Settings
from dataflow_core.timeline.moments import SECOND, Moment, format_moment, moment_ns, time_index


def list_runs(database: Database, system: str | None, limit: int) -> list[dict[str, Any]]:
    with database.reading() as connection:
        found = recent_runs(connection, system, limit)
    listed = []
    for run in found:
        entry = run._asdict() | {"seconds": (run.finished_at - run.started_at) / SECOND}
        for key in ("started_at", "finished_at", "as_of"):
            entry[key] = entry[key] and format_moment(entry[key] // SECOND * SECOND, "UTC")
        listed.append(entry)
    return listed


def published(
    system: str | Path,
    start: Moment | None = None,
    end: Moment | None = None,
    *,
    as_of: Moment | None = None,
    settings: Settings | None = None,
) -> pd.DataFrame:
    """What a system had published by `as_of`: a row for each output, time, entity and field.

    `mode` tells a live prediction from a backfill or a replay. Times are in the system's zone.
    """
    job = Job.open("predictions", system, settings)
    with job.database.reading() as connection:
        tz = predictions.zone_of(connection, job.name)
        named = {"start": start, "end": end, "as_of": as_of}
        moments = [None if m is None else moment_ns(m, tz, what) for what, m in named.items()]
        bars = predictions.bars_between(connection, job.name, *moments)
        cells = predictions.cells_of(connection, [bar.id for bar in bars], "target_time")

    def of_bar(name: str) -> Any:
        return np.array([getattr(bar, name) for bar in bars], object)[cells["bar"]]

    def times(moments: Any) -> pd.DatetimeIndex:
        known = np.where(pd.isna(moments), values.MISSING["integer"], moments)
        return time_index(known.astype(np.int64), tz)

    value = np.empty(len(cells["bar"]), object)
    for kind in set(cells["kind"]):
        own = cells["kind"] == kind
        found = predictions.values_from(
            cells["kind"][own], cells["bits"][own], cells["text"][own], ""
        )
        value[own] = list(values.to_pandas(found))
    frame = pd.DataFrame(
        {
            "output": of_bar("output"),
            "time": times(of_bar("time")),
            "entity": cells["entity"],
            "field": cells["field"],
            "value": value.astype(float) if set(cells["kind"]) <= {"float"} else value,
            "target_time": times(cells["target_time"]),
            "known_at": times(of_bar("known_at")),
            "mode": of_bar("mode"),
            "model_version": of_bar("model_version").astype(np.int64),
        }
    )
    return frame.sort_values(["time", "output", "field", "entity"], ignore_index=True)
