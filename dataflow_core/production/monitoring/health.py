"""The parts of a report beside the verdict: lateness, run times and the trend."""

from __future__ import annotations

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sqlalchemy as sa

from dataflow_core.engine.plan import Plan
from dataflow_core.graph.source import Source, is_event_source, source_delay
from dataflow_core.production.job import Job
from dataflow_core.production.ledger import reconciliations
from dataflow_core.production.ledger.schema import runs
from dataflow_core.production.reconciliation.interval import ReconcileInterval
from dataflow_core.timeline.moments import DAY, MINUTE, SECOND, format_duration, timestamp

TREND_DAYS = 30
VERDICTS = ("match", "explained", "failed")


def rounded_up(ns: int) -> str:
    """
    >>> rounded_up(61 * MINUTE + 1), rounded_up(1_500_000_001)
    ('1h 2min', '2s')
    """
    unit = MINUTE if ns > 10 * MINUTE else SECOND if ns > SECOND else 10**6
    return format_duration(-(-ns // unit) * unit)


def lateness(plan: Plan, covered: ReconcileInterval) -> list[dict[str, Any]]:
    """For each source with a `known_at` column: how long after its bar a row was first known."""
    sources = []
    for step in plan.steps:
        if isinstance(step.node, Source) and source_delay(step.node) is None:
            grid = plan.grids[step.id]
            rows = plan.readers[step.id].rows(covered.bars(grid)).known_by(plan.as_of)
            if not is_event_source(step.node):
                rows = rows.take(rows.begins_cell())
            if len(rows):
                delays = np.maximum(rows.known_at - grid.completions(rows.position), 0)
                median, most, worst = np.quantile(delays, [0.5, 0.99, 1], method="higher").tolist()
                sources.append(
                    {
                        "source": step.id,
                        "rows": len(rows),
                        "late": int((delays > covered.embargo).sum()),
                        "median": rounded_up(median),
                        "embargo_for_99_percent": rounded_up(most),
                        "embargo_for_all": rounded_up(worst),
                    }
                )
    return sources


def run_times(job: Job, bars: Sequence[sa.Row[Any]]) -> dict[str, Any] | None:
    if not bars:
        return None
    times = {bar.run_id: (bar.started_at, bar.finished_at) for bar in bars}
    seconds = [(finished - started) / SECOND for started, finished in times.values()]
    failures = sa.select(sa.func.count()).where(
        runs.c.system == job.name,
        runs.c.job == "predict",
        runs.c.status == "failed",
        runs.c.id.between(min(times), max(times)),
    )
    with job.database.reading() as connection:
        failed = connection.scalar(failures)
    waits = [bar.known_at - bar.decided_at for bar in bars if bar.mode == "live"]
    return {
        "runs": len(times),
        "failed": failed,
        "median_seconds": float(np.median(seconds)),
        "longest_seconds": max(seconds),
        "latest_publication": rounded_up(max(waits)) if waits else None,
    }


def trend(job: Job, covered: ReconcileInterval, content: Mapping[str, Any]) -> list[dict[str, Any]]:
    """One entry for each of the last days. An interval counts on the day of its middle."""
    with job.database.reading() as connection:
        past = reconciliations.history(
            connection, job.name, covered.start - (TREND_DAYS + 1) * DAY, covered.end
        )
    latest = {(row.start_time, row.end_time): row._asdict() for row in past}
    latest[covered.start, covered.end] = dict(content)
    by_day: dict[dt.date, list[Mapping[str, Any]]] = {}
    for interval, entry in latest.items():
        by_day.setdefault(day_of(*interval, covered.tz), []).append(entry)
    today = day_of(covered.start, covered.end, covered.tz)
    days = []
    for age in reversed(range(TREND_DAYS)):
        entries = by_day.get(day := today - dt.timedelta(age), [])
        days.append(
            {
                "day": day.isoformat(),
                "verdict": max((e["verdict"] for e in entries), key=VERDICTS.index, default=None),
                "cells": sum(entry["cells"] for entry in entries),
                "differing": sum(entry["differing"] for entry in entries),
            }
        )
    return days


def day_of(start: int, end: int, tz: str) -> dt.date:
    day: dt.date = timestamp((start + end - 1) // 2, tz).date()
    return day
