"""Computes consecutive bars, each from the rows known at its decision time, and captures those."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dataflow_core.engine.batch import single_bar
from dataflow_core.engine.batch.single_bar import open_replay_plan
from dataflow_core.engine.fallbacks import FallbackNotes
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import source_spans
from dataflow_core.errors import listing, plural
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.graph.source import Reader
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger.captures import CaptureEntry
from dataflow_core.production.ledger.run_details import CarryRecord
from dataflow_core.production.prediction.carries import advance_carries
from dataflow_core.production.registry.client import Version
from dataflow_core.timeline.span import Span

_log = get_logger(__name__)


@dataclass(frozen=True)
class DecidedBars:
    """Bars that are computed, and whose source rows are stored, but which are not yet published.

    Attributes:
        decision_times: One for each bar.
        digests: For each bar, a hash of every stream behind it.
        blocks: For each output, and each stream that a sink reads, one block for each bar.
        captures: The stored source rows, which the ledger does not list yet.
        carry: The checkpoint after these bars. None if no node has a carry.
        lag_notes: A note for each source that had no row for the last bar.
        fallback_notes: Where a forecast fell back on a simpler method.
    """

    bars: Span
    decision_times: list[int]
    digests: list[dict[str, str]]
    blocks: dict[str, list[Block]]
    captures: list[CaptureEntry]
    carry: CarryRecord | None
    lag_notes: list[str]
    fallback_notes: list[str]

    def join_blocks(self, stream: str, bars: Span) -> Block:
        """Return a stream's values for some of the bars, as one block."""
        return join_in_time(self.blocks[stream][bars.slice_in(self.bars)])


def decide_bars(
    job: Job, version: Version, output_group: Plan, bars: Span, embargo: int, log_level: int
) -> DecidedBars:
    """Compute each bar as of its own decision time, and store the source rows that were read."""
    grid = output_group.grid
    decision_times = (grid.completions(bars.positions()) + embargo).tolist()
    carries = advance_carries(job, version, output_group, bars, embargo)
    spans, rows = single_bar.source_rows(carries.plan, bars, embargo)
    if _log.isEnabledFor(log_level):
        counts = (
            f"{plural(len(rows[id]), 'row')} of {id!r} on {plural(len(span), 'bar')}"
            for id, span in spans.items()
        )
        _log.log(log_level, "Read %s.", listing(counts))

    # Computed from the very rows that are stored, so the record cannot differ from them.
    plan = open_replay_plan(output_group.graph, output_group.outputs, rows)
    for_sinks = [name for name in sink_inputs(output_group).values() if name in plan.grids]
    blocks: dict[str, list[Block]] = {name: [] for name in (*output_group.outputs, *for_sinks)}
    digests, fallbacks = [], FallbackNotes()
    for bar, decided_at in enumerate(decision_times, bars.start):
        streams = single_bar.decide_bar(plan, bar, decided_at)
        digests.append(single_bar.stream_digests(streams, list(streams)))
        fallbacks.add_run(plan.at(decided_at), plan.on(Span.bar(bar)))
        for name, stream_blocks in blocks.items():
            stream_blocks.append(
                _completed_between(streams[name], grid.completion(bar - 1), grid.completion(bar))
            )

    captures = [
        job.captures.write(output_group.outputs[0], id, rows[id], spans[id]) for id in spans
    ]
    lag_notes = [
        _describe_lag(id, carries.plan.readers[id], span.stop - 1, decision_times[-1])
        for id, span in source_spans(carries.plan, bars).items()
        if not (rows[id].position >= span.stop - 1).any()
    ]
    captures += carries.captures
    notes = fallbacks.describe()
    return DecidedBars(
        bars, decision_times, digests, blocks, captures, carries.record, lag_notes, notes
    )


def sink_inputs(plan: Plan) -> dict[str, str]:
    """Return the name of the stream that each sink writes, by the sink's id."""
    return {step.id: step.inputs[0] for step in plan.graph.steps.values() if step.is_sink}


def _completed_between(stream: Block, after: int, until: int) -> Block:
    """Return a copy of the stream's bars that became complete between two moments.

    An output has one such bar for each decision. A sink's stream may be on another grid.
    """
    bars = Span(stream.grid.first_incomplete(after), stream.grid.first_incomplete(until))
    return stream.over(bars).map(np.copy)


def _describe_lag(id: str, reader: Reader, bar: int, decided_at: int) -> str:
    """Return the note that a source had no row for `bar` at the decision."""
    known = reader.extent(decided_at)
    ended = ""
    if known and known.stop <= bar:
        ended = f" Its rows ended at {reader.grid.name_bar(known.stop - 1)}."
    return (
        f"Source {id!r} had no row for {reader.grid.name_bar(bar)} when the last bar was decided."
        f"{ended} If its rows always come late, wait for them with production.embargo."
    )
