"""Finds the bars that a predict job has to publish, and whether each counts as live."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dataflow_core.engine.batch.single_bar import first_undecided_bar
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import source_spans
from dataflow_core.errors import DataFlowError
from dataflow_core.production.job import Job
from dataflow_core.production.ledger.database import Connection
from dataflow_core.production.ledger.predictions import Mode, first_or_last_bar, published_times
from dataflow_core.production.registry.bundle import Training
from dataflow_core.timeline.edges import twin_labels
from dataflow_core.timeline.moments import DAY, Moment, format_moment, moment_ns
from dataflow_core.timeline.span import Span


@dataclass(frozen=True)
class PredictRequest:
    """The arguments of `predict` that choose its bars. The defaults catch up to now."""

    start: Moment | None = None
    end: Moment | None = None
    replay: bool = False
    allow_in_sample: bool = False


@dataclass(frozen=True)
class DueBars:
    """The bars of one output group that a job is to publish, if the ledger lacks them.

    Attributes:
        live_from: The first bar that counts as live. Those before it are a backfill.
        replay: Whether all of them count as replayed instead.
    """

    bars: Span
    live_from: int
    replay: bool

    def mode(self, bar: int) -> Mode:
        """Return whether the ledger marks this bar as live, a backfill or a replay."""
        if self.replay:
            return "replay"
        return "live" if bar >= self.live_from else "backfill"


def find_due_bars(
    job: Job,
    output_group: Plan,
    request: PredictRequest,
    embargo: int,
    now: int,
    training: Training,
) -> DueBars:
    """Return the due bars, from the request, the scheduled run and the last bar in the ledger.

    They end with the last bar that was decided by the job's moment: now, or the scheduled run's
    if that is earlier. Where they begin depends on the case, as the comments below say.
    """
    grid, scheduled = output_group.grid, job.scheduled
    start, end = output_group.interval(request.start, request.end)
    moment = now if scheduled is None else min(now, moment_ns(scheduled.moment, "UTC", "the run"))
    newest = first_undecided_bar(grid, now, embargo) - 1
    stop = first_undecided_bar(grid, moment, embargo)
    if end is not None:
        stop = min(stop, grid.first_from(end))
    is_manual_replay = request.replay and scheduled is None
    if is_manual_replay and (end is None or end > now):
        # It ends with the data, and does not go on with empty bars up to now.
        stop = min(stop, output_group.extents[output_group.outputs[0]].stop)
    # Apart from any catch-up, a job takes the bars since the previous scheduled run, or the last.
    first = stop - 1
    if scheduled and scheduled.previous:
        previous_run = moment_ns(scheduled.previous, "UTC", "the last run")
        first = first_undecided_bar(grid, previous_run, embargo)

    # Past bars that were asked for, by hand or by the scheduler, never pass for live ones.
    if start is not None:
        bars = grid.check_length(Span(grid.first_from(start), stop))
        return DueBars(bars, live_from=newest, replay=request.replay)
    if scheduled and scheduled.backfill:
        return DueBars(Span(first, stop), live_from=stop, replay=request.replay)

    # The usual case: catch up from the last live bar or, in a replay, from the last of any mode.
    with job.database.connect() as connection:
        modes: list[Mode] | None = None if request.replay else ["live"]
        last = first_or_last_bar(connection, job.name, "last", output_group.outputs, modes)
    if last is not None:
        after_last = grid.first_from(last.time + 1)
        first = min(after_last, first) if scheduled else after_last
        return DueBars(Span(first, stop), live_from=after_last, replay=request.replay)

    # This is the system's first run. It begins no earlier than where its training ended.
    if is_manual_replay:
        first = _first_bar_to_replay(output_group, training, stop)
        return DueBars(Span(first, stop), live_from=stop, replay=True)
    if (trained_until := find_training_end(output_group, training)) is not None:
        last_trained = grid.first_incomplete(trained_until - 1)
        # A model on finer bars may have been trained beyond the last issue. Then wait for the next.
        if last_trained < stop or trained_until <= moment - embargo:
            first = max(first, last_trained)
    if not request.replay:
        _require_recent_data(job, output_group, Span(first, stop), now)
    is_on_time = end is None and now - moment < DAY
    live_from = first if is_on_time else newest
    return DueBars(Span(first, stop), live_from, request.replay)


def find_training_end(output_group: Plan, training: Training) -> int | None:
    """Return when the last bar was complete that a group's own nodes were trained on, if any.

    A forecast that is issued once a day may end its training hours before an hourly model does.
    """
    if training.complete_at is None:
        return None
    grids = [output_group.grids[step.streams[0]] for step in output_group.steps if step.needs_fit]
    ends = (grid.completion(grid.first_incomplete(training.complete_at) - 1) for grid in grids)
    return max(ends, default=None)


def _first_bar_to_replay(output_group: Plan, training: Training, stop: int) -> int:
    """Return the first bar after the training, or the data's first if nothing was trained.

    A model that was trained on all of the data still forecasts from its last bar.
    """
    output = output_group.outputs[0]
    if training.complete_at is None:
        return output_group.extents[output].start
    return min(output_group.grids[output].first_incomplete(training.complete_at), stop - 1)


def _require_recent_data(job: Job, output_group: Plan, bars: Span, now: int) -> None:
    """Raise if every source ended before what these bars read, and over a day before them.

    A first live run on old data would publish empty values, and every later run more of them.
    """
    needed = source_spans(output_group, bars)
    stops = {id: output_group.readers[id].extent(now).stop for id in output_group.observed(needed)}
    last_labels = [output_group.grids[id].label(stop - 1) for id, stop in stops.items()]
    all_ended = all(stop <= needed[id].start for id, stop in stops.items())
    grid = output_group.grid
    if bars and all_ended and grid.label(bars.start - 2) - max(last_labels) > DAY:
        raise DataFlowError(
            f"The bar {grid.name_bar(bars.stop - 1)} is due, but the data of {job.name!r} ends at "
            f"{format_moment(max(last_labels), grid.tz)}. To run on recorded data, add --replay."
        )


def find_unpublished(
    connection: Connection, system: str, output_group: Plan, bars: Span
) -> list[int]:
    """Return those of the bars that the ledger does not have yet, in order.

    A bar that a version with other edges published, as 07:00 for 06:00, is not published again.
    """
    if not bars:
        return []
    grid = output_group.grid
    if grid.unit != "us":
        raise DataFlowError(f"The ledger keeps whole microseconds, so it cannot hold {grid}.")
    labels = np.stack([grid.labels(bars.positions()), twin_labels(grid, bars.positions())])
    first, last = int(labels.min()), int(labels.max())
    published = published_times(connection, system, output_group.outputs, first, last)
    return [
        bar for bar, both in enumerate(labels.T.tolist(), bars.start) if published.isdisjoint(both)
    ]


def next_decision_time(plan: Plan, now: int, embargo: int) -> int:
    """Return the first moment after `now` at which a bar of any output becomes due."""
    grids = [plan.grids[name] for name in plan.outputs]
    return embargo + min(grid.completion(first_undecided_bar(grid, now, embargo)) for grid in grids)
