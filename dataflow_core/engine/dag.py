"""`Dag`, the graph that users build, fit and run. Each method opens a plan and hands it on."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import NoReturn, Self

import pandas as pd

from dataflow_core.engine.batch import left_out
from dataflow_core.engine.batch.fit import fit_steps
from dataflow_core.engine.batch.run import run_batch
from dataflow_core.engine.batch.simulation import with_delays
from dataflow_core.engine.cache.node_cache import NodeCache, cache_table
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.fallbacks import describe_fallbacks
from dataflow_core.engine.parallel.executors import Executor
from dataflow_core.engine.parallel.run import run_parallel
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.serialization import state_file
from dataflow_core.engine.streaming.stream import Stream
from dataflow_core.engine.tiles import Tile, as_tile
from dataflow_core.errors import DataFlowError, MissingKeyError, choices, listing, warn
from dataflow_core.graph import windows
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.frames import result_frame
from dataflow_core.graph.drawing import svg
from dataflow_core.graph.drawing.outline import Outline
from dataflow_core.graph.graph import Graph
from dataflow_core.graph.node import Node
from dataflow_core.storage import Location
from dataflow_core.timeline.clocks import Clock
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration, Moment, time_index
from dataflow_core.timeline.span import Span


class Result(dict[str, pd.DataFrame]):
    """What a run returns: a frame for each output, by node id.

    Attributes:
        known_at: After `simulate`, each row's knowledge time, as a Series by node id.
        cache: After a run with a cache, each node's hits and misses, and the reason for these.
        notes: Sentences that count the source rows which are in no bar, and that say where a
            `Forecaster` fell back on a simpler method.
    """

    cache: pd.DataFrame | None = None
    known_at: Mapping[str, pd.Series] = MappingProxyType({})
    notes: Sequence[str] = ()

    def __missing__(self, key: str) -> NoReturn:
        raise MissingKeyError(
            f"The result has no {key!r}, only: {listing(self)}. Ask for it with outputs=[{key!r}]."
        )


class Dag:
    """A graph of nodes that gives the same bits for a bar however it is run.

    Intervals are `start <= label < end`. Naive times are in the zone of the graph's output.

    >>> from dataflow_core import nodes
    >>> from dataflow_core.sources import Table
    >>> hours = pd.date_range("2024-01-01", periods=5, freq="1h", tz="UTC")
    >>> dag = Dag()
    >>> dag.add("load", Table(pd.DataFrame({"mw": [1.0, 2, 3, 4, 5]}, hours), freq="1h"))
    'load'
    >>> dag.add("smooth", nodes.RollingMean(window=3), "load")
    'smooth'
    >>> dag.predict(start="2024-01-01 03:00")["smooth"]["mw"].tolist()
    [3.0, 4.0]
    """

    # For each node that `fit` fitted, the labels of the first and the last bar that it got.
    _trained: Mapping[str, tuple[int, int]] = MappingProxyType({})

    def __init__(self) -> None:
        self._graph = Graph()

    def add(self, id: str, node: Node, /, *inputs: str, **named_inputs: str) -> str:
        """Add a node after its inputs, which are ids given in order or by the node's own names.

        Returns the id. One output of a node that has several is read as `"id.output"`.
        """
        self._graph.add(id, node, inputs, named_inputs)
        return id

    def include(self, prefix: str, other: Dag, /, **feeds: str) -> None:
        """Add a copy of another graph, whose nodes become `"prefix/id"`.

        Each keyword names a source of `other`, such as an `Input`, and the stream to use instead.
        """
        self._graph.include(prefix, other._graph, feeds)

    def draw(self, format: str = "text") -> str:
        """Draw the graph as "text", "mermaid", "dot" or "svg", with each node's window."""
        forms = {
            "text": Outline.text,
            "mermaid": Outline.mermaid,
            "dot": Outline.dot,
            "svg": svg.render_svg,
        }
        if format not in forms:
            raise DataFlowError(f"There is no format {format!r}. See: {choices(format, forms)}")
        return forms[format](Outline.of(self._graph))

    def __repr__(self) -> str:
        return f"<Dag of {listing(self._graph.steps)}>"

    def _repr_svg_(self) -> str | None:
        return self.draw("svg") if self._graph.steps else None

    def __getitem__(self, id: str) -> Node:
        """Return a node by its id, for a look at what it learned."""
        return self._graph.producers[self._graph.streams_named(id)[0]].node

    def __contains__(self, id: object) -> bool:
        return id in self._graph.steps

    @property
    def context_window(self) -> int:
        """The number of source rows that one output row needs, if all streams share a grid."""
        windows.require_bounded(self._graph)
        if not windows.has_one_grid(self._graph):
            raise DataFlowError(
                "The graph mixes grids, so no one number of rows is its window. "
                "dag.lookbacks has one for each source."
            )
        return windows.longest_path(self._graph)[0]

    @property
    def lookbacks(self) -> dict[str, int]:
        """For each source, the most of its bars that one output row needs."""
        windows.require_bounded(self._graph)
        return windows.lookbacks(self._graph)

    def fit(
        self,
        start: Moment | None = None,
        end: Moment | None = None,
        as_of: Moment | None = None,
        *,
        embargo: Duration | None = None,
    ) -> Self:
        """Fit every stateful node on the interval, from the data as known at `as_of`.

        Nothing labelled `end` or later is read, except what a source with `ahead=` knew before. If
        one node fails, none is changed. With `embargo`, each bar's features are as they were known
        that long after it, as `simulate` has them.
        """
        if steps := self._graph.stateful_steps():
            plan = Plan.open(self._graph, [step.streams[0] for step in steps])
            plan = plan.at(plan.moment(as_of, "as_of"))
            embargo_ns = None if embargo is None else plan.embargo(embargo)
            plan = plan if embargo_ns is None else plan.with_embargo(embargo_ns)
            interval = plan.interval(start, end)
            self._trained = {
                id: _first_and_last_label(plan.grids[plan.graph.steps[id].streams[0]], span)
                for id, span in fit_steps(plan, *interval, embargo_ns).items()
            }
            left_out.warn_of_losses(plan, *interval)
        return self

    def predict(
        self,
        start: Moment | None = None,
        end: Moment | None = None,
        *,
        tile: Tile | int | Duration | None = None,
        as_of: Moment | None = None,
        outputs: str | Sequence[str] | None = None,
        progress: bool | None = None,
        cache: str | os.PathLike[str] | None = None,
        executor: str | None = None,
        workers: int | None = None,
    ) -> Result:
        """Run the graph on an interval; by default, on all of its data.

        Args:
            tile: Work through the interval in pieces of so many bars, or of a duration or
                period such as "7D" or "MS"; a `Tile` also splits columns. The result is the same.
            as_of: Read only what was known at this moment, and give only bars complete by then.
            outputs: The nodes to return. By default those that feed no other. A sink among them
                writes its input and returns nothing. If all are sinks, a run in tiles that was
                killed goes on at its unfinished tiles.
            progress: Show a bar. By default a long run shows one in a terminal or a notebook.
            cache: A folder that keeps each node's tiles. The result's `.cache` says what it did.
            executor: Run nodes, tiles and groups of entities side by side, on `workers` "threads"
                or "processes", or on the Dask cluster with this address.
        """
        plan = self._plan(outputs)
        plan = plan.at(plan.moment(as_of, "as_of"))
        interval, store = plan.interval(start, end), None if cache is None else CacheStore(cache)
        if executor is None and workers is None:
            plan = replace(plan, cache=NodeCache.of(store, plan.steps) if store else None)
            blocks = run_batch(plan, *interval, as_tile(tile), progress)
            lookups = plan.cache.lookups if plan.cache else []
        else:
            chosen = Executor.named(executor, workers)
            blocks, lookups = run_parallel(plan, interval, as_tile(tile), chosen, store, progress)
        result = Result({name: result_frame(blocks.pop(name)) for name in list(blocks)})
        result.notes = _notes(plan, interval, as_tile(tile), store=store)
        if store:
            store.trim()
            result.cache = cache_table(lookups)
        return result

    def simulate(
        self,
        start: Moment | None = None,
        end: Moment | None = None,
        *,
        embargo: Duration | None = None,
        delays: Mapping[str, Duration] | None = None,
        tile: Tile | int | Duration | None = None,
        outputs: str | Sequence[str] | None = None,
        progress: bool | None = None,
    ) -> Result:
        """Compute each bar from what was known at its decision time: the honest backtest.

        It gives what a stream would have, and warns of bars that `fit` trained on. The other
        arguments are those of `predict`.

        Args:
            embargo: How long after a bar is complete it is decided. By default the largest
                delay of a source; with a `known_at` column it must be given.
            delays: What if these sources were later by so much? The embargo stays as it is.
        """
        plan = self._plan(outputs)
        embargo_ns = plan.embargo(embargo)
        plan = with_delays(plan.with_embargo(embargo_ns), delays)
        interval = plan.interval(start, end)
        blocks = run_batch(plan, *interval, as_tile(tile), progress, embargo_ns)
        result = Result({name: result_frame(block) for name, block in blocks.items()})
        result.notes = _notes(plan, interval, as_tile(tile), embargo_ns)
        self._warn_if_in_sample(plan, blocks)
        known_at = {}
        for name, block in blocks.items():
            times = time_index(
                block.grid.completions(block.span.positions()) + embargo_ns, block.grid.tz
            )
            known_at[name] = pd.Series(times, result[name].index, name="known_at")
        result.known_at = known_at
        return result

    def _warn_if_in_sample(self, plan: Plan, blocks: Mapping[str, Block]) -> None:
        for name, block in blocks.items():
            for step in plan.graph.upstream([name]):
                if step.id not in self._trained:
                    continue
                first, last = self._trained[step.id]
                # The forecast from the last training bar is for bars that the fit never saw.
                if seen := block.span & block.grid.span(first, last + (not step.has_target)):
                    warn(
                        f"These results are in-sample, so they flatter: node {step.id!r} was "
                        f"fitted on {block.grid.name_bars(seen)}. Use dag.fit(end=T) and "
                        "dag.simulate(start=T), or research.backtest(dag)."
                    )
                    return

    def stream(
        self,
        start: Moment | None = None,
        end: Moment | None = None,
        *,
        embargo: Duration | None = None,
        clock: Clock | None = None,
        outputs: str | Sequence[str] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        capture: str | os.PathLike[str] | None = None,
        record: str | Sequence[str] | None = None,
    ) -> Stream:
        """Warm up from the sources' history, and then decide bar after bar.

        Without `start` it begins at the clock's next decision, or at the first bar pushed.

        Args:
            clock: An iteration waits on it for each decision time. By default the real one.
            checkpoint: A file that keeps the carries and the pushed rows, at most a second old.
                If it is there, the stream goes on where it stood.
            capture: A new folder in which to record, for a `Recording` to replay.
            record: The nodes whose inputs and outputs are recorded. By default the sources.
        """
        plan = self._plan(outputs)
        # Its own copy, so that a later fit cannot change a stream halfway through a window.
        plan = plan.derive(plan.graph.copy_for_fitting(), plan.outputs)
        interval = plan.interval(start, end)
        return Stream(plan, interval, plan.embargo(embargo), clock, checkpoint, capture, record)

    def _plan(self, outputs: str | Sequence[str] | None) -> Plan:
        graph = self._graph
        streams = (
            graph.final_streams(sinks=True) if outputs is None else graph.streams_named(outputs)
        )
        return Plan.open(graph, streams)

    def save_state(self, path: str | os.PathLike[str], *, pickle: bool = False) -> None:
        """Write what the nodes learned to a file; in a folder that exists, to `state.zip`.

        `pickle` is for state that skops cannot hold. Loading such a file can run any code.
        """
        content = state_file.dump_state(self._graph, pickle)
        location = _state_file(path)
        try:
            location.write(content)
        except OSError as error:
            raise DataFlowError(f"Cannot write {location}: {error.strerror or error}.") from error

    def load_state(self, path: str | os.PathLike[str], *, pickle: bool = False) -> Self:
        """Take the state that the same graph saved. If anything is wrong, no node is changed."""
        location = _state_file(path)
        try:
            content = location.read()
        except OSError as error:
            raise DataFlowError(f"Cannot read {location}: {error.strerror or error}.") from error
        state_file.load_state(self._graph, content, location.uri, pickle=pickle)
        self._trained = {}
        return self


def graph_of(dag: Dag) -> Graph:
    """Return the graph inside a `Dag`, for DataFlow's own use."""
    return dag._graph  # noqa: SLF001


def dag_of(graph: Graph) -> Dag:
    """Wrap a graph in the `Dag` that users see."""
    dag = Dag()
    dag._graph = graph  # noqa: SLF001
    return dag


def _notes(
    plan: Plan,
    interval: tuple[int | None, int | None],
    tile: Tile,
    embargo: int | None = None,
    store: CacheStore | None = None,
) -> list[str]:
    wanted = {name: plan.wanted(name, *interval) for name in plan.outputs}
    fallbacks = describe_fallbacks(plan, wanted, embargo, tile, store)
    return left_out.report(plan, *interval, embargo, tile) + fallbacks


def _first_and_last_label(grid: Grid, span: Span) -> tuple[int, int]:
    return grid.label(span.start), grid.label(span.stop - 1)


def _state_file(path: str | os.PathLike[str]) -> Location:
    location = Location(os.fspath(path))
    return location / "state.zip" if os.path.isdir(path) else location
