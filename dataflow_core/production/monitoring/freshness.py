"""Checking whether a system's sources have reached the bar that is due, for Airflow's sensor."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.single_bar import first_undecided_bar, require_regular_grids
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import output_groups, source_spans
from dataflow_core.errors import DataFlowError, choices, is_retryable
from dataflow_core.graph.source import steps_ahead
from dataflow_core.production.job import Job
from dataflow_core.production.prediction.edges import load_as_published
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.issues import is_forecast, target_grid
from dataflow_core.timeline.moments import Moment, moment_ns
from dataflow_core.timeline.span import Span


def describe_missing_data(
    system: str | Path, moment: Moment, sources: Sequence[str] | None, settings: Settings
) -> list[str]:
    """Return a sentence for each source that lacks rows for the last bar decided by `moment`.

    An empty list means that the data is fresh. An error that a retry may mend is returned as a
    sentence too, so that the caller goes on waiting.

    Args:
        sources: The ids of the sources to check. If there are none, all are checked.
    """
    definition, workspace = Definition.load(system), Workspace(settings)
    try:
        with workspace.activated():
            plan = definition.plan()
            if any(steps_ahead(step.node) for step in plan.steps):
                plan = _open_champion(Job.open("sensor", system, settings)) or plan
            return _describe_missing_rows(
                plan, definition, moment_ns(moment, "UTC", "moment"), sources
            )
    except DataFlowError as error:
        if not is_retryable(error):
            raise
        return [workspace.redact(error)]


def _open_champion(job: Job) -> Plan | None:
    """Return the champion's plan, if there is one. Only a fitted forecast knows its steps."""
    champion = job.registry.champion()
    return load_as_published(job, champion).open_plan() if champion else None


def _longest_step(group: Plan, source: str, bar: int) -> int:
    """Return how far the forecasts that read a source look ahead from a bar of their group."""
    graph, grid = group.graph, target_grid(group.grid)
    horizons = (
        one.horizon
        for step in group.steps
        if grid.has_bars_of(group.grids[source]) and group.grids[step.streams[0]] == group.grid
        if graph.steps[source] in graph.upstream(step.inputs)
        for one in step.forecasts().values()
        if is_forecast(group.grid, np.array([bar]), one.horizon, one.period)[0]
    )
    return max(horizons, default=0)


def _describe_missing_rows(
    plan: Plan, definition: Definition, moment: int, sources: Sequence[str] | None
) -> list[str]:
    require_regular_grids(plan.readers)
    for id in sources or ():
        if id not in plan.readers:
            raise DataFlowError(f"The system has no source {id!r}: {choices(id, plan.readers)}")
    embargo = plan.embargo(definition.spec.production.embargo)
    messages = []
    for group in output_groups(plan):
        due = Span.bar(first_undecided_bar(group.grid, moment, embargo) - 1)
        for id, span in source_spans(group, due).items():
            if sources and id not in sources:
                continue
            reader, stop = group.readers[id], span.stop
            if ahead := steps_ahead(group.graph.steps[id].node):
                # Yesterday's weather forecast has a row for this bar too, but not for all steps.
                stop += min(ahead, _longest_step(group, id, due.start))
            if reader.extent(WallClock().now()).stop < stop:
                messages.append(
                    f"Source {id!r} has no row yet for {reader.grid.name_bar(stop - 1)}."
                )
    return messages
