"""Run one node on one span of bars, and hold a user's node to what it declares."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

from dataflow_core.engine.column_groups import ALL_COLUMNS, Selection
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError, NodeError, listing
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Step
from dataflow_core.timeline.span import Span


def run_step(
    plan: Plan,
    step: Step,
    span: Span,
    streams: Mapping[str, Block],
    columns: Selection = ALL_COLUMNS,
) -> dict[str, Block]:
    """Return a node's outputs on `span`, from `streams` that hold its inputs with their warm-up.

    Bars that are not yet complete are missing, not computed.
    """
    stop = plan.stops[step.streams[0]]
    # If no wanted bar is complete, the last complete one is run, only to learn the columns.
    complete = (span & Span(span.start, stop)) or Span.bar(stop - 1)
    try:
        if step.is_source:
            reader = plan.readers[step.id]
            entities, fields = columns.entities or reader.entities, columns.fields or reader.kinds
            blocks: tuple[Block, ...] = (reader.read(complete, plan.as_of, entities, list(fields)),)
        else:
            call = build_call(plan, step, complete, streams, columns)
            run = partial(compute_checked, step, call, columns)
            blocks = plan.cache.blocks(step, call, run) if plan.cache else run()
    except NodeError:
        raise
    except Exception:
        # The tile is put into words only now, since that costs more than many a node does.
        with blame_node(step.id, f"on {_describe_tile(plan, step, complete, columns)}"):
            raise
    return {name: block.over(span) for name, block in zip(step.streams, blocks, strict=True)}


def build_call(
    plan: Plan,
    step: Step,
    span: Span,
    streams: Mapping[str, Block],
    columns: Selection = ALL_COLUMNS,
) -> Call:
    """Cut from `streams` exactly the bars and columns that a node needs for `span`."""
    needs = step.input_spans(span, plan.grids)
    inputs = [streams[name].over(need) for name, need in zip(step.inputs, needs, strict=True)]
    if step.node.per_entity:
        entities = columns.entities or step.entities([block.entities for block in inputs])
        inputs = [b if b.entities is None else b.for_entities(entities) for b in inputs]
    if columns.fields:
        inputs = [block.select(columns.fields) for block in inputs]
    return Call(step.id, plan.grids[step.streams[0]], span, tuple(inputs), step.input_names)


def compute_checked(step: Step, call: Call, columns: Selection = ALL_COLUMNS) -> tuple[Block, ...]:
    """Run a node, and raise if it returns columns that `per_entity` or `per_field` rule out."""
    blocks = step.compute(call)
    if step.is_builtin:
        return blocks
    if step.node.per_entity:
        entities = step.entities([block.entities for block in call.inputs])
        blocks = tuple(_with_entities(block, entities, columns) for block in blocks)
    for block in blocks:
        if columns.fields and set(block.fields) != set(columns.fields):
            raise DataFlowError(
                f"It declares per_field, but returned the fields {listing(block.fields)} for "
                f"{listing(columns.fields)}. Keep the names, or remove per_field."
            )
    return blocks


def _with_entities(block: Block, entities: Entities, columns: Selection) -> Block:
    """Give a per-entity node's output its input's entities, in their order."""
    if block.entities is not None and set(block.entities) <= set(entities or ()):
        return block.for_entities(entities)
    if columns.entities:
        raise DataFlowError(
            f"It declares per_entity, but returned the entities {listing(block.entities or ())} "
            f"for {listing(columns.entities)}. Keep the entities, or remove per_entity."
        )
    return block


def _describe_tile(plan: Plan, step: Step, span: Span, columns: Selection) -> str:
    parts = [plan.grids[step.streams[0]].name_bars(span)]
    if columns.entities:
        parts.append(f"entities {listing(columns.entities)}")
    if columns.fields:
        parts.append(f"fields {listing(columns.fields)}")
    return ", ".join(parts)
