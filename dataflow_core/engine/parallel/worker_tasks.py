"""What a worker does for one node on one tile."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from dataflow_core.engine.batch.fit import learn
from dataflow_core.engine.batch.step_runner import WHOLE, Selection, build_call, run_step
from dataflow_core.engine.cache.identity import NodeIdentity
from dataflow_core.engine.cache.node_cache import NodeCache
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.parallel.task_graph import cache_outcomes
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data.block import Block, Entities, Entity, join_entities, join_in_time
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Node, Step
from dataflow_core.graph.source import Reader, Sink, write_to_sink
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span


@dataclass(frozen=True)
class NodePayload:
    """A node as it goes to a worker. A source goes as its reader."""

    node: Node
    identity: NodeIdentity
    reader: Reader | None = None


@dataclass(frozen=True)
class Piece:
    """A node's outputs for a group of entities. `order` is all of them, as an unsplit run has."""

    blocks: Mapping[str, Block]
    order: Entities = None


@dataclass(frozen=True)
class TaskContext:
    """Where a task's node stands. `feeds` counts the pieces that it gets for each input."""

    id: str
    inputs: tuple[str, ...]
    input_names: tuple[str | None, ...]
    grids: Mapping[str, Grid]
    span: Span
    as_of: int | None
    stop: int
    store: CacheStore | None
    feeds: tuple[int, ...] = ()
    # This task's group, and each entity's. One that is not listed belongs to group 0.
    group: tuple[int, Mapping[Entity, int]] | None = None

    def plan(self, held: NodePayload) -> tuple[Plan, Step]:
        step = Step(self.id, held.node, self.inputs, self.input_names)
        cache = (
            NodeCache(self.store, {self.id: held.identity}, cache_outcomes.get())
            if self.store
            else None
        )
        return Plan.of_step(step, held.reader, self.grids, self.as_of, self.stop, cache), step


def run_node(place: TaskContext, held: NodePayload, *pieces: Piece) -> Piece:
    plan, step = place.plan(held)
    streams, orders, left = {}, [], list(pieces)
    for name, count in zip(step.inputs, place.feeds, strict=True):
        own, left = left[:count], left[count:]
        streams[name] = own[0].blocks[name] if place.group else whole(name, own)
        orders.append(own[0].order or streams[name].entities)
    order = held.reader.entities if held.reader else step.entities(orders)
    if place.group is None or order is None:
        return Piece(run_step(plan, step, place.span, streams, WHOLE))
    number, group_of = place.group
    members = tuple(entity for entity in order if group_of.get(entity, 0) == number)
    # A group with no entity here runs on one, since its readers need the fields.
    blocks = run_step(plan, step, place.span, streams, Selection(members or order[:1]))
    return Piece({name: block.for_entities(members) for name, block in blocks.items()}, order)


def whole(name: str, pieces: Sequence[Piece]) -> Block:
    if pieces[0].order is None:
        return pieces[0].blocks[name]
    with blame_node(name):
        return join_entities([piece.blocks[name] for piece in pieces]).for_entities(pieces[0].order)


def cut_out(name: str, span: Span, *pieces: Piece) -> Block:
    return whole(name, pieces).over(span)


def join(name: str, *tiles: Block) -> Block:
    with blame_node(name):
        return join_in_time(tiles)


def write(name: str, held: NodePayload, block: Block, *earlier: None) -> None:
    assert isinstance(held.node, Sink)
    with blame_node(name, f"to write {block.grid.name_bars(block.span)}"):
        write_to_sink(held.node, block)


def fit_node(place: TaskContext, held: NodePayload, *inputs: Block) -> NodePayload:
    with blame_node(place.id, "to be copied"):
        held = replace(held, node=copy.deepcopy(held.node))
    plan, step = place.plan(held)
    call = build_call(
        plan, step, place.span, dict(zip(dict.fromkeys(step.inputs), inputs, strict=True))
    )
    with blame_node(step.id, f"to fit on {call.grid.name_bars(place.span)}"):
        if plan.cache is None:
            learn(step.node, call)
            return held
        return replace(held, identity=plan.cache.fit(step, call, lambda: learn(step.node, call)))


def gather(*values: Any) -> tuple[Any, ...]:
    return values
