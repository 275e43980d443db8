"""How far forecasts were from what then happened."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.tile import run_tile
from dataflow_core.graph.block import Block
from dataflow_core.graph.values import as_floats
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import compare, labels_of


@dataclass(frozen=True)
class ForecastError:
    """Mean absolute errors over the same cells. Persistence says that nothing will change."""

    output: str
    field: str
    horizon: int
    cells: int
    mae: float
    persistence_mae: float


def target_times(plan: Plan, output: str, bars: Ints) -> dict[str, Ints]:
    forecasts = plan.graph.producers[output].node._forecasts()
    return {f: plan.grids[output].labels(bars + ahead.horizon) for f, ahead in forecasts.items()}


def forecast_errors(
    plan: Plan, results: Mapping[str, Block], before: Mapping[str, int] | None = None
) -> list[ForecastError]:
    """For each numeric forecast in `results`, where its truth is in and lies `before` a bar."""
    errors = []
    for output, block in results.items():
        if output not in plan.grids or not block.span:
            continue
        step, grid = plan.graph.producers[output], plan.grids[output]
        labels = labels_of(block)
        bars = grid.floor(labels)
        for field, ahead in step.node._forecasts().items():
            if ahead.field is None or field not in block.fields or block.kinds[field] != "float":
                continue
            stream = step.inputs[ahead.input]
            stop = min(int(bars[-1]) + ahead.horizon + 1, (before or {}).get(output, grid.stop))
            truth = run_tile(plan, {stream: Span(int(bars[0]), stop)})[stream]
            truth = truth.with_fields({field: truth.floats(ahead.field)})
            truth = truth.for_entities(block.entities) if truth.entities is None else truth
            aligned = compare(block.select([field]), truth, labels, 0)
            later = compare(block.select([field]), truth, grid.labels(bars + ahead.horizon), 0)
            said, then = (as_floats(side.fields[field]) for side in (aligned.left, aligned.right))
            happened = as_floats(later.right.fields[field])
            scored = np.isfinite(said) & np.isfinite(then) & np.isfinite(happened)
            if scored.any():
                mae, naive = (float(abs(x[scored] - happened[scored]).mean()) for x in (said, then))
                errors.append(
                    ForecastError(output, field, ahead.horizon, int(scored.sum()), mae, naive)
                )
    return errors


def pooled(errors: Iterable[ForecastError]) -> list[ForecastError]:
    """One entry for each forecast, over all the model versions that made it."""
    groups: dict[tuple[str, str, int], list[ForecastError]] = {}
    for error in errors:
        groups.setdefault((error.output, error.field, error.horizon), []).append(error)
    merged = []
    for key, group in groups.items():
        cells = [error.cells for error in group]
        mae, naive = np.average([(e.mae, e.persistence_mae) for e in group], 0, cells).tolist()
        merged.append(ForecastError(*key, sum(cells), mae, naive))
    return merged
