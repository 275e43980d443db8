"""One run of a `System`: the loop over its bars, and the graphs inside it."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dataflow_core.engine.batch.run import run_batch
from dataflow_core.engine.dag import Dag, Result, graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.decision import bar_table, blocks_of
from dataflow_core.engine.streaming.stream import Stream, next_decision_time
from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.graph.data.frames import to_frame
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.timeline.clocks import Clock, ReplayClock, WallClock, advance_clock, start_clock
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration, Moment, timestamp
from dataflow_core.timeline.span import Span


@dataclass(frozen=True)
class Previous:
    """An input that is what the part or node `name` gave one bar earlier."""

    name: str


@dataclass(frozen=True)
class Part:
    """A graph or a component of a system.

    Attributes:
        inputs: What feeds each of a component's arguments, or each of a graph's sources.
        outputs: The graph's stream behind each of the system's names for it. A component has none.
    """

    id: str
    body: Dag | Callable[..., Any]
    inputs: Mapping[str, str | Previous]
    outputs: Mapping[str, str]


class SystemRun:
    """A system's parts, opened for an interval. `System.run` and `run_async` both drive it."""

    def __init__(
        self,
        parts: Sequence[Part],
        start: Moment | None,
        end: Moment | None,
        embargo: Duration | None,
        clock: Clock | None,
    ) -> None:
        self._parts, self._clock = parts, clock
        read = {getattr(fed, "name", fed) for part in parts for fed in part.inputs.values()}
        plans: dict[str, Plan] = {}
        grids: dict[str, Grid] = {}
        self._shown: dict[str, dict[str, str]] = {}
        for part in parts:
            if isinstance(part.body, Dag):
                graph = graph_of(part.body)
                shown = self._shown[part.id] = _shown_streams(part, graph, read)
                plan = plans[part.id] = _open_plan(part, graph, shown.values())
                grids |= {name: plan.grids[stream] for name, stream in shown.items()}
        first = next(iter(plans.values()))
        self._grid = grid = _shared_grid(grids)
        self._embargo = max(plan.embargo(embargo) for plan in plans.values())
        self._bars = bars = self._wanted_bars(first, *first.interval(start, end))
        self._has_end = end is not None or not isinstance(clock, WallClock)
        self._history: dict[str, dict[int, Any]] = {}
        self._streams: dict[str, Stream] = {}
        self._simulated: dict[str, dict[str, Block]] = {}
        for part in parts:
            if part.id not in plans:
                continue
            plan = plans[part.id]
            is_from_start = start is None and not isinstance(clock, WallClock)
            first_label = self._first_label(plan) if is_from_start else grid.label(bars.start)
            interval = first_label, grid.label(bars.stop) if self._has_end else None
            if clock is None and not part.inputs:
                self._simulated[part.id] = run_batch(plan, *interval, embargo=self._embargo)
            else:
                # The run waits on its own clock. A ReplayClock only keeps a stream from polling.
                own_clock = None if isinstance(clock, WallClock) else ReplayClock()
                self._streams[part.id] = Stream(plan, interval, self._embargo, own_clock)
        self._with_sinks = [
            stream
            for id, stream in self._streams.items()
            if any(step.is_sink for step in plans[id].steps)
        ]

    def _wanted_bars(self, plan: Plan, start: int | None, end: int | None) -> Span:
        if not isinstance(self._clock, WallClock):
            return plan.wanted(plan.outputs[0], start, end)
        bars = self._grid.span(start, end)
        upcoming = self._grid.first_incomplete(self._clock.now() - self._embargo)
        return bars & Span(upcoming, bars.stop) if start is None else bars

    def _first_label(self, plan: Plan) -> int:
        """Return where a run of all data begins: at its first bar, or a sink's shorter ones."""
        first = self._grid.label(self._bars.start)
        inside = self._grid.completion(self._bars.start - 1) + 1
        for step in plan.steps:
            if step.is_sink and (extent := plan.extents[step.id]):
                first = min(first, max(plan.grids[step.id].label(extent.start), inside))
        return first

    def loop(self, yield_each_bar: bool = False) -> Generator[Any, Any, None]:
        """Run every part on every bar.

        It is a generator, so that one loop serves plain and async callers. It yields the seconds
        to sleep, as a float, or else an awaitable, whose result the caller sends back.
        """
        for part in self._parts:
            with blame_node(part.id, "to start"):
                getattr(part.body, "start", lambda: None)()
        if self._clock:
            start_clock(self._clock, self._grid.tz)
        previous: dict[str, Any] = {}
        for bar in range(self._bars.start, self._bars.stop):
            if not (yield from self._wait_until(self._decision_time(bar))):
                return
            if yield_each_bar:
                yield 0.0
            previous = yield from self._run_bar(bar, previous)
            if self._has_end:
                for name, value in previous.items():
                    if value is not None:
                        self._history.setdefault(name, {})[bar] = value
        # A sink on shorter bars has some left after the system's last.
        for stream in self._with_sinks:
            while (moment := next_decision_time(stream)) < self._decision_time(self._bars.stop):
                if not (yield from self._wait_until(moment)):
                    return
                stream.step()

    def _decision_time(self, bar: int) -> int:
        return self._grid.completion(bar) + self._embargo

    def _wait_until(self, moment: int) -> Generator[float, Any, bool]:
        """Yield the seconds to sleep until a moment, and return whether the clock gets there."""
        if self._clock is None:
            return True
        while seconds := advance_clock(self._clock, moment):
            yield float(seconds)
        return seconds is not None

    def _run_bar(
        self, bar: int, previous: Mapping[str, Any]
    ) -> Generator[Any, Any, dict[str, Any]]:
        """Run each part once, and return what they gave, by the system's names."""
        current: dict[str, Any] = {}
        time = timestamp(self._grid.label(bar), self._grid.tz)
        for part in self._parts:
            inputs = {
                key: _copy_bar(
                    previous.get(fed.name) if isinstance(fed, Previous) else current[fed]
                )
                for key, fed in part.inputs.items()
            }
            if isinstance(part.body, Dag):
                current |= self._run_graph(part, bar, time, inputs)
                continue
            with blame_node(part.id, f"at {time}"):
                value = part.body(time, **inputs)
                if inspect.isawaitable(value):
                    value = yield value
                if not isinstance(value, pd.DataFrame | pd.Series | None):
                    kind = type(value).__name__
                    raise DataFlowError(f"It returned {kind}. Return a frame, a Series or None.")
            current[part.id] = _copy_bar(value)
        return current

    def _run_graph(
        self, part: Part, bar: int, time: pd.Timestamp, inputs: Mapping[str, Any]
    ) -> dict[str, Block]:
        """Return one bar of a graph: from its simulation, or by pushing its inputs and stepping."""
        shown = self._shown[part.id]
        blocks: Mapping[str, Block] = self._simulated.get(part.id, {})
        if stream := self._streams.get(part.id):
            for source, value in inputs.items():
                if value is not None:
                    stream.push(source, time, value, known_at=time)
            # A decision may be for a sink on another grid alone.
            while not blocks.keys() >= set(shown.values()):
                blocks = blocks_of(stream.step())
        return {name: blocks[output].over(Span.bar(bar)) for name, output in shown.items()}

    def result(self) -> Result:
        """Return all bars of each component, and of each graph's outputs, as frames."""
        frames = {part.id: pd.DataFrame() for part in self._parts if not part.outputs}
        for name, by_bar in self._history.items():
            values = list(by_bar.values())
            labels = [timestamp(self._grid.label(bar), self._grid.tz) for bar in by_bar]
            times = pd.DatetimeIndex(labels).as_unit(self._grid.unit).rename("time")
            if isinstance(values[0], Block):
                frames[name] = to_frame(join_in_time(values))
            elif isinstance(values[0], pd.Series):
                frames[name] = pd.DataFrame(values).set_axis(times)
            else:
                frames[name] = pd.concat(values, keys=times)
        return Result(frames)


def _copy_bar(value: Any) -> Any:
    """Copy one bar for one reader, so that no part can change what another sees."""
    if isinstance(value, Block):
        return bar_table(value)
    return None if value is None else value.copy()


def _shown_streams(part: Part, graph: Graph, read: set[Any]) -> dict[str, str]:
    """Return a graph's streams that other parts read, and its last ones, by the system's names.

    Reading a sink gives what it stores.
    """
    shown = {name: stream for name, stream in part.outputs.items() if name in read}
    shown |= {f"{part.id}.{stream}": stream for stream in graph.final_streams()}
    steps = {name: graph.producers[stream] for name, stream in shown.items()}
    return shown | {name: step.inputs[0] for name, step in steps.items() if step.is_sink}


def _open_plan(part: Part, graph: Graph, streams: Iterable[str]) -> Plan:
    """Open a graph for these streams and for its sinks."""
    plan = Plan.open(graph, list(dict.fromkeys([*streams, *graph.final_streams(sinks=True)])))
    for source in part.inputs:
        if source not in plan.readers:
            names = choices(source, plan.readers)
            raise DataFlowError(f"The graph {part.id!r} has no source {source!r}. It has: {names}")
    return plan


def _shared_grid(grids: Mapping[str, Grid]) -> Grid:
    """Return the one grid of these outputs, or raise if they differ."""
    (first, grid), *others = grids.items()
    for name, other in others:
        if not grid.has_bars_of(other):
            raise DataFlowError(
                f"A system has one grid, but {first!r} has {grid} and {name!r} has {other}. "
                "Bring them onto one with nodes.AsOfJoin."
            )
    return grid
