"""Chooses the bars that a reconciliation covers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dataflow_core.engine.batch.single_bar import first_undecided_bar
from dataflow_core.engine.plan import Plan
from dataflow_core.production.job import Job
from dataflow_core.production.ledger.predictions import first_or_last_bar
from dataflow_core.production.report.audit_result import ReconcileInterval
from dataflow_core.production.scheduled import NothingDueError
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.issues import IssueGrid, target_grid
from dataflow_core.timeline.moments import (
    DAY,
    Moment,
    format_moment,
    local_days,
    midnights,
    moment_ns,
)
from dataflow_core.timeline.span import Span


def choose_interval(
    job: Job, plan: Plan, start: Moment | None, end: Moment | None
) -> ReconcileInterval:
    """Return the bars to reconcile, or raise `NothingDueError` if it is right that there are none.

    If an interval is given, `end` defaults to now and `start` to a day before it. Otherwise these
    are the bars decided since the previous scheduled run, or else yesterday. A rehearsal on data
    that has ended gets the last day that it replayed.
    """
    now, embargo = WallClock().now(), plan.embargo(job.spec.production.embargo)
    start_ns, end_ns = plan.interval(start, end)
    if start_ns is not None or end_ns is not None:
        end_ns = now if end_ns is None else end_ns
        start_ns = end_ns - DAY if start_ns is None else start_ns
        requested = ReconcileInterval(start_ns, end_ns, None, now, embargo, plan.tz)
        _require_an_issue(job, plan, requested)
        return _clip_to_first_live_bar(job, requested)
    after, until = _default_decision_window(job, plan.tz, now)
    if job.scheduled is None and (replayed := _last_day_replayed(job, plan, after - embargo)):
        note = "The data has ended and no bar was ever live, so this is the last day replayed."
        return ReconcileInterval(*replayed, None, now, embargo, plan.tz, note)
    return _bars_decided_between(job, plan, after, until, embargo)


def _require_an_issue(job: Job, plan: Plan, interval: ReconcileInterval) -> None:
    """Raise `NothingDueError` if the interval lies between two issues of the system's forecasts.

    Any other interval without a bar is probably a mistake, and fails its reconciliation.
    """
    grids = [plan.grids[output] for output in plan.outputs]
    if not any(map(interval.bars, grids)) and all(
        isinstance(grid, IssueGrid) and interval.bars(grid.base) for grid in grids
    ):
        start, end = (format_moment(moment, plan.tz) for moment in (interval.start, interval.end))
        raise NothingDueError(f"No forecast of {job.name!r} was due from {start} to before {end}.")


def _clip_to_first_live_bar(job: Job, interval: ReconcileInterval) -> ReconcileInterval:
    """Move the start to the system's first bar, if that was live and lies in the interval.

    No bar was due before it. A first bar that was replayed or backfilled gives no such excuse.
    """
    with job.database.connect() as connection:
        first = first_or_last_bar(connection, job.name, "first")
    if first is None or first.mode != "live" or not interval.start < first.time < interval.end:
        return interval
    note = f"The system went live with the bar {format_moment(first.time, interval.tz)}."
    return replace(interval, start=first.time, note=note)


def _default_decision_window(job: Job, tz: str, now: int) -> tuple[int, int]:
    """Return the previous scheduled run's moment and this one's, or the last two midnights."""
    scheduled = job.scheduled
    moment = min(now, moment_ns(scheduled.moment, tz, "the run")) if scheduled else now
    if scheduled and scheduled.previous and scheduled.previous < scheduled.moment:
        return moment_ns(scheduled.previous, tz, "the last run"), moment
    after, until = midnights(local_days(np.array([moment]), tz) + np.array([-1, 0]), tz)
    return int(after), int(until)


def _last_day_replayed(job: Job, plan: Plan, moment: int) -> tuple[int, int] | None:
    """Return the start and end of the last day replayed, if the system is only a rehearsal.

    That is one whose bars were all replayed, and whose data ended before `moment`. Any other
    system gets None, so that a day without output is a failure.
    """
    with job.database.connect() as connection:
        first = first_or_last_bar(connection, job.name, "first")
        last = first_or_last_bar(connection, job.name, "last")
        not_replayed = first_or_last_bar(connection, job.name, "last", modes=["live", "backfill"])
    if first is None or last is None or not_replayed or last.output not in plan.grids:
        return None
    now = WallClock().now()
    for reader in (plan.readers[id] for id in plan.observed(plan.readers)):
        if reader.extent(now).stop > reader.grid.first_incomplete(moment):
            return None
    grid = plan.grids[last.output]
    if isinstance(grid, IssueGrid):
        start, end = midnights(local_days(np.array([last.time]), grid.tz) + np.arange(2), grid.tz)
        return int(start), int(end)
    end = grid.label(grid.first_from(last.time + 1))
    return max(first.time, min(end - DAY, last.time)), end


def _bars_decided_between(
    job: Job, plan: Plan, after: int, until: int, embargo: int
) -> ReconcileInterval:
    """Return the bars with `after < decision time <= until`, from the system's first bar on."""

    def decided(grid: Grid) -> Span:
        return Span(*(first_undecided_bar(grid, moment, embargo) for moment in (after, until)))

    starts, ends = [], []
    for output in plan.outputs:
        if decided(plan.grids[output]):
            # By the target's bars, so that the report is of that day, and not from issue to issue.
            grid = target_grid(plan.grids[output])
            starts.append(grid.label(decided(grid).start))
            ends.append(grid.label(decided(grid).stop))
    when = f"between {format_moment(after, plan.tz)} and {format_moment(until, plan.tz)}"
    if not starts:
        raise NothingDueError(f"No bar of {job.name!r} was due {when}.")
    interval = ReconcileInterval(min(starts), max(ends), after, until, embargo, plan.tz)
    with job.database.connect() as connection:
        first = first_or_last_bar(connection, job.name, "first")
    # Bars from before a system's first are not missing.
    if first is None or first.time <= interval.start:
        return interval
    if first.time >= interval.end:
        since = format_moment(first.time, plan.tz).replace(" ", "T")
        raise NothingDueError(
            f"The system {job.name!r} was not yet in production {when}. To cover the bars since "
            f"its first, give --start {since}."
        )
    return replace(interval, start=first.time)
