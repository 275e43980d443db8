"""`Stream`: a graph that runs on a clock, or as its caller pushes rows."""

from __future__ import annotations

import asyncio
import os
import threading
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from typing import Any, Self

import numpy as np

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.batch.single_bar import first_undecided_bar, require_regular_grids
from dataflow_core.engine.batch.sinks import write_sinks
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.checkpoint import Checkpoint, dump_checkpoint
from dataflow_core.engine.streaming.decision import Decision, blocks_of, decision_time
from dataflow_core.engine.streaming.fast_path import FastPath
from dataflow_core.engine.streaming.recorder import Recorder
from dataflow_core.engine.streaming.stream_engine import NEVER, StreamEngine
from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.graph import blame_node
from dataflow_core.storage import Location
from dataflow_core.timeline.clocks import Clock, WallClock, advance_clock, is_moving, start_clock
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Moment, format_moment, moment_ns
from dataflow_core.timeline.span import EMPTY, Span

_SECONDS_BETWEEN_SAVES = 1.0
_LONGEST_NAP = 0.2
# Starting to tick costs a window of ticks, so it waits for some bars without a late row.
_QUIET_STEPS = 4


class Stream:
    """Made by `Dag.stream`. Iterate it, with `for` or `async for`, or call `push` and `step`.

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
        self.overruns = 0
        self._plan, self._interval, self._embargo, self._clock = plan, interval, embargo, clock
        self._sinks = {name for name in plan.outputs if plan.graph.producers[name].is_sink}
        self._file = None if checkpoint is None else Location(os.fspath(checkpoint))
        self._recorder = None if capture is None else Recorder(plan, capture, record)
        self._resume_from: Checkpoint | None = self._saved()
        self._last: int | None = None
        self._engine: StreamEngine | None = None
        self._ticker: FastPath | None = None
        self._quiet_steps = 0
        self._lock, self._stopping = threading.RLock(), threading.Event()
        self._saved_at, self._kept, self._polled_at = time.monotonic(), 0, 0

    def push(
        self, source: str, time: Moment, values: Any, *, known_at: Moment | None = None
    ) -> None:
        """Give one bar of a source, or correct it. From then on that source is not polled.

        Args:
            values: A dict or Series by entity, by field or by (field, entity); a frame of
                entities by fields; or an array in the source's order. What is not named stays.
            known_at: By default the clock's time or, without a clock, in time for the next
                decision.
        """
        with self._lock:
            if not (self._ticker and known_at is None and self._ticker.take(source, time, values)):
                self._push(source, time, values, known_at)

    def _push(self, source: str, time: Moment, values: Any, known_at: Moment | None) -> None:
        if source not in self._plan.readers:
            names = choices(source, self._plan.readers)
            raise DataFlowError(f"The stream has no source {source!r}. It has: {names}")
        with blame_node(source):
            grid = self._plan.grids[source]
            bar = _bar_at(grid, moment_ns(time, grid.tz, "time"))
            complete = grid.completion(bar)
            if known_at is not None:
                known = moment_ns(known_at, grid.tz, "known_at")
            else:
                now = start_clock(self._clock, self._plan.tz) if self._clock else None
                known = complete if now is None else now
            was_ticking, engine = self._ticker, self._started(complete + self._embargo - 1)
            engine.push(source, bar, values, known)
            if was_ticking or known_at is not None or bar != engine.lanes[0].bar:
                self._quiet_steps = 0

    def step(self) -> Decision:
        """Decide the next bar now, whatever the clock says, from what is known by its time."""
        with self._lock:
            if (ticker := self._ticker) and ticker.bar < ticker.lane.stop:
                moment = ticker.bar * ticker.grid.step + ticker.grid.phase + self._embargo
                return Decision(ticker.tick(), moment)
            engine = self._started()
            if engine.moment == NEVER:
                raise DataFlowError("The stream is at its end.")
            self._keep(_SECONDS_BETWEEN_SAVES)
            self._poll(engine)
            decision = engine.step()
            if self._sinks:
                write_sinks(self._plan, blocks_of(decision))
            self._quiet_steps += 1
            is_bare = not (self._clock or self._file or self._recorder or self._sinks)
            if is_bare and self._quiet_steps >= _QUIET_STEPS:
                self._ticker, self._quiet_steps = engine.start_ticking(), 0
            return decision

    def stop(self) -> None:
        """End the iteration after the bar in hand. Any thread or a signal handler may call it."""
        self._stopping.set()

    def close(self) -> None:
        """Write the checkpoint and the rest of the capture. An iteration does so when it ends."""
        with self._lock:
            self._keep(0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Decision]:
        try:
            while (wait := self._wait()) is not None:
                if wait:
                    self._stopping.wait(wait)
                else:
                    yield self._step_on_the_clock()
        finally:
            self.close()

    async def __aiter__(self) -> AsyncIterator[Decision]:
        try:
            while (wait := self._wait()) is not None:
                await asyncio.sleep(min(wait, _LONGEST_NAP))
                if not wait and isinstance(self._clock, WallClock):
                    # Polling may block, and other tasks have their own deadlines.
                    yield await asyncio.to_thread(self._step_on_the_clock)
                elif not wait:
                    yield self._step_on_the_clock()
        finally:
            self.close()

    def _replay(self, checkpoint: Checkpoint, last: int) -> None:
        """Go from a recording's start to its last decision, with a graph that may have changed."""
        self._resume_from, self._last = checkpoint, last

    def _wait(self) -> float | None:
        """The seconds until the next decision; None if there is to be none."""
        self._clock = self._clock or WallClock()
        with self._lock:
            moment = self._started().moment
            if moment == NEVER or self._stopping.is_set():
                return None
            wait = advance_clock(self._clock, moment)
            self._keep(0 if wait and wait > _SECONDS_BETWEEN_SAVES else _SECONDS_BETWEEN_SAVES)
        return wait

    def _step_on_the_clock(self) -> Decision:
        assert self._clock is not None
        began = self._clock.now()
        decision = self.step()
        moment = decision_time(decision) - self._embargo
        grids = (block.grid for block in blocks_of(decision).values())
        following = min(grid.completion(grid.first_incomplete(moment)) for grid in grids)
        decision.overrun = is_moving(self._clock) and began >= following + self._embargo
        self.overruns += decision.overrun
        return decision

    def _poll(self, engine: StreamEngine) -> None:
        """Recorded data does not change, and one read serves a whole catch-up."""
        is_live = isinstance(self._clock, WallClock) and self._polled_at < engine.moment
        if self._clock is None or is_live:
            now = WallClock().now()
            engine.poll()
            self._polled_at = now

    def _started(self, pushed: int | None = None) -> StreamEngine:
        if self._engine is None:
            plan, saved = self._plan, self._resume_from
            now = start_clock(self._clock, plan.tz) if self._clock else pushed
            carries = Carries(plan, self._embargo)
            inboxes = saved.restore(plan, carries, exact=self._last is None) if saved else {}
            engine = StreamEngine(plan, self._embargo, lambda grid: self._bars(grid, now), carries)
            engine.inboxes |= inboxes
            if self._recorder:
                self._recorder.begin(engine)
            self._engine, self._kept = engine, engine.decided
        if self._ticker:
            self._engine.stop_ticking()
            self._ticker = None
        return self._engine

    def _bars(self, grid: Grid, now: int | None) -> Span:
        plan, (start, end) = self._plan, self._interval
        bars = grid.span(start, end)
        is_replayed = self._clock is not None and not isinstance(self._clock, WallClock)
        if self._resume_from:
            bars &= Span(
                first_undecided_bar(grid, self._resume_from.decided, self._embargo), bars.stop
            )
        elif start is None and now is not None and (not self._clock or is_moving(self._clock)):
            bars &= Span(first_undecided_bar(grid, now, self._embargo), bars.stop)
        elif start is None:
            bars &= Span(self._extent(plan, grid).start, bars.stop)
        if self._last is not None:
            bars &= Span(bars.start, first_undecided_bar(grid, self._last, self._embargo))
        elif end is None and is_replayed and self._clock and is_moving(self._clock):
            bars &= Span(bars.start, self._extent(plan, grid).stop)
        return bars

    @staticmethod
    def _extent(plan: Plan, grid: Grid) -> Span:
        extent = EMPTY
        for name in plan.outputs:
            extent |= plan.extents[name] if plan.grids[name].has_bars_of(grid) else EMPTY
        if not extent:
            raise DataFlowError("The sources are empty, so give the stream a start and an end.")
        return extent

    def _saved(self) -> Checkpoint | None:
        try:
            return Checkpoint.load(self._file.read(), self._file.uri) if self._file else None
        except FileNotFoundError:
            return None
        except OSError as error:
            raise DataFlowError(f"Cannot read {self._file}: {error.strerror or error}.") from error

    def _keep(self, unless_within: float) -> None:
        """Called between bars, so a checkpoint holds only bars that the caller has had."""
        engine = self._engine
        if engine is None or not (self._file or self._recorder):
            return
        is_news = engine.decided != self._kept or (engine.inboxes and not unless_within)
        if is_news and time.monotonic() - self._saved_at >= unless_within:
            try:
                if self._recorder:
                    self._recorder.flush(engine.decided)
                if self._file:
                    state = dump_checkpoint(
                        self._plan, engine.decided, engine.carries, engine.inboxes
                    )
                    self._file.write(state)
            except OSError as error:
                raise DataFlowError(
                    f"Cannot write the checkpoint or the capture: {error}"
                ) from error
            self._saved_at, self._kept = time.monotonic(), engine.decided


def next_decision_time(stream: Stream) -> int:
    """Return the time of the next decision in nanoseconds, or `NEVER` at the stream's end.

    The stream is started if it has not been, and leaves the fast path if it is on it.
    """
    with stream._lock:  # noqa: SLF001
        return stream._started().moment  # noqa: SLF001


def start_replay(stream: Stream, checkpoint: Checkpoint, last: int) -> None:
    """Make a new stream run from a recording's checkpoint to its last decision time, `last`.

    Unlike a restart, a replay accepts a graph that has changed since the checkpoint.
    """
    stream._replay(checkpoint, last)  # noqa: SLF001


def _bar_at(grid: Grid, label: int) -> int:
    bar = int(grid.floor(np.array([label]))[0])
    if grid.label(bar) != label:
        raise DataFlowError(f"{format_moment(label, grid.tz)} is not on its grid of {grid}.")
    return bar
