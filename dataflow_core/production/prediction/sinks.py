"""Writes the bars that production publishes to the graph's sinks."""

from __future__ import annotations

from collections.abc import Sequence

from dataflow_core.engine.batch.sinks import write_sinks
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.production.prediction.decisions import DecidedBars, sink_inputs
from dataflow_core.timeline.span import Span


def sinks_of_group(group: Plan, groups: Sequence[Plan]) -> dict[str, str]:
    """Return the stream of each sink that an output group writes, by the sink's id.

    Of several groups that compute a stream, one with its bars writes it. Otherwise a daily forecast
    would replace the day's hourly bars with what it knew later.
    """

    def writer(stream: str) -> Plan:
        candidates = [one for one in groups if stream in one.grids]
        same_bars = (one for one in candidates if one.grid.has_bars_of(one.grids[stream]))
        return next(same_bars, candidates[0])

    inputs = sink_inputs(group).items()
    return {sink: name for sink, name in inputs if name in group.grids and writer(name) is group}


def write_decided_bars(
    group: Plan, sinks: dict[str, str], decided: DecidedBars, bars: Span
) -> None:
    """Write to each of these sinks what became complete with some of the decided bars."""
    for sink, stream in sinks.items():
        pieces = decided.blocks[stream][bars.slice_in(decided.bars)]
        if not group.grid.has_bars_of(group.grids[stream]):
            pieces = [
                _computed_part(group, stream, bar, piece)
                for bar, piece in enumerate(pieces, bars.start)
            ]
        runs: list[list[Block]] = []
        for piece in filter(lambda piece: piece.span, pieces):
            if not runs or runs[-1][-1].span.stop != piece.span.start:
                runs.append([])
            runs[-1].append(piece)
        for run in runs:
            write_sinks(group, {sink: join_in_time(run)})


def _computed_part(group: Plan, stream: str, bar: int, block: Block) -> Block:
    """Return the block without bars that a decision did not compute, such as between two issues."""
    computed = group.spans(group.on(Span.bar(bar)))[group.graph.producers[stream].id]
    return block.over(block.span & computed)


def describe_idle_sinks(plan: Plan) -> list[str]:
    """Return a note for each sink that gets nothing, since no published output needs its input."""
    return [
        f"The sink {sink!r} got nothing, because production does not compute its input. "
        f"Add {stream!r} to production.outputs."
        for sink, stream in sink_inputs(plan).items()
        if stream not in plan.grids
    ]
