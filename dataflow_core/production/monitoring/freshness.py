"""Whether a system's sources have reached the bar that is due."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.single_bar import first_undecided_bar, require_regular_grids
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import output_groups, source_spans
from dataflow_core.errors import DataFlowError, choices, is_retryable
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import Moment, moment_ns
from dataflow_core.timeline.span import Span


def awaited(
    system: str | Path, moment: Moment, sources: Sequence[str] | None, settings: Settings
) -> list[str]:
    """What is still lacking for the last bar decided by `moment`, in words."""
    definition, workspace = Definition.load(system), Workspace(settings)
    try:
        with workspace.activated():
            plan = definition.plan()
            return _lacking(plan, definition, moment_ns(moment, "UTC", "moment"), sources)
    except DataFlowError as error:
        if not is_retryable(error):
            raise
        return [workspace.redact(error)]


def _lacking(
    plan: Plan, definition: Definition, moment: int, sources: Sequence[str] | None
) -> list[str]:
    require_regular_grids(plan.readers)
    for id in set(sources or ()) - plan.readers.keys():
        raise DataFlowError(f"The system has no source {id!r}: {choices(id, plan.readers)}")
    embargo, lacking = plan.embargo(definition.spec.production.embargo), []
    for lane in output_groups(plan):
        due = Span.bar(first_undecided_bar(lane.grid, moment, embargo) - 1)
        for id, span in source_spans(lane, due).items():
            reader = lane.readers[id]
            if id in (sources or [id]) and reader.extent(WallClock().now()).stop < span.stop:
                lacking.append(
                    f"Source {id!r} has no row yet for {reader.grid.name_bar(span.stop - 1)}."
                )
    return lacking
