"""One run of a `System`: the loop that runs each part on each bar."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from dataflow_core.engine.batch.left_out import warn_of_losses
from dataflow_core.engine.dag import Dag, Result, graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.decision import bar_table
from dataflow_core.engine.system_graph import SystemGraph
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.graph.data.frames import to_frame
from dataflow_core.graph.graph import blame_node
from dataflow_core.timeline.clocks import Clock, WallClock, advance_clock, start_clock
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
        outputs: For a graph, maps each of the system's names, such as `market.prices`, to the
            graph's stream, `prices`. A component has none.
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
        inputs = (fed for part in parts for fed in part.inputs.values())
        names_read = {fed.name if isinstance(fed, Previous) else fed for fed in inputs}
        self._graphs = {
            part.id: SystemGraph(
                part.id, graph_of(part.body), part.outputs, names_read, list(part.inputs)
            )
            for part in parts
            if isinstance(part.body, Dag)
        }
        graphs = list(self._graphs.values())
        self._grid = _shared_grid(graphs)
        self._embargo = max(graph.plan.embargo(embargo) for graph in graphs)
        first = graphs[0].plan
        self._bars = self._wanted_bars(first, *first.interval(start, end))
        self._has_end = end is not None or not isinstance(clock, WallClock)
        self._history: dict[str, dict[int, Any]] = {}
        for graph in graphs:
            graph.start(self._bars, self._has_end, self._embargo, clock)
            if not isinstance(clock, WallClock):
                warn_of_losses(graph.plan, *first.interval(start, end))

    def _wanted_bars(self, plan: Plan, start: int | None, end: int | None) -> Span:
        if not isinstance(self._clock, WallClock):
            return plan.wanted(plan.outputs[0], start, end)
        bars = self._grid.span(start, end)
        upcoming = self._grid.first_incomplete(self._clock.now() - self._embargo)
        return bars & Span(upcoming, bars.stop) if start is None else bars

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
            if not (yield from self._wait_until(self._grid.completion(bar) + self._embargo)):
                return
            if yield_each_bar:
                yield 0.0
            previous = yield from self._run_bar(bar, previous)
            if self._has_end:
                for name, value in previous.items():
                    if value is not None:
                        self._history.setdefault(name, {})[bar] = value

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
                current |= self._graphs[part.id].run_bar(bar, time, inputs)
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

    def result(self) -> Result:
        """Return all bars of each component, and of each graph's outputs, as frames.

        A run without an end keeps no bars.
        """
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


def _shared_grid(graphs: Sequence[SystemGraph]) -> Grid:
    """Return the one grid of all that the graphs expose, or raise if they differ."""
    grids = {name: g.plan.grids[stream] for g in graphs for name, stream in g.exposed.items()}
    (first, grid), *others = grids.items()
    for name, other in others:
        if not grid.has_bars_of(other):
            raise DataFlowError(
                f"A system has one grid, but {first!r} has {grid} and {name!r} has {other}. "
                "Bring them onto one with nodes.AsOfJoin."
            )
    return grid
