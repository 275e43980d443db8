"""`System`: graphs and stateful components in a loop that closes through time."""

from __future__ import annotations

import asyncio
import inspect
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass
from time import sleep
from typing import Any

import pandas as pd

from dataflow_core.engine.batch.run import run_batch
from dataflow_core.engine.dag import Dag, Result, graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.decision import bar_table, blocks_of
from dataflow_core.engine.streaming.stream import Stream
from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.graph.data.frames import to_frame
from dataflow_core.graph.graph import blame_node
from dataflow_core.timeline.clocks import Clock, ReplayClock, WallClock, advance_clock, start_clock
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration, Moment, timestamp
from dataflow_core.timeline.span import Span


@dataclass(frozen=True)
class Previous:
    name: str


@dataclass(frozen=True)
class _Part:
    id: str
    body: Dag | Callable[..., Any]
    inputs: Mapping[str, str | Previous]
    # The graph's stream behind each of the system's names for it.
    outputs: Mapping[str, str]


class System:
    """Parts that each run once a bar, in the order in which they were added.

    A part is a `Dag` or a component. A component is a function or a callable object, plain or
    async: `component(time, **inputs)`. It gets and returns one bar: a frame of entities by
    fields, a Series of fields, or None. If it has a method `start()`, each run calls that first.

    >>> from dataflow_core.sources import Synthetic
    >>> market = Dag()
    >>> _ = market.add("prices", Synthetic("2024-01-01", "2024-01-01 03:00", entities=None))
    >>> def count(time, prices, before):
    ...     return pd.Series({"bars": 1 if before is None else before["bars"] + 1})
    >>> system = System()
    >>> system.add("market", market)
    >>> system.add("count", count, prices="market.prices", before=system.previous("count"))
    >>> system.run()["count"]["bars"].tolist()
    [1, 2, 3]
    """

    def __init__(self) -> None:
        self._parts: list[_Part] = []

    def add(self, id: str, part: Dag | Callable[..., Any], /, **inputs: str | Previous) -> None:
        """Each keyword names a component's argument or a graph's source, and what feeds it.

        That is a component's id, or `"id.node"` for a node of a graph.
        """
        if not isinstance(id, str) or "." in id or any(id == other.id for other in self._parts):
            raise DataFlowError(f"A part's id must be new and have no dot, unlike {id!r}.")
        if isinstance(part, type) or not (isinstance(part, Dag) or callable(part)):
            raise DataFlowError(f"Part {id!r} must be a Dag, a function or a callable object.")
        for name in inputs.values():
            if not isinstance(name, Previous) and name not in self._names():
                raise DataFlowError(
                    f"Part {id!r} reads {name!r}, which does not run before it. For the last "
                    f"bar's value write system.previous({name!r}). So far there are: "
                    f"{choices(name, self._names())}"
                )
        streams = graph_of(part).producers if isinstance(part, Dag) else {}
        self._parts.append(_Part(id, part, inputs, {f"{id}.{name}": name for name in streams}))

    @staticmethod
    def previous(name: str) -> Previous:
        """What a part gave one bar earlier, None at first. That part may be added later."""
        return Previous(name)

    def run(
        self,
        start: Moment | None = None,
        end: Moment | None = None,
        *,
        embargo: Duration | None = None,
        clock: Clock | None = None,
    ) -> dict[str, pd.DataFrame]:
        """Run an interval, and return what each component and each graph gave.

        Without a clock, a graph that no part feeds is simulated at once, in batch. With one,
        every graph streams. The result is the same. A run without an end keeps no result.
        """
        run = _Run(self._checked(), start, end, embargo, clock)
        work = run.work()
        answer = None
        # Never entered, so that it makes no event loop unless a component is async.
        with closing(asyncio.Runner()) as runner:
            while (waiting := _resume(work, answer)) is not None:
                if isinstance(waiting, float):
                    sleep(waiting)
                    answer = None
                else:
                    answer = runner.run(_outcome(waiting))
        return run.result()

    async def run_async(
        self,
        start: Moment | None = None,
        end: Moment | None = None,
        *,
        embargo: Duration | None = None,
        clock: Clock | None = None,
    ) -> dict[str, pd.DataFrame]:
        """`run`, under asyncio. Other tasks get their turn between bars."""
        run = _Run(self._checked(), start, end, embargo, clock)
        work, answer = run.work(yielding=True), None
        while (waiting := _resume(work, answer)) is not None:
            answer = await _outcome(
                asyncio.sleep(waiting) if isinstance(waiting, float) else waiting
            )
        return run.result()

    def _names(self) -> list[str]:
        return [name for part in self._parts for name in part.outputs or [part.id]]

    def _checked(self) -> list[_Part]:
        if not any(isinstance(part.body, Dag) for part in self._parts):
            raise DataFlowError("A system needs a Dag, whose bars set its pace.")
        for part in self._parts:
            for fed in part.inputs.values():
                if isinstance(fed, Previous) and fed.name not in self._names():
                    names = choices(fed.name, self._names())
                    raise DataFlowError(f"Part {part.id!r} reads {fed.name!r}. There are: {names}")
        return self._parts


async def _outcome(awaitable: Any) -> tuple[Any, Exception | None]:
    try:
        return await awaitable, None
    except Exception as error:
        return None, error


def _resume(work: Generator[Any, Any, None], answer: tuple[Any, Exception | None] | None) -> Any:
    value, error = answer or (None, None)
    try:
        return work.throw(error) if error else work.send(value)
    except StopIteration:
        return None


class _Run:
    """One loop for both ways to run: it yields seconds to wait, or what must be awaited."""

    def __init__(
        self,
        parts: list[_Part],
        start: Moment | None,
        end: Moment | None,
        embargo: Duration | None,
        clock: Clock | None,
    ) -> None:
        self._parts, self._clock = parts, clock
        read = {getattr(fed, "name", fed) for part in parts for fed in part.inputs.values()}
        plans = {p.id: _plan(p, p.body, read) for p in parts if isinstance(p.body, Dag)}
        first = next(iter(plans.values()))
        self._grid = _shared_grid(plans)
        self._embargo = max(plan.embargo(embargo) for plan in plans.values())
        self._bars = self._bars_of(first, *first.interval(start, end))
        self._keeps = end is not None or not isinstance(clock, WallClock)
        self._kept: dict[str, dict[int, Any]] = {}
        grid, bars = self._grid, self._bars
        interval = grid.label(bars.start), grid.label(bars.stop) if self._keeps else None
        self._graphs: dict[str, Stream | dict[str, Block]] = {}
        for part in (part for part in parts if part.id in plans):
            if clock is None and not part.inputs:
                self._graphs[part.id] = run_batch(plans[part.id], *interval, embargo=self._embargo)
            else:
                polls = None if isinstance(clock, WallClock) else ReplayClock()
                self._graphs[part.id] = Stream(plans[part.id], interval, self._embargo, polls)

    def _bars_of(self, plan: Plan, start: int | None, end: int | None) -> Span:
        if not isinstance(self._clock, WallClock):
            return plan.wanted(plan.outputs[0], start, end)
        bars = self._grid.span(start, end)
        upcoming = self._grid.first_incomplete(self._clock.now() - self._embargo)
        return bars & Span(upcoming, bars.stop) if start is None else bars

    def work(self, yielding: bool = False) -> Generator[Any, Any, None]:
        grid, clock = self._grid, self._clock
        for part in self._parts:
            with blame_node(part.id, "to start"):
                getattr(part.body, "start", lambda: None)()
        if clock:
            start_clock(clock, grid.tz)
        before: dict[str, Any] = {}
        for bar in range(self._bars.start, self._bars.stop):
            while (
                wait := advance_clock(clock, grid.completion(bar) + self._embargo) if clock else 0
            ):
                yield float(wait)
            if wait is None:
                return
            if yielding:
                yield 0.0
            now: dict[str, Any] = {}
            time = timestamp(grid.label(bar), grid.tz)
            for part in self._parts:
                inputs = {
                    key: _own(before.get(fed.name) if isinstance(fed, Previous) else now[fed])
                    for key, fed in part.inputs.items()
                }
                if isinstance(part.body, Dag):
                    now |= self._graph_bar(part, bar, time, inputs)
                    continue
                with blame_node(part.id, f"at {time}"):
                    given = part.body(time, **inputs)
                    given = (yield given) if inspect.isawaitable(given) else given
                    if not isinstance(given, pd.DataFrame | pd.Series | None):
                        kind = type(given).__name__
                        raise DataFlowError(
                            f"It returned {kind}. Return a frame, a Series or None."
                        )
                now[part.id] = _own(given)
            for name, value in now.items() if self._keeps else ():
                if value is not None:
                    self._kept.setdefault(name, {})[bar] = value
            before = now

    def _graph_bar(
        self, part: _Part, bar: int, time: pd.Timestamp, inputs: Mapping[str, Any]
    ) -> Iterator[tuple[str, Block]]:
        graph = self._graphs[part.id]
        if isinstance(graph, Stream):
            for source, value in inputs.items():
                if value is not None:
                    graph.push(source, time, value, known_at=time)
            graph = dict(blocks_of(graph.step()))
        return ((f"{part.id}.{name}", block.over(Span.bar(bar))) for name, block in graph.items())

    def result(self) -> Result:
        frames = {part.id: pd.DataFrame() for part in self._parts if not part.outputs}
        for name, bars in self._kept.items():
            given = list(bars.values())
            times = pd.DatetimeIndex([timestamp(self._grid.label(b), self._grid.tz) for b in bars])
            times = times.as_unit(self._grid.unit).rename("time")
            if isinstance(given[0], Block):
                frames[name] = to_frame(join_in_time(given))
            elif isinstance(given[0], pd.Series):
                frames[name] = pd.DataFrame(given).set_axis(times)
            else:
                frames[name] = pd.concat(given, keys=times)
        return Result(frames)


def _own(value: Any) -> Any:
    """A copy for each reader, so that no part can change what another sees."""
    if isinstance(value, Block):
        return bar_table(value)
    return None if value is None else value.copy()


def _plan(part: _Part, dag: Dag, read: set[Any]) -> Plan:
    wanted = [stream for name, stream in part.outputs.items() if name in read]
    plan = Plan.open(graph_of(dag), list(dict.fromkeys([*wanted, *graph_of(dag).final_streams()])))
    for source in part.inputs:
        if source not in plan.readers:
            names = choices(source, plan.readers)
            raise DataFlowError(f"The graph {part.id!r} has no source {source!r}. It has: {names}")
    return plan


def _shared_grid(plans: Mapping[str, Plan]) -> Grid:
    grids = {
        f"{id}.{name}": plan.grids[name] for id, plan in plans.items() for name in plan.outputs
    }
    (first, grid), *others = grids.items()
    for name, other in others:
        if not grid.has_bars_of(other):
            raise DataFlowError(
                f"A system has one grid, but {first!r} has {grid} and {name!r} has {other}. "
                "Bring them onto one with nodes.AsOfJoin."
            )
    return grid
