"""Which bars a reconciliation covers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dataflow_core.engine.batch.single_bar import first_undecided_bar
from dataflow_core.engine.plan import Plan
from dataflow_core.production.job import Job
from dataflow_core.production.ledger.predictions import edge_bar
from dataflow_core.production.report.audit_result import ReconcileInterval
from dataflow_core.production.scheduled import NothingDueError
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import (
    DAY,
    Moment,
    format_moment,
    local_days,
    midnights,
    moment_ns,
)
from dataflow_core.timeline.span import Span


def covered_by(job: Job, plan: Plan, start: Moment | None, end: Moment | None) -> ReconcileInterval:
    now, embargo = WallClock().now(), plan.embargo(job.spec.production.embargo)
    first, last = plan.interval(start, end)
    if first is not None or last is not None:
        last = now if last is None else last
        first = last - DAY if first is None else first
        return _since_going_live(job, ReconcileInterval(first, last, None, now, embargo, plan.tz))
    after, until = _decided_between(job, plan.tz, now)
    if job.scheduled is None and (replayed := _last_day_replayed(job, plan, after - embargo)):
        note = "The data has ended and no bar was ever live, so this is the last day replayed."
        return ReconcileInterval(*replayed, None, now, embargo, plan.tz, note)
    grids = [plan.grids[name] for name in plan.outputs]
    spans = [
        Span(*(first_undecided_bar(grid, at, embargo) for at in (after, until))) for grid in grids
    ]
    edges = [(g.label(s.start), g.label(s.stop)) for g, s in zip(grids, spans, strict=True) if s]
    when = f"between {format_moment(after, plan.tz)} and {format_moment(until, plan.tz)}"
    if not edges:
        raise NothingDueError(f"No bar of {job.name!r} was due {when}.")
    covered = ReconcileInterval(
        min(edges)[0], max(e for _, e in edges), after, until, embargo, plan.tz
    )
    with job.database.reading() as connection:
        began = edge_bar(connection, job.name, "first")
    # Bars from before a system's first are not missing.
    if began is None or began.time <= covered.start:
        return covered
    if began.time >= covered.end:
        since = format_moment(began.time, plan.tz).replace(" ", "T")
        raise NothingDueError(
            f"The system {job.name!r} was not yet in production {when}. To cover the bars since "
            f"its first, give --start {since}."
        )
    return replace(covered, start=began.time)


def _since_going_live(job: Job, covered: ReconcileInterval) -> ReconcileInterval:
    """No bar was due before a system's first live one. A replay or a backfill may have holes."""
    with job.database.reading() as connection:
        began = edge_bar(connection, job.name, "first")
    if began is None or began.mode != "live" or not covered.start < began.time < covered.end:
        return covered
    note = f"The system went live with the bar {format_moment(began.time, covered.tz)}."
    return replace(covered, start=began.time, note=note)


def _last_day_replayed(job: Job, plan: Plan, moment: int) -> tuple[int, int] | None:
    """Only for a rehearsal on data that ended before `moment`. Any other system misses bars."""
    with job.database.reading() as connection:
        first, last = (
            edge_bar(connection, job.name, "first"),
            edge_bar(connection, job.name, "last"),
        )
        was_live = edge_bar(connection, job.name, "last", modes=["live", "backfill"])
    if first is None or last is None or was_live or last.output not in plan.grids:
        return None
    now = WallClock().now()
    if any(r.extent(now).stop > r.grid.first_incomplete(moment) for r in plan.readers.values()):
        return None
    grid = plan.grids[last.output]
    end = grid.label(grid.first_from(last.time + 1))
    return max(first.time, min(end - DAY, last.time)), end


def _decided_between(job: Job, tz: str, now: int) -> tuple[int, int]:
    scheduled = job.scheduled
    moment = min(now, moment_ns(scheduled.moment, tz, "the run")) if scheduled else now
    if scheduled and scheduled.previous and scheduled.previous < scheduled.moment:
        return moment_ns(scheduled.previous, tz, "the last run"), moment
    after, until = midnights(local_days(np.array([moment]), tz) + np.array([-1, 0]), tz)
    return int(after), int(until)
