"""`Stream`: a graph that runs on a clock, or as its caller pushes rows."""

from __future__ import annotations

import asyncio
import os
import threading
from collections.abc import AsyncIterator, Iterator, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.batch.left_out import describe, describe_losses, has_sessions
from dataflow_core.engine.batch.single_bar import require_regular_grids
from dataflow_core.engine.batch.sinks import write_sinks
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.autosave import Autosave, load_checkpoint
from dataflow_core.engine.streaming.bar_range import bars_to_decide
from dataflow_core.engine.streaming.checkpoint import Checkpoint
from dataflow_core.engine.streaming.decision import Decision, blocks_of, decision_time
from dataflow_core.engine.streaming.early_rows import EarlyRows
from dataflow_core.engine.streaming.fast_path import FastPath
from dataflow_core.engine.streaming.stream_engine import NEVER, StreamEngine
from dataflow_core.errors import DataFlowError, choices, warn
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.source import steps_ahead
from dataflow_core.timeline.clocks import Clock, WallClock, advance_clock, is_moving, start_clock
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Moment, format_moment, moment_ns
from dataflow_core.timeline.wall_clock import WallClockGrid

_SECONDS_BETWEEN_SAVES = 1.0
# `stop` cannot wake an asyncio sleep, so `async for` looks at least this often.
_SECONDS_BETWEEN_STOP_CHECKS = 0.2
# Entering the fast path costs a window of ticks, so it waits for some bars without a late row.
_STEPS_BEFORE_FAST_PATH = 4


class Stream:
    """A graph that decides bar after bar, made by `Dag.stream`.

    Iterate it, with `for` or `async for`, or call `push` and `step`.

    Attributes:
        overruns: The number of decisions that came only when the next was already due.
    """

    def __init__(
        self,
        plan: Plan,
        interval: tuple[int | None, int | None],
        embargo: int,
        clock: Clock | None,
        checkpoint: str | os.PathLike[str] | None = None,
        capture: str | os.PathLike[str] | None = None,
        record: str | Sequence[str] | None = None,
    ) -> None:
        if clock is not None and not isinstance(clock, Clock):
            raise DataFlowError("clock must be a WallClock(), ReplayClock() or StaticClock(time).")
        if record is not None and capture is None:
            raise DataFlowError("record= needs capture=, the folder to record in.")
        plan.require_fitted()
        require_regular_grids(plan.readers)
        self._resume_from = None if checkpoint is None else load_checkpoint(checkpoint)
        if self._resume_from:
            plan = self._resume_from.with_its_edges(plan)
        plan = plan.with_embargo(embargo)
        self.overruns = 0
        self._plan, self._interval, self._embargo, self._clock = plan, interval, embargo, clock
        self._sinks = {name for name in plan.outputs if plan.graph.producers[name].is_sink}
        self._autosave = Autosave(plan, checkpoint, capture, record)
        self._replay_until: int | None = None
        # The engine starts at first use, since the first pushed bar may say where to begin.
        self._engine: StreamEngine | None = None
        self._early_rows = EarlyRows()
        # While this is set the engine is out of date: reach it through `_general_path`.
        self._fast_path: FastPath | None = None
        self._steps_in_order = 0
        self._polled_at = 0
        self._lock, self._stopping = threading.RLock(), threading.Event()

    @property
    def notes(self) -> list[str]:
        """Sentences on the rows so far that are in no bar, and on a `Forecaster`'s fallbacks."""
        with self._lock:
            if self._engine is None:
                return []
            engine = self._general_path()
            omissions = engine.count_left_out() + engine.count_known_ahead(self._interval[1])
            return describe(omissions) + engine.fallbacks.describe()

    def push(
        self, source: str, time: Moment, values: Any, *, known_at: Moment | None = None
    ) -> None:
        """Give one bar of a source, or correct it. From then on that source is not polled.

        A source with `ahead=` takes later bars too, each with its own fields alone.

        Args:
            values: A dict or Series by entity, by field or by (field, entity); a frame of
                entities by fields; or an array in the source's order. What is not named stays.
            known_at: By default the clock's time or, without a clock, in time for the next
                decision.
        """
        with self._lock:
            fast_path = self._fast_path
            if not (fast_path and known_at is None and fast_path.try_push(source, time, values)):
                self._push_to_engine(source, time, values, known_at)

    def step(self) -> Decision:
        """Decide the next bar now, whatever the clock says, from what is known by its time."""
        with self._lock:
            if (fast_path := self._fast_path) and fast_path.bar < fast_path.runner.stop:
                # This is `grid.completion(bar)` plus the embargo, written out to save a call.
                moment = fast_path.bar * fast_path.grid.step + fast_path.grid.phase + self._embargo
                return Decision(fast_path.tick(), moment)
            engine = self._general_path()
            if engine.next_decision_time == NEVER:
                raise DataFlowError("The stream is at its end.")
            self._autosave.save(unless_within=_SECONDS_BETWEEN_SAVES)
            self._poll_if_needed(engine)
            decision = engine.step()
            if self._sinks:
                write_sinks(self._plan, blocks_of(decision))
            self._steps_in_order += 1
            needs_general_path = self._clock or self._autosave.is_enabled or self._sinks
            if not needs_general_path and self._steps_in_order >= _STEPS_BEFORE_FAST_PATH:
                self._fast_path, self._steps_in_order = engine.enter_fast_path(), 0
            return decision

    def stop(self) -> None:
        """End the iteration after the bar in hand. Any thread or a signal handler may call it."""
        self._stopping.set()

    def close(self) -> None:
        """Write the checkpoint and the rest of the capture. An iteration does so when it ends."""
        with self._lock:
            if self._autosave.is_enabled and self._early_rows.first_completion is not None:
                self._general_path()
            self._autosave.save()
            if self._engine and has_sessions(self._plan):
                for note in describe_losses(self._general_path().count_left_out()):
                    warn(note)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Decision]:
        try:
            while (seconds := self._seconds_to_wait()) is not None:
                if seconds:
                    self._stopping.wait(seconds)
                else:
                    yield self._step_on_the_clock()
        finally:
            self.close()

    async def __aiter__(self) -> AsyncIterator[Decision]:
        try:
            while (seconds := self._seconds_to_wait()) is not None:
                await asyncio.sleep(min(seconds, _SECONDS_BETWEEN_STOP_CHECKS))
                if seconds:
                    continue
                if isinstance(self._clock, WallClock):
                    # Polling may block, and other tasks have their own deadlines.
                    yield await asyncio.to_thread(self._step_on_the_clock)
                else:
                    yield self._step_on_the_clock()
        finally:
            self.close()

    def _push_to_engine(
        self, source: str, time: Moment, values: Any, known_at: Moment | None
    ) -> None:
        """Push a row on the general path, which takes any bar in any form."""
        if source not in self._plan.readers:
            names = choices(source, self._plan.readers)
            raise DataFlowError(f"The stream has no source {source!r}. It has: {names}")
        with blame_node(source):
            grid = self._plan.grids[source]
            bar = _bar_with_label(grid, moment_ns(time, grid.tz, "time"))
            if known_at is not None:
                knowledge_time: int | None = moment_ns(known_at, grid.tz, "known_at")
            else:
                knowledge_time = start_clock(self._clock, self._plan.tz) if self._clock else None
            if self._engine is None and steps_ahead(self._plan.graph.steps[source].node):
                self._early_rows.add(self._plan, source, bar, values, knowledge_time)
                return
            was_on_fast_path = self._fast_path is not None
            engine = self._general_path(start_after=grid.completion(bar) + self._embargo - 1)
            engine.push(source, bar, values, knowledge_time)
            if was_on_fast_path or known_at is not None or bar != engine.runners[0].bar:
                self._steps_in_order = 0

    def _seconds_to_wait(self) -> float | None:
        """Return the real seconds until the next decision, or None if there is to be none.

        It also moves a simulated clock on, and saves what is new: at once before a long wait.
        """
        self._clock = self._clock or WallClock()
        with self._lock:
            moment = self._general_path().next_decision_time
            if moment == NEVER or self._stopping.is_set():
                return None
            seconds = advance_clock(self._clock, moment)
            is_long_wait = seconds is not None and seconds > _SECONDS_BETWEEN_SAVES
            self._autosave.save(unless_within=0 if is_long_wait else _SECONDS_BETWEEN_SAVES)
        return seconds

    def _step_on_the_clock(self) -> Decision:
        """Decide the next bar, and count an overrun if the bar after it was already due."""
        assert self._clock is not None
        began = self._clock.now()
        decision = self.step()
        completion = decision_time(decision) - self._embargo
        grids = (block.grid for block in blocks_of(decision).values())
        next_completion = min(grid.completion(grid.first_incomplete(completion)) for grid in grids)
        decision.overrun = is_moving(self._clock) and began >= next_completion + self._embargo
        self.overruns += decision.overrun
        return decision

    def _poll_if_needed(self, engine: StreamEngine) -> None:
        """Open the sources again if they may have new rows for the next decision.

        On a simulated clock the data is recorded, and does not change. On the real clock, one
        poll serves a whole catch-up.
        """
        is_live = isinstance(self._clock, WallClock)
        if self._clock is None or (is_live and self._polled_at < engine.next_decision_time):
            now = WallClock().now()
            engine.poll()
            self._polled_at = now

    def _general_path(self, start_after: int | None = None) -> StreamEngine:
        """Return the engine, up to date: start it if need be, and leave the fast path.

        Args:
            start_after: The time that counts as now if the stream starts here without a clock.
        """
        if self._engine is None:
            if start_after is None and self._early_rows.first_completion is not None:
                start_after = self._early_rows.first_completion + self._embargo - 1
            self._engine = self._start_engine(start_after)
            self._early_rows.move_to(self._engine)
        if self._fast_path:
            self._engine.leave_fast_path()
            self._fast_path = None
        return self._engine

    def _start_engine(self, start_after: int | None) -> StreamEngine:
        """Make the engine, from the checkpoint if there is one, and else from the history."""
        plan, checkpoint = self._plan, self._resume_from
        choose_bars = partial(
            bars_to_decide,
            plan,
            interval=self._interval,
            embargo=self._embargo,
            clock=self._clock,
            now=start_clock(self._clock, plan.tz) if self._clock else start_after,
            resume_after=checkpoint.decided if checkpoint else None,
            replay_until=self._replay_until,
        )
        carries = Carries(plan, self._embargo)
        inboxes = {}
        if checkpoint:
            inboxes = checkpoint.restore(plan, carries, exact=self._replay_until is None)
        engine = StreamEngine(plan, self._embargo, choose_bars, carries)
        engine.inboxes |= inboxes
        engine.has_decided = checkpoint is not None
        self._autosave.attach(engine)
        return engine


def next_decision_time(stream: Stream) -> int:
    """Return the time of the next decision in nanoseconds, or `NEVER` at the stream's end.

    The stream is started if it has not been, and leaves the fast path if it is on it.
    """
    with stream._lock:  # noqa: SLF001
        return stream._general_path().next_decision_time  # noqa: SLF001


def start_replay(stream: Stream, checkpoint: Checkpoint, last: int) -> None:
    """Make a new stream run from a recording's checkpoint to its last decision time, `last`.

    Unlike a restart, a replay accepts a graph that has changed since the checkpoint.
    """
    stream._resume_from, stream._replay_until = checkpoint, last  # noqa: SLF001


def _bar_with_label(grid: Grid, label: int) -> int:
    """Return the number of the bar with exactly this label, or raise if there is none."""
    bar = int(grid.floor(np.array([label]))[0])
    if grid.label(bar) != label:
        hint = ""
        if isinstance(grid, WallClockGrid):
            hint = " For bars that ignore changes of the clocks, give the source tz='UTC'."
        raise DataFlowError(f"{format_moment(label, grid.tz)} is not on its grid of {grid}.{hint}")
    return bar
