"""Compares when a forecast is decided with when its target becomes known."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dataflow_core.engine.plan import Plan
from dataflow_core.errors import listing
from dataflow_core.graph.forecasts import Forecast, field_forecasts, forecasts_of
from dataflow_core.graph.source import is_event_source, source_delay
from dataflow_core.scoring.verdicts import name_steps
from dataflow_core.timeline.issues import is_forecast, target_bars, target_grid
from dataflow_core.timeline.moments import format_duration
from dataflow_core.timeline.span import Span

# The usual delay, and the usual length of a step, are taken from so many of the last bars.
_BARS_SAMPLED = 200


def usual_delay(plan: Plan, stream: str) -> int:
    """Return how long after a bar's completion the sources of a stream usually have its rows."""
    delays = [0]
    for step in plan.graph.upstream([stream]):
        if not step.is_source:
            continue
        if (delay := source_delay(step.node)) is not None:
            delays.append(delay)
        elif rows := plan.readers[step.id].rows(_last_bars(plan, step.id)).known_by(plan.as_of):
            if is_event_source(step.node):
                bars, known_at = rows.latest_by_bar()
            else:
                firsts = np.flatnonzero(rows.begins_cell())
                bars, known_at = rows.position[firsts], np.minimum.reduceat(rows.known_at, firsts)
            delays.append(int(np.median(known_at - rows.grid.completions(bars))))
    return max(delays)


def count_unknown_bars(plan: Plan, truth: str, embargo: int) -> int:
    """Return how many of a target's last bars are usually not yet known at a decision."""
    excess, bars = usual_delay(plan, truth) - embargo, _last_bars(plan, truth).positions()
    if excess <= 0 or not len(bars):
        return 0
    grid = plan.grids[truth]
    return int(np.median(bars - grid.completed_by(grid.completions(bars) - excess)))


def describe_late_forecast(plan: Plan, forecast: Forecast, embargo: int) -> list[str]:
    """Return a note if the embargo is so long that some steps are known before they are decided."""
    grid, bars = plan.grids[forecast.output], _last_bars(plan, forecast.output).positions()
    if not embargo or not len(bars):
        return []
    decided = grid.completions(bars) + embargo - usual_delay(plan, forecast.truth)
    lateness = {}
    # Horizon 0 is an estimate of the present, which is never ahead of it.
    for horizon in filter(None, forecast.horizons):
        known = target_grid(grid).completions(target_bars(grid, bars, horizon))
        late_by = (decided - known)[is_forecast(grid, bars, horizon, forecast.period)]
        if len(late_by) and (usual := int(np.sort(late_by)[len(late_by) // 2])) >= 0:
            lateness[horizon] = usual
    if not lateness:
        return []
    first, late_by_most = next(iter(lateness.items()))
    when = f"{format_duration(late_by_most)} after its target is known"
    others = f" Steps {name_steps(list(lateness))} are all too late." if len(lateness) > 1 else ""
    slow = [id for id in plan.readers if source_delay(plan.graph.steps[id].node) == embargo]
    cause = f", the delay of {listing(map(repr, slow))}" if slow else ""
    return [
        f"{forecast.name} comes too late to be a forecast: with the embargo of "
        f"{format_duration(embargo)}{cause}, step {first} is decided "
        f"{when if late_by_most else 'only when its target is known'}.{others} Set a shorter "
        "embargo, and lag the inputs that come late, or forecast further ahead."
    ]


def describe_late_forecasts(plan: Plan, outputs: Sequence[str], embargo: int) -> list[str]:
    """Return `describe_late_forecast` for each model of a fitted plan, as `outputs` publish it."""
    by_model: dict[str, Forecast] = {}
    for stream in (*outputs, *(step.id for step in plan.steps if step.has_target)):
        for forecast in forecasts_of(plan.graph, stream, field_forecasts(plan.graph, stream)):
            by_model.setdefault(forecast.model, forecast)
    return [n for one in by_model.values() for n in describe_late_forecast(plan, one, embargo)]


def _last_bars(plan: Plan, stream: str) -> Span:
    extent = plan.extents[stream]
    return extent & Span(extent.stop - _BARS_SAMPLED, extent.stop)
