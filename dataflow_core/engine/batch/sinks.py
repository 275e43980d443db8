"""Handing finished bars to the sinks."""

from __future__ import annotations

from collections.abc import Mapping

from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.source import Sink, write_to_sink


def write_sinks(plan: Plan, blocks: Mapping[str, Block]) -> dict[str, str]:
    """Write the blocks that belong to sinks. Returns a digest of what each now holds."""
    digests = {}
    for name, block in blocks.items():
        if isinstance(sink := plan.graph.producers[name].node, Sink) and block.span:
            with blame_node(name, f"to write {block.grid.name_bars(block.span)}"):
                digests[name] = write_to_sink(sink, block)
    return digests
