"""From a plan to tasks: one for each node, tile and group of entities."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import replace

from dataflow_core.engine.batch.fit import training_bars
from dataflow_core.engine.cache.identity import NodeIdentity
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.parallel import worker_tasks
from dataflow_core.engine.parallel.executors import Executor
from dataflow_core.engine.parallel.task_graph import TaskGraph
from dataflow_core.engine.parallel.worker_tasks import NodePayload, TaskContext
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.progress import progress_bar
from dataflow_core.engine.tiles import Tile, time_tiles
from dataflow_core.graph.carry import CarryNode
from dataflow_core.graph.data.block import Block, all_entities
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.node import Step
from dataflow_core.graph.source import Source, source_delay
from dataflow_core.graph.windows import needed_spans
from dataflow_core.timeline.grid import FixedGrid, OwnGrid
from dataflow_core.timeline.span import Span

_unique = itertools.count()


class TaskGraphBuilder:
    """Adds a graph's work to `tasks`. `held` is the task or constant that gives each node.

    With `sharing`, users' nodes start their warm-up at a round bar, so that configs whose later
    windows differ still share them.
    """

    def __init__(
        self,
        tasks: TaskGraph,
        plan: Plan,
        tile: Tile,
        store: CacheStore | None,
        sharing: bool = False,
    ) -> None:
        self.tasks, self._tile, self._store, self._sharing = tasks, tile, store, sharing
        self._grid_keys = {name: fingerprint(grid) for name, grid in plan.grids.items()}
        self.held = {step.id: self._constant(plan, step) for step in plan.steps}
        self._unfitted = dict(self.held)
        entities = all_entities(reader.entities for reader in plan.readers.values()) or ()
        axis = next((axis for axis in tile._axes if axis.kind == "entities"), None)
        groups = axis.split(entities) if axis else []
        self._group_of = {e: at for at, group in enumerate(groups) for e in entities if e in group}
        self._groups = len(groups)

    def _constant(self, plan: Plan, step: Step) -> str:
        identity, reader = NodeIdentity.of(step), plan.readers.get(step.id)
        alone = next(_unique) if identity.is_opaque or step.is_sink else None
        node = Source() if reader else step.node
        return self.tasks.constant(
            [step.id, identity, alone, reader and reader.entities],
            NodePayload(node, identity, reader),
        )

    def fit(self, plan: Plan, start: int | None, end: int | None) -> None:
        """From here on, `held` gives the stateful nodes as fitted on this interval."""
        for step in (step for step in plan.steps if step.is_stateful):
            span, inputs = training_bars(plan, step, start, end)
            needs = [self._unfitted[step.id], *self.streams(plan, inputs).values()]
            place = replace(self._place(plan, step, span), as_of=None)
            label = f"{step.id} (fit)"
            self.held[step.id] = self.tasks.add(label, span, worker_tasks.fit_node, (place,), needs)

    def streams(self, plan: Plan, wanted: Mapping[str, Span]) -> dict[str, str]:
        """For each stream the task that gives its block or, for a sink, that has written it."""
        tiles: dict[str, list[str]] = {name: [] for name in wanted}
        empty = {name: span for name, span in wanted.items() if not span}
        probed = {name: span.or_previous_bar() for name, span in wanted.items()}
        whole = plan.spans(probed)
        for spans in [*time_tiles(wanted, plan.grids, self._tile.time), empty]:
            pieces = self._pieces(plan, {n: span or probed[n] for n, span in spans.items()}, whole)
            for name, span in spans.items():
                step = plan.graph.producers[name]
                key = self.tasks.add(
                    "", [name, span], worker_tasks.cut_out, (name, span), pieces[step.id]
                )
                if step.is_sink and span:
                    # In order, since two tiles may share a partition.
                    needs = [self.held[step.id], key, *tiles[name][-1:]]
                    key = self.tasks.add(name, None, worker_tasks.write, (name,), needs)
                tiles[name].append(key)
        return {
            name: keys[-1]
            if len(keys) == 1 or plan.graph.producers[name].is_sink
            else self.tasks.add("", None, worker_tasks.join, (name,), keys)
            for name, keys in tiles.items()
        }

    def _pieces(
        self, plan: Plan, wanted: Mapping[str, Span], whole: Mapping[str, Span]
    ) -> dict[str, list[str]]:
        def widen(step: Step, span: Span) -> Span:
            if isinstance(step.node, CarryNode):
                # One task for all tiles, which would otherwise each start from the origin.
                return whole[step.id] | span
            if self._sharing and not step.is_builtin:
                size = 256 if isinstance(plan.grids[step.streams[0]], FixedGrid | OwnGrid) else 16
                return Span(span.start // size * size, span.stop)
            return span

        spans = needed_spans(plan.steps, plan.grids, wanted, widen)
        pieces: dict[str, list[str]] = {}
        for step in (step for step in plan.steps if step.id in spans):
            place = self._place(plan, step, spans[step.id])
            splits = self._groups > 1 and step.node.per_entity
            keys = []
            for number in range(self._groups if splits else 1):
                above: list[list[str]] = [pieces[plan.graph.producers[n].id] for n in step.inputs]
                feeds = [k[number : number + 1] if splits and len(k) > 1 else k for k in above]
                group = (number, self._group_of) if splits else None
                own = replace(place, feeds=tuple(map(len, feeds)), group=group)
                grid = self._grid_keys[step.streams[0]]
                identity = [
                    own.span,
                    own.as_of,
                    own.stop,
                    group,
                    grid,
                    step.inputs,
                    step.input_names,
                ]
                needs = [self.held[step.id], *itertools.chain(*feeds)]
                keys.append(self.tasks.add(step.id, identity, worker_tasks.run_node, (own,), needs))
            pieces[step.id] = keys
        return pieces

    def _place(self, plan: Plan, step: Step, span: Span) -> TaskContext:
        """The moment is left out wherever it changes nothing, so that folds share the task."""
        grid, as_of = plan.grids[step.streams[0]], None
        if isinstance(step.node, Source) and plan.as_of is not None:
            delay = source_delay(step.node)
            all_known = delay is not None and grid.completion(span.stop - 1) + delay <= plan.as_of
            as_of = None if all_known else plan.as_of
        grids = {name: plan.grids[name] for name in (*step.inputs, *step.streams)}
        stop = min(plan.stops[step.streams[0]], span.stop)
        return TaskContext(
            step.id, step.inputs, step.input_names, grids, span, as_of, stop, self._store
        )


def run_spread(
    plan: Plan,
    interval: tuple[int | None, int | None],
    tile: Tile,
    executor: Executor,
    store: CacheStore | None,
    progress: bool | None,
) -> tuple[dict[str, Block], list[tuple[str, str]]]:
    """The outputs that are not sinks, and what the cache did."""
    plan.require_fitted()
    tasks = TaskGraph()
    wanted = {name: plan.wanted(name, *interval) for name in plan.outputs}
    keys = TaskGraphBuilder(tasks, plan, tile, store).streams(plan, wanted)
    last = tasks.add("", None, worker_tasks.gather, (), keys.values())
    with progress_bar("Tasks", progress) as advance:
        ((_, done),) = executor.run(tasks, [last], advance)
    blocks = zip(keys, done.get(), strict=True)
    kept = {name: block for name, block in blocks if not plan.graph.producers[name].is_sink}
    return kept, done.cache_outcomes()
