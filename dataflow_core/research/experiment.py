"""One config's backtest as tasks, and its result from theirs."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from dataflow_core.engine.batch.run import tile_runner
from dataflow_core.engine.cache.node_cache import NodeCache, cache_table
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.dag import graph_of
from dataflow_core.engine.parallel import worker_tasks
from dataflow_core.engine.parallel.task_builder import TaskGraphBuilder
from dataflow_core.engine.parallel.task_graph import TaskGraph, TaskResult, cache_outcomes
from dataflow_core.engine.parallel.worker_tasks import NodePayload
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.decision import blocks_of
from dataflow_core.engine.streaming.stream import Stream
from dataflow_core.engine.tiles import time_tiles
from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data.block import Block, Entities, join_in_time
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.graph import Graph
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.source import Reader
from dataflow_core.research.designs import Fold, Validation
from dataflow_core.research.result import Backtest, FoldResult
from dataflow_core.research.setup import Setup
from dataflow_core.timeline.clocks import ReplayClock, WallClock
from dataflow_core.timeline.span import Span

_unique = itertools.count()
_BARS_SCANNED = 20_000


class Experiment:
    def __init__(self, setup: Setup) -> None:
        self.setup, options = setup, setup.options
        self.graph = graph = graph_of(setup.build())
        published = setup.definition.outputs(graph) if setup.definition else graph.final_streams()
        named = [part for key in ("forecast", "signal") if (part := options[key])]
        models = [step for step in graph.upstream(published) if step.has_target]
        outputs = [*published, *(step.id for step in models), *(part.output for part in named)]
        truths = [*(step.inputs[-1] for step in models), *(part.truth for part in named)]
        self.outputs = graph.streams_named(outputs)
        self.truths = graph.streams_named(truths) if truths else []
        plan = Plan.open(graph, list(dict.fromkeys([*self.outputs, *self.truths])))
        plan = _in_universe(plan, options["universe"])
        now = WallClock().now()
        self.as_of = now if options["as_of"] is None else plan.moment(options["as_of"], "as_of")
        self.plan, self.grid = plan.at(self.as_of), plan.grids[self.outputs[0]]
        self.embargo = plan.embargo(options["embargo"])
        start, end = plan.interval(options["start"], options["end"])
        self.bars = (
            self.plan.wanted(self.outputs[0], start, end) & self.plan.extents[self.outputs[0]]
        )
        if not self.bars:
            held = self.grid.name_bars(self.plan.extents[self.outputs[0]])
            raise DataFlowError(f"The interval holds no data, which has {held}.")
        self.folds = setup.design._checked_folds(self.grid, self.bars)
        self.mode: str = options["mode"] or ("simulate" if self._has_late_rows() else "batch")

    def _has_late_rows(self) -> bool:
        for id, reader in self.plan.readers.items():
            delay = getattr(self.graph.steps[id].node, "_delay", 0)
            extent = self.plan.extents[id]
            if delay is not None and delay > self.embargo:
                return True
            for first in range(extent.start, extent.stop, _BARS_SCANNED) if delay is None else ():
                bars, known_at = reader.rows(
                    Span(first, first + _BARS_SCANNED) & extent
                ).latest_by_bar()
                if (known_at - self.embargo > reader.grid.completions(bars)).any():
                    return True
        return False

    def data_fingerprint(self) -> str:
        plan = self.plan
        spans = plan.spans({name: self._span(name, self.bars) for name in plan.outputs})
        read = [(reader, spans[id]) for id, reader in plan.readers.items() if id in spans]
        versions = [r.rows(span).known_at for r, span in read] if self.mode != "batch" else None
        return fingerprint([[r.stamp(span, self.as_of) for r, span in read], versions])

    def add_to(self, tasks: TaskGraph, store: CacheStore | None) -> str:
        """Returns the task that gathers every fold."""
        spreader, folds = (
            TaskGraphBuilder(tasks, self.plan, self.setup.tile, store, sharing=True),
            [],
        )
        whole = None if self.mode == "batch" else tasks.constant(next(_unique), self.plan)
        for fold in self.folds:
            train = self.grid.label(fold.train.start), self.grid.label(fold.train.stop)
            spreader.fit(self.plan.at(self._fit_time(fold)), *train)
            wanted = {name: self._span(name, fold.test) for name in self.outputs}
            reach = Span(fold.test.start - 1, fold.test.stop)
            spans = {name: self._span(name, reach) for name in self.truths}
            if whole is None:
                keys = spreader.streams(self.plan, wanted | spans)
                results = tasks.add("", None, worker_tasks.gather, (), [keys[n] for n in wanted])
            else:
                held = {id: key for id, key in spreader.held.items() if id not in self.plan.readers}
                arguments = (
                    (self.mode, self.embargo, self.setup.tile.time, store),
                    wanted,
                    list(held),
                )
                results = tasks.add(
                    self.mode, wanted, _as_known, arguments, [whole, *held.values()]
                )
                # A choice made on the validation part must not use what was learned after it.
                is_choice = isinstance(self.setup.design, Validation)
                known = self.plan.at(self._decided(reach.stop - 1)) if is_choice else self.plan
                keys = spreader.streams(known, spans) if spans else {}
            truths = [keys[name] for name in spans]
            fitted = [spreader.held[id] for id in self._stateful]
            folds.append(tasks.add("", None, worker_tasks.gather, (), [results, *truths, *fitted]))
        return tasks.add("", next(_unique), worker_tasks.gather, (), folds)

    def result(self, done: TaskResult) -> Backtest:
        folds = []
        for fold, (results, *rest) in zip(self.folds, done.get(), strict=True):
            truths = dict(zip(self.truths, rest, strict=False))
            fitted = zip(self._stateful, rest[len(truths) :], strict=True)
            graph = self.graph.copy({id: held.node for id, held in fitted})
            blocks = zip(self.outputs, results, strict=True)
            outputs = {name: block.over(self._span(name, fold.test)) for name, block in blocks}
            folds.append(FoldResult(fold, self._fit_time(fold), graph, outputs, truths))
        return Backtest(self.setup, self.grid, self.mode, folds, cache_table(done.cache_outcomes()))

    @property
    def _stateful(self) -> list[str]:
        return [step.id for step in self.plan.steps if step.is_stateful]

    def _decided(self, bar: int) -> int:
        assert self.as_of is not None
        return min(self.grid.completion(bar) + self.embargo, self.as_of)

    def _fit_time(self, fold: Fold) -> int:
        """The last decision before the test part or, in sample, the last of all."""
        return self._decided(max(fold.test.start, fold.train.stop) - 1)

    def _span(self, name: str, bars: Span) -> Span:
        return self.plan.wanted(name, self.grid.label(bars.start), self.grid.label(bars.stop))


def _as_known(
    how: tuple[str, int, Any, CacheStore | None],
    wanted: Mapping[str, Span],
    ids: Sequence[str],
    plan: Plan,
    *held: NodePayload,
) -> tuple[Block, ...]:
    """A fold's outputs, each bar from what was known at its decision time."""
    mode, embargo, tile, store = how
    nodes = dict(zip(ids, held, strict=True))
    graph: Graph = plan.graph.copy({id: one.node for id, one in nodes.items()})
    identities = {id: one.identity for id, one in nodes.items()}
    cache = (
        NodeCache(store, identities, cache_outcomes.get()) if store and mode == "simulate" else None
    )
    plan = replace(plan, cache=cache).derive(graph, list(wanted))
    run = tile_runner(plan, embargo)
    if mode == "simulate":
        pieces: list[Mapping[str, Block]] = [run(s) for s in time_tiles(wanted, plan.grids, tile)]
    else:
        name, span = next(iter(wanted.items()))
        interval = plan.grids[name].label(span.start), plan.grids[name].label(span.stop)
        pieces = [
            blocks_of(decision) for decision in Stream(plan, interval, embargo, ReplayClock())
        ]
    found = {name: [piece[name] for piece in pieces if name in piece] for name in wanted}
    return tuple(join_in_time(found[n] or [run({n: wanted[n]})[n]]) for n in wanted)


def _in_universe(plan: Plan, universe: Sequence[str | int] | None) -> Plan:
    if universe is None:
        return plan
    names = {str(entity) for reader in plan.readers.values() for entity in reader.entities or ()}
    for name in sorted(set(map(str, universe)) - names):
        raise DataFlowError(
            f"The universe has {name!r}, and the data: {choices(name, sorted(names))}"
        )
    readers = dict(plan.readers)
    for id, reader in plan.readers.items():
        if kept := tuple(e for e in reader.entities or () if str(e) in set(map(str, universe))):
            readers[id] = _Some(reader, kept)
    return replace(plan, readers=readers)


class _Some(Reader):
    def __init__(self, reader: Reader, entities: Entities) -> None:
        self._reader, self.entities = reader, entities
        self.grid, self.kinds = reader.grid, reader.kinds

    def extent(self, as_of: int | None) -> Span:
        return self._reader.extent(as_of)

    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        return self._reader.read(span, as_of, entities, fields)

    def rows(self, span: Span) -> Rows:
        rows, places = self._reader.rows(span).of_entities(self.entities)
        return replace(rows, entities=self.entities, entity=places)
