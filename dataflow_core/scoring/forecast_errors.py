"""How far forecasts were from what then happened."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Floats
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


@dataclass(frozen=True)
class Scored:
    """One forecast, what happened, and the last value known. All have one shape."""

    output: str
    field: str
    horizon: int
    like: Block
    forecast: Floats
    truth: Floats
    naive: Floats


def target_times(plan: Plan, output: str, bars: Ints) -> dict[str, Ints]:
    forecasts = plan.graph.producers[output].forecasts()
    return {f: plan.grids[output].labels(bars + ahead.horizon) for f, ahead in forecasts.items()}


def scored_cells(
    plan: Plan, results: Mapping[str, Block], before: Mapping[str, int] | None = None
) -> Iterator[Scored]:
    """Each numeric forecast in `results`. A truth that does not lie `before` a bar is NaN."""
    for output, block in results.items():
        if output not in plan.grids or not block.span:
            continue
        step, grid = plan.graph.producers[output], plan.grids[output]
        labels = labels_of(block)
        bars = grid.floor(labels)
        for field, ahead in step.forecasts().items():
            if ahead.field is None or field not in block.fields or block.kinds[field] != "float":
                continue
            stream = step.inputs[ahead.input]
            stop = min(int(bars[-1]) + ahead.horizon + 1, (before or {}).get(output, grid.stop))
            above = plan.derive(plan.graph, [stream])
            truth = compute_spans(above, {stream: Span(int(bars[0]) - 1, stop)})[stream]
            truth = truth.with_fields({field: truth.floats(ahead.field)})
            truth = truth.for_entities(block.entities) if truth.entities is None else truth
            now = compare(block.select([field]), truth, labels, 0)
            last = compare(block.select([field]), truth, grid.labels(bars - (not ahead.horizon)), 0)
            later = compare(block.select([field]), truth, grid.labels(bars + ahead.horizon), 0)
            arrays = (side.floats(field) for side in (now.left, later.right, last.right))
            yield Scored(output, field, ahead.horizon, now.left, *arrays)


def forecast_errors(
    plan: Plan, results: Mapping[str, Block], before: Mapping[str, int] | None = None
) -> list[ForecastError]:
    errors = []
    for cells in scored_cells(plan, results, before):
        known = np.isfinite([cells.forecast, cells.truth, cells.naive]).all(axis=0)
        if known.any():
            truth = cells.truth[known]
            mae, naive = (
                float(abs(x[known] - truth).mean()) for x in (cells.forecast, cells.naive)
            )
            errors.append(
                ForecastError(cells.output, cells.field, cells.horizon, len(truth), mae, naive)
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
