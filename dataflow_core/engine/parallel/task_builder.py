"""Turn the planner's decisions into tasks: one for each node, tile and group of entities.

It decides no tile, group or warm-up itself. A method returns the keys of the tasks that it added.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.batch.run import join_tiles
from dataflow_core.engine.batch.shared_state import calls_must_take_turns
from dataflow_core.engine.batch.sinks import find_sink_forecasts
from dataflow_core.engine.cache.identity import NodeIdentity, identify
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.parallel import worker_tasks
from dataflow_core.engine.parallel.task_graph import TaskGraph
from dataflow_core.engine.parallel.worker_tasks import NodePayload, TaskContext
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import (
    CarryStretch,
    PlanningTraits,
    carry_needs,
    fit_order,
    plan_carries,
    plan_column_groups,
    plan_fit,
    plan_tiles,
    plan_warm_up,
)
from dataflow_core.engine.tiles import Tile
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.node import Node, Step
from dataflow_core.graph.source import Source, source_delay
from dataflow_core.timeline.span import Span

_unique = itertools.count()


@dataclass
class Fits:
    """The fits of one graph on one interval, by node id.

    Attributes:
        keys: The task that gives each fitted node.
        known: The fitted nodes whose tasks have already run, so that their windows are known.
    """

    keys: dict[str, str] = field(default_factory=dict)
    known: dict[str, Node] = field(default_factory=dict)


class TaskGraphBuilder:
    """Adds one graph's fits and runs to a task graph, which other graphs may share.

    Attributes:
        assumed: For each fit that has not run, the traits of its node with which later tasks were
            planned.
        identities: The digests of each node before any fit, by id.
    """

    def __init__(self, tasks: TaskGraph, plan: Plan, tile: Tile, store: CacheStore | None) -> None:
        self.tasks, self._tile, self._store = tasks, tile, store
        self.assumed: dict[str, PlanningTraits] = {}
        self._grid_keys = {name: fingerprint(grid) for name, grid in plan.grids.items()}
        self.identities = identities = identify(plan.steps)
        self._nodes = {s.id: self._add_node(plan, s, identities[s.id]) for s in plan.steps}
        self._groups = plan_column_groups(plan, tile)
        self._groups_key = tasks.constant(self._groups, self._groups)
        self._split_ids = _may_split_by_entity(plan) if self._groups.entities else set()

    def payload_keys(self, fits: Fits | None = None) -> dict[str, str]:
        """Return the key of each node's payload: as these fits leave it, or else as given."""
        return self._nodes | (fits.keys if fits else {})

    def add_fits(
        self,
        plan: Plan,
        start: int | None,
        end: int | None,
        runs_in_order: bool = False,
        add_as_known: Callable[[dict[str, Span], Fits], str] | None = None,
    ) -> Fits:
        """Add the fit of each stateful node on an interval.

        Args:
            runs_in_order: Each fold is tested before the next is fitted, all in this process.
            add_as_known: Adds the task that gives some bars as they were at their decision times.
                With it, each node's features are taken so.
        """
        fits = Fits()
        for id in fit_order(plan):
            fit = plan_fit(plan, id, start, end)
            inputs = self.add_run(plan, fit.inputs, fits)
            context = replace(self._context(plan, fit.step, fit.span), as_of=None)
            needs = [self._nodes[id], *inputs.values()]
            if add_as_known:
                needs.append(add_as_known(fit.features, fits))
            arguments = context, runs_in_order, fit.reads_ahead
            key = self.tasks.add(f"{id} (fit)", fit.span, worker_tasks.fit_copy, arguments, needs)
            fits.keys[id] = key
            if key in self.tasks.finished:
                fits.known[id] = self.tasks.finished[key].value.node
            else:
                self.assumed[key] = context.traits
        return fits

    def add_run(
        self, plan: Plan, wanted: Mapping[str, Span], fits: Fits | None = None
    ) -> dict[str, str]:
        """Add a run, and return for each stream the task that gives its block.

        For a sink it is the last task that writes to it, if there is one.
        """
        plan = plan.with_nodes(fits.known if fits else {})
        nodes = self.payload_keys(fits)
        # The same, except that a node with a carry is given by the last task that fed it.
        payloads = dict(nodes)
        carries = Carries(plan)
        below = carries.plan_below(plan, list(wanted)) if carries.nodes else plan
        held: dict[str, Span] = {}
        tiles: dict[str, list[str]] = {}
        for tile in plan_tiles(plan, wanted, self._tile):
            if carries.nodes:
                for stretch in plan_carries(plan, carries.graph, held, *carry_needs(below, tile)):
                    payloads[stretch.id] = self._add_feed(
                        plan, stretch, nodes[stretch.id], payloads
                    )
                    held[stretch.id] = stretch.held_afterwards
            for name, key in self._add_tile(below, tile.bars, payloads).items():
                earlier = tiles.setdefault(name, [])
                if plan.graph.producers[name].is_sink:
                    # In order, since two tiles may share a partition.
                    needs = [nodes[name], key, *earlier]
                    given = name, find_sink_forecasts(plan.graph, plan.graph.producers[name])
                    earlier[:] = [self.tasks.add(name, None, worker_tasks.write_tile, given, needs)]
                else:
                    earlier.append(key)
        return {name: self._add_join(name, tiles[name]) for name in wanted if name in tiles}

    def _add_node(self, plan: Plan, step: Step, identity: NodeIdentity) -> str:
        """Add a node as a constant, which graphs with an equal node share."""
        reader = plan.readers.get(step.id)
        unshared = next(_unique) if identity.is_opaque or step.is_sink else None
        node = Source() if reader else step.node
        takes_turns = identity.has_user_code and calls_must_take_turns(step)
        payload = NodePayload(node, identity, reader, takes_turns)
        entities = reader and reader.entities
        return self.tasks.constant([step.id, identity, unshared, entities], payload)

    def _add_feed(
        self, plan: Plan, stretch: CarryStretch, node: str, payloads: Mapping[str, str]
    ) -> str:
        """Add the task that feeds a node with a carry one stretch. `node` is its payload's key."""
        step, inputs = plan.graph.steps[stretch.id], stretch.inputs
        blocks = self._add_tile(inputs, inputs.on(stretch.span), payloads)
        context = self._context(plan, step, stretch.span)
        before = node if stretch.restarts else payloads[step.id]
        return self.tasks.add(
            step.id,
            [self._identity(step, context), stretch.keep_from],
            worker_tasks.feed_carry,
            (context, stretch.keep_from),
            [node, before, *blocks.values()],
        )

    def _add_join(self, name: str, tiles: list[str]) -> str:
        return tiles[0] if len(tiles) == 1 else self.tasks.add("", None, join_tiles, (name,), tiles)

    def _add_tile(
        self, plan: Plan, wanted: Mapping[str, Span], payloads: Mapping[str, str]
    ) -> dict[str, str]:
        """Add one tile of a plan without carries, and return the task that gives each stream."""
        spans = plan_warm_up(plan, wanted)
        parts: dict[str, list[str]] = {}
        for step in plan.steps:
            if step.id in spans:
                inputs = [parts[name] for name in step.inputs]
                keys = self._add_step(plan, step, spans[step.id], payloads[step.id], inputs)
                parts.update(dict.fromkeys(step.streams, keys))
        return {
            name: self.tasks.add(
                "", [name, span], worker_tasks.take_bars, (name, span), parts[name]
            )
            for name, span in wanted.items()
        }

    def _add_step(
        self, plan: Plan, step: Step, span: Span, payload: str, inputs: list[list[str]]
    ) -> list[str]:
        """Add a node's task for each group of entities. `inputs` has each input's, by group."""
        context = self._context(plan, step, span)
        identity = self._identity(step, context)
        groups: list[int | None] = [None]
        if self._groups.entities and step.node.per_entity and step.id in self._split_ids:
            groups = list(range(self._groups.entities.count))
        keys = []
        for group in groups:
            parts = [p if group is None or len(p) == 1 else [p[group]] for p in inputs]
            arguments = context, group, tuple(map(len, parts))
            needs = [self._groups_key, payload, *itertools.chain(*parts)]
            run = worker_tasks.run_node
            keys.append(self.tasks.add(step.id, [identity, group], run, arguments, needs))
        return keys

    def _context(self, plan: Plan, step: Step, span: Span) -> TaskContext:
        """Describe a step to a worker.

        The plan's moment is left out wherever it changes nothing, so that folds share the task.
        """
        grid, as_of = plan.grids[step.streams[0]], None
        if step.is_source and plan.as_of is not None:
            delay = source_delay(step.node)
            all_known = delay is not None and grid.completion(span.stop - 1) + delay <= plan.as_of
            as_of = None if all_known else plan.as_of
        grids = {name: plan.grids[name] for name in (*step.inputs, *step.streams)}
        stop, traits = min(plan.stops[step.streams[0]], span.stop), PlanningTraits.of(step.node)
        return TaskContext(
            step.id, step.inputs, step.input_names, grids, span, as_of, stop, traits, self._store
        )

    def _identity(self, step: Step, context: TaskContext) -> object:
        """Return a stand-in for a context in a task's key, which is quicker to digest."""
        span, traits = context.span, context.traits
        place = step.inputs, step.input_names, self._grid_keys[step.streams[0]]
        bars = span.start, span.stop, context.as_of, context.stop
        return repr((place, bars, traits))


def _may_split_by_entity(plan: Plan) -> set[str]:
    """Return the ids of the steps that get a task for each group of entities.

    Those below only single series do not. If one of them makes entities after all, the next one's
    only task goes through the groups itself.
    """
    single: set[str] = set()
    for step in plan.steps:
        if step.is_source:
            is_single = plan.readers[step.id].entities is None
        else:
            is_single = step.node.per_entity and single.issuperset(step.inputs)
        if is_single:
            single.update(step.streams)
    return {step.id for step in plan.steps if step.streams[0] not in single}
