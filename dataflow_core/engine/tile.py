"""Running a graph on one tile of time."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.steps import run_step
from dataflow_core.graph.block import Block
from dataflow_core.graph.graph import Step
from dataflow_core.timeline.span import Span


def run_tile(plan: Plan, wanted: Mapping[str, Span]) -> dict[str, Block]:
    """The wanted bars of each stream, from exactly the warm-up that they need."""
    # A stream of which no bar is wanted still has columns, and one bar tells them.
    probed = {name: span or Span.bar(span.start - 1) for name, span in wanted.items()}
    streams = run_warm(plan, probed, keep=wanted)
    return {name: streams[name].over(span) for name, span in wanted.items()}


def run_warm(plan: Plan, wanted: Mapping[str, Span], keep: Collection[str]) -> dict[str, Block]:
    """The streams in `keep`, each with the warm-up that its readers needed."""
    spans = plan.spans(wanted)
    steps = [step for step in plan.steps if step.id in spans]
    streams: dict[str, Block] = {}
    for at, step in enumerate(steps):
        streams |= run_step(plan, step, spans[step.id], streams)
        streams = still_needed(streams, steps[at + 1 :], keep)
    return streams


def still_needed(
    streams: Mapping[str, Block], later: Sequence[Step], keep: Collection[str]
) -> dict[str, Block]:
    read_later = {name for step in later for name in step.inputs}
    return {name: block for name, block in streams.items() if name in keep or name in read_later}
