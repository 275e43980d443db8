"""Which bars a predict job takes, and whether each counts as live."""

from __future__ import annotations

from dataclasses import dataclass

from dataflow_core.engine.batch.single_bar import first_undecided_bar
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import source_spans
from dataflow_core.errors import DataFlowError
from dataflow_core.production.job import Job
from dataflow_core.production.ledger.predictions import Mode, edge_bar
from dataflow_core.production.registry.bundle import Training
from dataflow_core.timeline.moments import DAY, Moment, format_moment, moment_ns
from dataflow_core.timeline.span import Span


@dataclass(frozen=True)
class Request:
    start: Moment | None = None
    end: Moment | None = None
    replay: bool = False
    allow_in_sample: bool = False


@dataclass(frozen=True)
class Due:
    """Unless they are replayed, the bars before `live_from` are a backfill."""

    bars: Span
    live_from: int
    replay: bool

    def mode(self, bar: int) -> Mode:
        if self.replay:
            return "replay"
        return "live" if bar >= self.live_from else "backfill"


def due_bars(job: Job, lane: Plan, request: Request, embargo: int, now: int, fit: Training) -> Due:
    grid = lane.grid
    start, end = lane.interval(request.start, request.end)
    scheduled = job.scheduled
    moment = now if scheduled is None else min(now, moment_ns(scheduled.moment, "UTC", "the run"))
    newest = first_undecided_bar(grid, now, embargo) - 1
    stop = first_undecided_bar(grid, moment, embargo)
    if end is not None:
        stop = min(stop, grid.first_from(end))
    if request.replay and scheduled is None and (end is None or end > now):
        stop = min(stop, lane.extents[lane.outputs[0]].stop)
    own = stop - 1
    if scheduled and scheduled.previous:
        own = first_undecided_bar(
            grid, moment_ns(scheduled.previous, "UTC", "the last run"), embargo
        )

    if start is not None:
        return Due(grid.check_length(Span(grid.first_from(start), stop)), newest, request.replay)
    if scheduled and scheduled.backfill:
        return Due(Span(own, stop), stop, request.replay)
    with job.database.reading() as connection:
        modes: list[Mode] | None = None if request.replay else ["live"]
        last = edge_bar(connection, job.name, "last", lane.outputs, modes)
    if last is not None:
        following = grid.first_from(last.time + 1)
        first = min(following, own) if scheduled else following
        return Due(Span(first, stop), following, request.replay)
    if request.replay and scheduled is None:
        return Due(Span(_first_unseen(lane, fit, stop), stop), stop, True)
    if (
        fit.complete_at is not None
        and (unseen := grid.first_incomplete(fit.complete_at - 1)) < stop
    ):
        # A system's first run begins where its training ended.
        own = max(own, unseen)
    if not request.replay:
        _refuse_dead_sources(job, lane, Span(own, stop), now)
    on_time = end is None and now - moment < DAY
    return Due(Span(own, stop), own if on_time else newest, request.replay)


def _first_unseen(lane: Plan, fit: Training, stop: int) -> int:
    """A model that was trained on all of the data still forecasts from its last bar."""
    output = lane.outputs[0]
    if fit.complete_at is None:
        return lane.extents[output].start
    return min(lane.grids[output].first_incomplete(fit.complete_at), stop - 1)


def _refuse_dead_sources(job: Job, lane: Plan, bars: Span, now: int) -> None:
    """A first live run on old data would publish blanks, and every later run more of them."""
    windows = source_spans(lane, bars)
    ends = [lane.readers[id].extent(now).stop for id in windows]
    lasts = [lane.grids[id].label(stop - 1) for id, stop in zip(windows, ends, strict=True)]
    stale = all(stop <= span.start for stop, span in zip(ends, windows.values(), strict=True))
    grid = lane.grid
    if bars and stale and grid.label(bars.start - 2) - max(lasts) > DAY:
        raise DataFlowError(
            f"The bar {grid.name_bar(bars.stop - 1)} is due, but the data of {job.name!r} ends at "
            f"{format_moment(max(lasts), grid.tz)}. To run on recorded data, add --replay."
        )
