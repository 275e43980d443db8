"""Compute one bar from what was known at its decision time, as production does."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xxhash

from dataflow_core.engine.batch.tile_runner import run_with_warm_up
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import source_spans
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.graph.source import Reader, Source, open_on_rows, rows_span
from dataflow_core.sources.feed import ReaderSource
from dataflow_core.sources.readers.memory import VersionsReader
from dataflow_core.timeline.grid import Grid, OwnGrid
from dataflow_core.timeline.span import Span


def require_regular_grids(readers: Mapping[str, Reader]) -> None:
    """Raise if a source has no `freq`, without which no bar has a time at which it is due."""
    for id, reader in readers.items():
        if isinstance(reader.grid, OwnGrid):
            with blame_node(id):
                raise DataFlowError(
                    "Its grid is its own timestamps, so nobody can tell when a bar is due. "
                    "Give it a freq=."
                )


def first_undecided_bar(grid: Grid, moment: int, embargo: int) -> int:
    """Return the first bar whose decision time lies after `moment`."""
    return min(grid.first_incomplete(moment - embargo), grid.stop)


def source_rows(
    output_group: Plan, bars: Span, embargo: int
) -> tuple[dict[str, Span], dict[str, Rows]]:
    """Return each source's bars whose rows these read, and the rows known by their last decision.

    A source with `ahead=` gives each of its rows once, and not once for every step.
    """
    last = output_group.grid.completion(bars.stop - 1) + embargo
    spans, rows = {}, {}
    for id, span in source_spans(output_group, bars).items():
        spans[id] = rows_span(output_group.graph.steps[id].node, span)
        with blame_node(id):
            rows[id] = output_group.readers[id].rows(span).known_by(last)
    return spans, rows


def decide_bar(output_group: Plan, bar: int, decided_at: int) -> dict[str, Block]:
    """Compute one bar of an output group, and return every stream behind it with its warm-up."""
    # The embargo may have changed since a replayed bar was decided.
    plan = output_group.with_embargo(decided_at - output_group.grid.completion(bar))
    return run_with_warm_up(plan.at(decided_at), plan.on(Span.bar(bar)), keep=plan.grids)


def stream_digests(streams: Mapping[str, Block], names: Sequence[str]) -> dict[str, str]:
    """Digest what each node gave, so that a replay can tell at which node it first differs."""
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


def open_replay_plan(graph: Graph, outputs: Sequence[str], rows: Mapping[str, Rows]) -> Plan:
    """Return a plan whose sources hold just these captured rows.

    A node with a carry whose output is in `rows` becomes a source too.
    """
    if carried := [id for id in rows if not graph.producers[id].is_source]:
        graph = graph.cut_at({id: ReaderSource(VersionsReader(rows[id]), None) for id in carried})
    sources = {s.id: s.node for s in graph.upstream(outputs) if isinstance(s.node, Source)}
    readers = {id: open_on_rows(source, rows[id]) for id, source in sources.items()}
    return Plan.open(graph, outputs, readers)
