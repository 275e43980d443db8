"""`System`: graphs and stateful components that feed each other, bar by bar.

This file builds a system and drives its run, plainly or under asyncio.
`system_run.py` has the loop over the bars.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Generator
from contextlib import closing
from time import sleep
from typing import Any

import pandas as pd

from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.system_run import Part, Previous, SystemRun
from dataflow_core.errors import DataFlowError, choices
from dataflow_core.timeline.clocks import Clock
from dataflow_core.timeline.moments import Duration, Moment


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
        self._parts: list[Part] = []

    def add(self, id: str, part: Dag | Callable[..., Any], /, **inputs: str | Previous) -> None:
        """Add a graph or a component, which runs after the parts that are already there.

        Each keyword names a component's argument or a graph's source, and what feeds it: a
        component's id, or `"id.node"` for a node of a graph.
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
        self._parts.append(Part(id, part, inputs, {f"{id}.{name}": name for name in streams}))

    @staticmethod
    def previous(name: str) -> Previous:
        """Refer to what a part gave one bar earlier, which is None at first.

        That part may be added later, which is how a loop is closed.
        """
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
        every graph streams. The result is the same, and the graphs' sinks get every bar. A run
        without an end keeps no result.
        """
        run = SystemRun(self._checked_parts(), start, end, embargo, clock)
        loop = run.loop()
        answer = None
        # Never entered, so that it makes no event loop unless a component is async.
        with closing(asyncio.Runner()) as runner:
            while (waiting := _resume(loop, answer)) is not None:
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
        """Do what `run` does, under asyncio. Other tasks get their turn between bars."""
        run = SystemRun(self._checked_parts(), start, end, embargo, clock)
        loop, answer = run.loop(yield_each_bar=True), None
        while (waiting := _resume(loop, answer)) is not None:
            answer = await _outcome(
                asyncio.sleep(waiting) if isinstance(waiting, float) else waiting
            )
        return run.result()

    def _names(self) -> list[str]:
        return [name for part in self._parts for name in part.outputs or [part.id]]

    def _checked_parts(self) -> list[Part]:
        if not any(isinstance(part.body, Dag) for part in self._parts):
            raise DataFlowError("A system needs a Dag, whose bars set its pace.")
        for part in self._parts:
            for fed in part.inputs.values():
                if isinstance(fed, Previous) and fed.name not in self._names():
                    names = choices(fed.name, self._names())
                    raise DataFlowError(f"Part {part.id!r} reads {fed.name!r}. There are: {names}")
        return self._parts


async def _outcome(awaitable: Any) -> tuple[Any, Exception | None]:
    """Await something, and return its value or its error, for `_resume` to hand to the loop."""
    try:
        return await awaitable, None
    except Exception as error:
        return None, error


def _resume(loop: Generator[Any, Any, None], answer: tuple[Any, Exception | None] | None) -> Any:
    """Run the loop on to what it next waits for, and return that, or None at its end."""
    value, error = answer or (None, None)
    try:
        return loop.throw(error) if error else loop.send(value)
    except StopIteration:
        return None
