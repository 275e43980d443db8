"""The parts of a report beside the verdict: lateness, run times and the trend."""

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
from dataflow_core.production.monitoring.verdicts import day_of, severity
from dataflow_core.production.report.audit_result import ReconcileInterval
from dataflow_core.production.report.json_format import (
    ReportContent,
    RunTimes,
    SourceLateness,
    TrendDay,
)
from dataflow_core.timeline.moments import DAY, MINUTE, SECOND, format_duration

TREND_DAYS = 30


def rounded_up(ns: int) -> str:
    """
    >>> rounded_up(61 * MINUTE + 1), rounded_up(1_500_000_001)
    ('1h 2min', '2s')
    """
    unit = MINUTE if ns > 10 * MINUTE else SECOND if ns > SECOND else 10**6
    return format_duration(-(-ns // unit) * unit)


def lateness(plan: Plan, covered: ReconcileInterval) -> list[SourceLateness]:
    """For each source with a `known_at` column: how long after its bar a row was first known."""
    sources: list[SourceLateness] = []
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


def run_times(job: Job, bars: Sequence[PublishedBar]) -> RunTimes | None:
    """Return how long the runs took that published these bars, or None if there is no bar."""
    if not bars:
        return None
    times = {bar.run_id: (bar.started_at, bar.finished_at) for bar in bars}
    seconds = [(finished - started) / SECOND for started, finished in times.values()]
    with job.database.reading() as connection:
        failed = count_failed_predicts(connection, job.name, min(times), max(times))
    waits = [bar.known_at - bar.decided_at for bar in bars if bar.mode == "live"]
    return {
        "runs": len(times),
        "failed": failed,
        "median_seconds": float(np.median(seconds)),
        "longest_seconds": max(seconds),
        "latest_publication": rounded_up(max(waits)) if waits else None,
    }


class _Outcome(NamedTuple):
    """What the trend needs of one reconciliation."""

    verdict: Verdict
    cells: int
    differing: int


def trend(job: Job, covered: ReconcileInterval, content: ReportContent) -> list[TrendDay]:
    """Return an entry for each of the last days, up to and with the report that is being made."""
    with job.database.reading() as connection:
        past = reconciliations.history(
            connection, job.name, covered.start - (TREND_DAYS + 1) * DAY, covered.end
        )
    # A later reconciliation of the same interval stands for it.
    latest = {
        (one.start_time, one.end_time): _Outcome(one.verdict, one.cells, one.differing)
        for one in past
    }
    latest[covered.start, covered.end] = _Outcome(
        content["verdict"], content["cells"], content["differing"]
    )
    by_day: dict[dt.date, list[_Outcome]] = {}
    for interval, outcome in latest.items():
        by_day.setdefault(day_of(*interval, covered.tz), []).append(outcome)
    today = day_of(covered.start, covered.end, covered.tz)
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
