"""Running a graph on one tile of time."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from dataflow_core.engine.batch.tile_runner import Axis, TileRun
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data.block import Block
from dataflow_core.timeline.span import Span


def run_tile(
    plan: Plan, wanted: Mapping[str, Span], axes: tuple[Axis, ...] = ()
) -> dict[str, Block]:
    """The wanted bars of each stream, from exactly the warm-up that they need."""
    probed = {name: span.or_previous_bar() for name, span in wanted.items()}
    streams = run_warm(plan, probed, wanted, axes)
    return {name: streams[name].over(span) for name, span in wanted.items()}


def run_warm(
    plan: Plan, wanted: Mapping[str, Span], keep: Collection[str], axes: tuple[Axis, ...] = ()
) -> dict[str, Block]:
    """The streams in `keep`, each with the warm-up that its readers needed."""
    spans = plan.spans(wanted)
    return TileRun(plan, spans, axes).run([s for s in plan.steps if s.id in spans], {}, keep)
