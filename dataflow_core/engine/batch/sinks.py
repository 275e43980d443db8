"""Hand finished bars to a graph's sinks."""

from __future__ import annotations

from collections.abc import Mapping

from dataflow_core.engine.plan import Plan
from dataflow_core.graph.call import ForecastField
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.forecast_steps import blank_absent_steps
from dataflow_core.graph.forecasts import field_forecasts
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.graph.node import Step
from dataflow_core.graph.source import write_to_sink


def write_sinks(plan: Plan, blocks: Mapping[str, Block]) -> dict[str, str]:
    """Write those of the blocks that belong to sinks, and return a digest of what each holds."""
    return {
        name: write_sink(step, block, find_sink_forecasts(plan.graph, step))
        for name, block in blocks.items()
        if (step := plan.graph.producers[name]).is_sink and block.span
    }


def find_sink_forecasts(graph: Graph, sink: Step) -> dict[str, ForecastField]:
    """Return what each field of a sink's input forecasts, in a fitted graph."""
    return {
        name: ForecastField(0, one.target, one.horizon, one.quantile, one.period)
        for name, one in field_forecasts(graph, sink.inputs[0]).items()
    }


def write_sink(step: Step, block: Block, forecasts: Mapping[str, ForecastField]) -> str:
    """Write a block to one sink, and return a digest of what it now holds for those bars."""
    with blame_node(step.id, f"to write {block.grid.name_bars(block.span)}"):
        return write_to_sink(step.node, blank_absent_steps(block, forecasts), forecasts)
