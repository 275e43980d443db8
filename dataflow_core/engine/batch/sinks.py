"""Hand finished bars to a graph's sinks."""

from __future__ import annotations

from collections.abc import Mapping

from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Step
from dataflow_core.graph.source import write_to_sink


def write_sinks(plan: Plan, blocks: Mapping[str, Block]) -> dict[str, str]:
    """Write those of the blocks that belong to sinks, and return a digest of what each holds."""
    return {
        name: write_sink(step, block)
        for name, block in blocks.items()
        if (step := plan.graph.producers[name]).is_sink and block.span
    }


def write_sink(step: Step, block: Block) -> str:
    """Write a block to one sink, and return a digest of what it now holds for those bars."""
    with blame_node(step.id, f"to write {block.grid.name_bars(block.span)}"):
        return write_to_sink(step.node, block)
