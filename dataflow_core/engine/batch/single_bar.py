"""One bar, from what was known at its decision time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xxhash

from dataflow_core.engine.batch.tile import run_warm
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.source import Reader
from dataflow_core.timeline.grid import Grid, OwnGrid
from dataflow_core.timeline.span import Span


def output_groups(plan: Plan) -> list[Plan]:
    """One plan for each group of outputs that share their bars."""
    groups: list[list[str]] = []
    for name in plan.outputs:
        grid = plan.grids[name]
        group = next((g for g in groups if plan.grids[g[0]].has_bars_of(grid)), None)
        if group is None:
            groups.append([name])
        else:
            group.append(name)
    return [plan.derive(plan.graph, group) for group in groups]


def require_regular_grids(readers: Mapping[str, Reader]) -> None:
    for id, reader in readers.items():
        if isinstance(reader.grid, OwnGrid):
            with blame_node(id):
                raise DataFlowError(
                    "Its grid is its own timestamps, so nobody can tell when a bar is due. "
                    "Give it a freq=."
                )


def first_undecided_bar(grid: Grid, moment: int, embargo: int) -> int:
    """The first bar whose decision time lies after `moment`."""
    return min(grid.first_incomplete(moment - embargo), grid.stop)


def source_spans(lane: Plan, bars: Span) -> dict[str, Span]:
    spans = lane.spans(lane.on(bars))
    return {id: spans[id] for id in lane.readers if id in spans}


def source_rows(lane: Plan, bars: Span, embargo: int) -> tuple[dict[str, Span], dict[str, Rows]]:
    """Each source's bars that these need, and its rows for them as known by the last decision."""
    last = lane.grid.completion(bars.stop - 1) + embargo
    spans, rows = source_spans(lane, bars), {}
    for id, span in spans.items():
        with blame_node(id):
            rows[id] = lane.readers[id].rows(span).known_by(last)
    return spans, rows


def decide_bar(lane: Plan, bar: int, decided_at: int) -> dict[str, Block]:
    """Every stream behind one bar of the lane's outputs, each with its warm-up."""
    wanted = lane.on(Span.bar(bar))
    return run_warm(lane.at(decided_at), wanted, keep=lane.grids)


def stream_digests(streams: Mapping[str, Block], names: Sequence[str]) -> dict[str, str]:
    """What each node gave, in few bytes: enough to tell later where a replay first differs."""
    digests = {}
    for name in names:
        digest = xxhash.xxh3_64()
        for array in streams[name].fields.values():
            text = array.dtype == object
            digest.update(
                repr(array.tolist()).encode() if text else np.ascontiguousarray(array).data
            )
        digests[name] = digest.hexdigest()[:10]
    return digests
