"""What a worker does for one task: run, fit or feed one node, or move its results."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

from dataflow_core.engine.batch.carries import CarryState
from dataflow_core.engine.batch.fit import fit_node, with_features_as_known
from dataflow_core.engine.batch.shared_state import reset_continuing_estimators
from dataflow_core.engine.batch.sinks import write_sink
from dataflow_core.engine.batch.step_runner import build_call
from dataflow_core.engine.batch.tile_runner import columns_to_run, run_step_in_groups
from dataflow_core.engine.batch.turns import take_turn
from dataflow_core.engine.cache.identity import NodeIdentity
from dataflow_core.engine.cache.node_cache import NodeCache
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.column_groups import ALL_COLUMNS, ColumnGroups, Selection
from dataflow_core.engine.parallel.task_graph import cache_lookups
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import PlanningTraits
from dataflow_core.engine.target_leak import require_unseen_target
from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.call import ForecastField
from dataflow_core.graph.data.block import Block, Entities, join_entities
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.graph.node import Node, Step
from dataflow_core.graph.source import Reader, Source
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span


class OutdatedPlanError(DataFlowError):
    """A task was planned before a fit that changed its node's `PlanningTraits`.

    It only stops the task. `run_jobs` sees the change itself, and plans the job again.
    """


@dataclass(frozen=True)
class NodePayload:
    """The node and cache identity sent to a worker. For a source, its open reader.

    Attributes:
        takes_turns: The node changes something shared as it runs, so threads call it one by one.
    """

    node: Node
    identity: NodeIdentity
    reader: Reader | None = None
    takes_turns: bool = False


@dataclass(frozen=True)
class GroupOutput:
    """A node's outputs on one tile, for one group of entities.

    Attributes:
        all_entities: The entities of all groups, in the order of an unsplit run. It is None if
            the node ran on all of them at once.
    """

    blocks: Mapping[str, Block]
    all_entities: Entities = None


@dataclass(frozen=True)
class TaskContext:
    """What a worker must know of a node's place in the plan, since it does not get the graph.

    Attributes:
        span: The bars to compute.
        stop: The node's first bar that is not complete, or `span.stop` if that is earlier.
        traits: The window, `per_entity` and `per_field` that the planner assumed.
    """

    id: str
    inputs: tuple[str, ...]
    input_names: tuple[str | None, ...]
    grids: Mapping[str, Grid]
    span: Span
    as_of: int | None
    stop: int
    traits: PlanningTraits
    store: CacheStore | None

    def open(self, payload: NodePayload) -> tuple[Plan, Step]:
        """Return a plan of just this node, and its step."""
        step = Step(self.id, payload.node, self.inputs, self.input_names)
        readers = {self.id: payload.reader} if payload.reader else {}
        cache = None
        if self.store:
            cache = NodeCache(self.store, {self.id: payload.identity}, cache_lookups.get())
        plan = Plan(Graph(), step.streams, (step,), readers, self.grids, self.as_of, cache)
        return replace(plan, inherited_stops=dict.fromkeys(step.streams, self.stop)), step


def run_node(
    context: TaskContext,
    group: int | None,
    parts_per_input: Sequence[int],
    groups: ColumnGroups,
    payload: NodePayload,
    *parts: GroupOutput,
) -> GroupOutput:
    """Run one node on one tile, for one group of entities or, if `group` is None, for all.

    `parts` are its inputs, one after another, each in as many parts as `parts_per_input` says.
    """
    plan, step = context.open(payload)
    if step.needs_fit and PlanningTraits.of(step.node) != context.traits:
        raise OutdatedPlanError(f"Node {step.id!r} changed after its tasks were planned.")
    inputs, input_entities, rest = {}, [], parts
    for name, count in zip(step.inputs, parts_per_input, strict=True):
        own, rest = rest[:count], rest[count:]
        inputs[name] = _join_groups(name, own) if group is None else own[0].blocks[name]
        input_entities.append(own[0].all_entities or inputs[name].entities)
    axis = groups.entities
    entities = axis.output_columns(plan, step, input_entities) if axis else None

    def run(selection: Selection) -> Mapping[str, Block]:
        with take_turn() if payload.takes_turns else nullcontext():
            return run_step_in_groups(plan, step, context.span, inputs, groups, selection)

    if not (axis and entities) or group is None:
        return GroupOutput(run(ALL_COLUMNS))
    members = axis.split(entities)[group]
    blocks = run(Selection(columns_to_run(members, entities)))
    return GroupOutput({name: b.for_entities(members) for name, b in blocks.items()}, entities)


def take_bars(name: str, span: Span, *parts: GroupOutput) -> Block:
    """Join a stream's groups, and return these bars of it, without the warm-up."""
    return _join_groups(name, parts).over(span)


def _join_groups(name: str, parts: Sequence[GroupOutput]) -> Block:
    if parts[0].all_entities is None:
        return parts[0].blocks[name]
    with blame_node(name):
        joined = join_entities([part.blocks[name] for part in parts])
        return joined.for_entities(parts[0].all_entities)


def write_tile(
    id: str,
    forecasts: Mapping[str, ForecastField],
    payload: NodePayload,
    block: Block,
    *earlier_write: None,
) -> None:
    """Write one tile to a sink. It waits for `earlier_write`, which keeps the tiles in order."""
    write_sink(Step(id, payload.node), block, forecasts)


def fit_copy(
    context: TaskContext, runs_in_order: bool, reads_ahead: bool, payload: NodePayload, *inputs: Any
) -> NodePayload:
    """Fit a copy of a node, so that other folds can start from the same one, and return it.

    `runs_in_order` says that each fold is tested before the next is fitted, all in this process.
    `reads_ahead` says that a source with `ahead=` feeds the node.
    `inputs` has a block for each input and, to train as known, then the features by name.
    """
    with blame_node(context.id, "to be copied"):
        payload = replace(payload, node=copy.deepcopy(payload.node))
    plan, step = context.open(payload)
    reset_continuing_estimators(step)
    count = len(set(step.inputs))
    call = build_call(plan, step, context.span, _by_name(step, inputs[:count]))
    for as_known in inputs[count:]:
        call = with_features_as_known(step, call, as_known)

    def learn() -> list[str]:
        variables = fit_node(step, call)
        if reads_ahead:
            require_unseen_target(step, call)
        # A change of plan would put off the test until all folds are fitted.
        if variables and not (runs_in_order and PlanningTraits.of(step.node) == context.traits):
            raise DataFlowError(
                f"Its fit changed {listing(variables)}, which all folds and configs share, so they "
                "would overwrite each other. Keep what it learns on self, make estimators "
                "and random generators inside fit, or run the folds one by one with workers=1."
            )
        return variables

    with blame_node(step.id, f"to fit on {call.grid.name_bars(context.span)}"):
        if plan.cache is None:
            learn()
            return payload
        return replace(payload, identity=plan.cache.fit(step, call, learn))


def feed_carry(
    context: TaskContext, keep_from: int, payload: NodePayload, before: NodePayload, *inputs: Block
) -> NodePayload:
    """Feed a node with a carry its next bars, and return it as a source of its last outputs.

    `before` is what the previous such task returned or, at the origin, the node itself.
    """
    plan, step = context.open(payload)
    state = CarryState(step, context.grids[step.id], embargo=0)
    if isinstance(last := before.reader, CarryState) and last.tail:
        # A copy, since other tasks may still be reading the earlier state.
        state.restore(last.position, last.carry, last.tail.block)
        state.cache_key = last.cache_key
    state.consume(_by_name(step, inputs), context.span, keep_from, plan.cache)
    # The node is a placeholder: later tasks use only the reader.
    return NodePayload(Source(), payload.identity, state)


def _by_name(step: Step, inputs: Sequence[Block]) -> dict[str, Block]:
    """Name a task's blocks. A stream that the node reads twice comes only once."""
    return dict(zip(dict.fromkeys(step.inputs), inputs, strict=True))
