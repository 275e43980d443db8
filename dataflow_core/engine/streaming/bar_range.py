"""Choosing the bars at which a stream starts and ends."""

from __future__ import annotations

from dataflow_core.engine.batch.single_bar import first_undecided_bar
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError
from dataflow_core.timeline.clocks import Clock, WallClock, is_moving
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import EMPTY, Span


def bars_to_decide(
    plan: Plan,
    grid: Grid,
    *,
    interval: tuple[int | None, int | None],
    embargo: int,
    clock: Clock | None,
    now: int | None,
    resume_after: int | None,
    replay_until: int | None,
) -> Span:
    """Return the bars of `grid` that a stream will decide. All times are in nanoseconds.

    Args:
        interval: The start and end that the user gave. The bars always lie within them.
        now: The clock's time or, without a clock, just before the first pushed bar is due. With
            no start, the stream begins after it; or, if it is None or the clock stands still,
            where the data begins.
        resume_after: The last decision time of the checkpoint to go on from, if there is one.
        replay_until: The last decision time of the recording, if this is a replay.
    """
    start, end = interval
    bars = grid.span(start, end)
    if resume_after is not None:
        bars &= Span(first_undecided_bar(grid, resume_after, embargo), bars.stop)
    elif start is None and now is not None and (clock is None or is_moving(clock)):
        bars &= Span(first_undecided_bar(grid, now, embargo), bars.stop)
    elif start is None:
        bars &= Span(_bars_with_data(plan, grid).start, bars.stop)

    replays_the_past = clock is not None and not isinstance(clock, WallClock) and is_moving(clock)
    if replay_until is not None:
        bars &= Span(bars.start, first_undecided_bar(grid, replay_until, embargo))
    elif end is None and replays_the_past:
        bars &= Span(bars.start, _bars_with_data(plan, grid).stop)
    return bars


def _bars_with_data(plan: Plan, grid: Grid) -> Span:
    """Return the span of the outputs on `grid` that the sources' history covers."""
    extent = EMPTY
    for name in plan.outputs:
        if plan.grids[name].has_bars_of(grid):
            extent |= plan.extents[name]
    if not extent:
        raise DataFlowError("The sources are empty, so give the stream a start and an end.")
    return extent
