"""Computes the report's sections beside the verdict: data lateness, run times and the trend."""

from __future__ import annotations

import datetime as dt
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dataflow_core.engine.plan import Plan
from dataflow_core.graph.source import Source, is_event_source, source_delay
from dataflow_core.production.job import Job
from dataflow_core.production.ledger import reconciliations
from dataflow_core.production.ledger.predictions import PublishedBar
from dataflow_core.production.ledger.reconciliations import Verdict
from dataflow_core.production.ledger.runs import count_failed_predicts
from dataflow_core.production.monitoring.verdicts import interval_day, severity
from dataflow_core.production.report.audit_result import ReconcileInterval
from dataflow_core.production.report.json_format import (
    ReportContent,
    RunTimes,
    SourceLateness,
    TrendDay,
)
from dataflow_core.timeline.moments import DAY, MINUTE, SECOND, format_duration

TREND_DAYS = 30


def format_delay(ns: int) -> str:
    """Return a duration as text, rounded up so that an embargo of that length would cover it.

    >>> format_delay(61 * MINUTE + 1), format_delay(1_500_000_001)
    ('1h 2min', '2s')
    """
    if ns > 10 * MINUTE:
        unit = MINUTE
    elif ns > SECOND:
        unit = SECOND
    else:
        unit = SECOND // 1000
    whole_units = -(-ns // unit)  # Division that rounds up.
    return format_duration(whole_units * unit)


def measure_lateness(plan: Plan, interval: ReconcileInterval) -> list[SourceLateness]:
    """Return how long after their bars rows came, for each source with a `known_at` column."""
    sources: list[SourceLateness] = []
    for step in plan.steps:
        if not isinstance(step.node, Source) or source_delay(step.node) is not None:
            continue
        grid = plan.grids[step.id]
        bars = interval.bars(grid)
        rows = plan.readers[step.id].rows(bars).over(bars).known_by(plan.as_of)
        if not is_event_source(step.node):
            # Only a row's first version counts. A revision is not a late row.
            rows = rows.take(rows.begins_cell())
        if not len(rows):
            continue
        delays = np.maximum(rows.known_at - grid.completions(rows.position), 0)
        median, p99, longest = np.quantile(delays, [0.5, 0.99, 1], method="higher").tolist()
        sources.append(
            {
                "source": step.id,
                "rows": len(rows),
                "late": int((delays > interval.embargo).sum()),
                "median": format_delay(median),
                "embargo_for_99_percent": format_delay(p99),
                "embargo_for_all": format_delay(longest),
            }
        )
    return sources


def measure_run_times(job: Job, bars: Sequence[PublishedBar]) -> RunTimes | None:
    """Return how long the runs took that published these bars, or None if there is no bar."""
    if not bars:
        return None
    times_by_run = {bar.run_id: (bar.started_at, bar.finished_at) for bar in bars}
    seconds = [(finished - started) / SECOND for started, finished in times_by_run.values()]
    with job.database.connect() as connection:
        failed = count_failed_predicts(connection, job.name, min(times_by_run), max(times_by_run))
    waits = [bar.known_at - bar.decided_at for bar in bars if bar.mode == "live"]
    return {
        "runs": len(times_by_run),
        "failed": failed,
        "median_seconds": float(np.median(seconds)),
        "longest_seconds": max(seconds),
        "latest_publication": format_delay(max(waits)) if waits else None,
    }


class _Outcome(NamedTuple):
    """What the trend needs of one reconciliation."""

    verdict: Verdict
    cells: int
    differing: int


def build_trend(job: Job, interval: ReconcileInterval, content: ReportContent) -> list[TrendDay]:
    """Return an entry for each of the last days, up to and with the report that is being made."""
    with job.database.connect() as connection:
        past = reconciliations.reconciliations_between(
            connection, job.name, interval.start - (TREND_DAYS + 1) * DAY, interval.end
        )
    # A later reconciliation of the same interval replaces the earlier.
    latest = {
        (one.start_time, one.end_time): _Outcome(one.verdict, one.cells, one.differing)
        for one in past
    }
    latest[interval.start, interval.end] = _Outcome(
        content["verdict"], content["cells"], content["differing"]
    )
    by_day: dict[dt.date, list[_Outcome]] = {}
    for (start, end), outcome in latest.items():
        by_day.setdefault(interval_day(start, end, interval.tz), []).append(outcome)
    today = interval_day(interval.start, interval.end, interval.tz)
    days = []
    for age in reversed(range(TREND_DAYS)):
        day = today - dt.timedelta(age)
        outcomes = by_day.get(day, [])
        verdicts = [outcome.verdict for outcome in outcomes]
        days.append(
            TrendDay(
                day=day.isoformat(),
                verdict=max(verdicts, key=severity) if verdicts else None,
                cells=sum(outcome.cells for outcome in outcomes),
                differing=sum(outcome.differing for outcome in outcomes),
            )
        )
    return days
