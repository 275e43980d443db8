"""Measures how far forecasts were from what then happened."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data.alignment import align_columns, labels_of, reindex
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Floats
from dataflow_core.timeline.span import Span


@dataclass(frozen=True)
class ForecastError:
    """The mean absolute error of one forecast field, beside that of a naive forecast.

    Attributes:
        cells: The number of values over which both errors are taken.
        persistence_mae: The error of forecasting that nothing will change.
    """

    output: str
    field: str
    horizon: int
    cells: int
    mae: float
    persistence_mae: float


@dataclass(frozen=True)
class ForecastWithTruth:
    """One forecast field beside what then happened, as (entities, bars) arrays of one shape.

    Attributes:
        like: The forecast as a block, which gives the entities and bars of the arrays.
        truth: The target, `horizon` bars after the bar that made the forecast.
        persistence: The target's last value when the forecast was made.
    """

    output: str
    field: str
    horizon: int
    like: Block
    forecast: Floats
    truth: Floats
    persistence: Floats


def pair_with_truth(
    plan: Plan, results: Mapping[str, Block], before: Mapping[str, int] | None = None
) -> Iterator[ForecastWithTruth]:
    """Yield each numeric forecast in `results` with its truth, which `plan` computes.

    Args:
        before: For each output, the first bar whose truth is left out, and so is NaN.
    """
    for output, block in results.items():
        if output not in plan.grids or not block.span:
            continue
        step, grid = plan.graph.producers[output], plan.grids[output]
        labels = labels_of(block)
        bars = grid.floor(labels)
        for field, target in step.forecasts().items():
            if target.field is None or field not in block.fields or block.kinds[field] != "float":
                continue
            stream, horizon = step.inputs[target.input], target.horizon
            stop = min(int(bars[-1]) + horizon + 1, (before or {}).get(output, grid.stop))
            target_plan = plan.derive(plan.graph, [stream])
            actual = compute_spans(target_plan, {stream: Span(int(bars[0]) - 1, stop)})[stream]
            actual = actual.with_fields({field: actual.floats(target.field)})
            if actual.entities is None:
                actual = actual.for_entities(block.entities)
            forecast, actual = align_columns(block.select([field]), actual)
            forecast = reindex(forecast, labels)
            # With no horizon, a bar's own value is the truth, so persistence takes the one before.
            last_known = bars if horizon else bars - 1
            yield ForecastWithTruth(
                output,
                field,
                horizon,
                forecast,
                forecast=forecast.floats(field),
                truth=reindex(actual, grid.labels(bars + horizon)).floats(field),
                persistence=reindex(actual, grid.labels(last_known)).floats(field),
            )


def measure_forecast_errors(
    plan: Plan, results: Mapping[str, Block], before: Mapping[str, int] | None = None
) -> list[ForecastError]:
    """Return the error of each numeric forecast in `results` for which some truth is known.

    Args:
        before: For each output, the first bar whose truth is left out.
    """
    errors = []
    for cells in pair_with_truth(plan, results, before):
        known = np.isfinite([cells.forecast, cells.truth, cells.persistence]).all(axis=0)
        if known.any():
            truth = cells.truth[known]
            mae = float(abs(cells.forecast[known] - truth).mean())
            naive_mae = float(abs(cells.persistence[known] - truth).mean())
            errors.append(
                ForecastError(cells.output, cells.field, cells.horizon, len(truth), mae, naive_mae)
            )
    return errors


def pool_errors(errors: Iterable[ForecastError]) -> list[ForecastError]:
    """Return one error for each forecast, over all the model versions that made it."""
    groups: dict[tuple[str, str, int], list[ForecastError]] = {}
    for error in errors:
        groups.setdefault((error.output, error.field, error.horizon), []).append(error)
    merged = []
    for key, group in groups.items():
        cells = [error.cells for error in group]
        pairs = [(error.mae, error.persistence_mae) for error in group]
        mae, naive_mae = np.average(pairs, axis=0, weights=cells).tolist()
        merged.append(ForecastError(*key, sum(cells), mae, naive_mae))
    return merged
