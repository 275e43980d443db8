"""Builds what MLflow's pages show of a fit: its description, metrics, tags and signature."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data.leads import own_fields
from dataflow_core.graph.drawing import svg
from dataflow_core.graph.drawing.outline import Outline
from dataflow_core.graph.forecasts import field_forecasts
from dataflow_core.graph.source import steps_ahead
from dataflow_core.production.job import Job
from dataflow_core.production.pyfunc import results_table
from dataflow_core.production.registry.bundle import Bundle, Training
from dataflow_core.production.registry.client import RunContent
from dataflow_core.production.training.gates import SYSTEM_FILE_TAG
from dataflow_core.scoring.runs import score_outputs, step_names
from dataflow_core.scoring.verdicts import seems_in_another_unit
from dataflow_core.sources.tabular import table_columns
from dataflow_core.timeline.moments import format_moment
from dataflow_core.timeline.span import Span
from dataflow_core.verify.contract.check import last_forecast_bars

# The training error is taken on the last bars that have no more values than this.
_MOST_VALUES_SCORED = 5_000_000
_METRIC_LABELS = {"mae": "mae", "naive_mae": "persistence_mae", "baseline_mae": "baseline_mae"}


def describe_training(training: Training) -> str:
    """Return a phrase that says which bars a fit was trained on, and as known when."""
    if training.first_bar is None or training.last_bar is None:
        return "no node needs fitting"
    first, last, as_of = (
        format_moment(moment // 10**9 * 10**9, training.tz)
        for moment in (training.first_bar, training.last_bar, training.as_of)
    )
    return f"trained on {first} to {last}, as known at {as_of}"


def build_fit_display(
    job: Job, bundle: Bundle, plan: Plan, trained: Mapping[str, Span], gate_tags: Mapping[str, str]
) -> RunContent:
    """Return what MLflow shows for a fit, with its forecasts' errors on the training bars.

    Args:
        trained: The bars that each fitted node was trained on, by the node's first stream.
    """
    definition, training = bundle.definition, bundle.training
    metrics = _training_metrics(plan, definition.outputs(plan.graph), trained)
    tags = {
        "dataflow.as_of": format_moment(training.as_of, training.tz),
        "dataflow.config_fingerprint": definition.config_fingerprint,
        "dataflow.code_fingerprint": definition.code_fingerprint,
        "dataflow.data_fingerprint": training.data_fingerprint,
        "dataflow.ledger": str(job.database),
        SYSTEM_FILE_TAG: str(job.path),
        **gate_tags,
    }
    if training.last_bar is not None:
        tags["dataflow.trained_until"] = format_moment(training.last_bar, training.tz)
    if job.scheduled:
        tags["dataflow.airflow_run"] = job.scheduled.id
    outline = Outline.of(plan.graph)
    description = (
        f"{job.spec.description or job.name}\n\nThis version: {describe_training(training)}. "
        f"{outline.caption}.\n\nIts predictions are in the ledger's view `dataflow_predictions`, "
        f"under `system = '{job.name}'` and its `model_version`. The run's artifacts have the "
        "graph's picture, and under `model` the config and the code."
    )
    files = {"graph.svg": svg.render_svg(outline).encode(), "graph.txt": outline.text().encode()}
    signature = _model_signature(plan, definition.outputs(plan.graph))
    return RunContent(description, definition.settings, metrics, tags, files, signature)


def _training_metrics(
    plan: Plan, outputs: list[str], trained: Mapping[str, Span]
) -> dict[str, float]:
    """Return each forecast's error on the training bars, beside those of the baselines."""
    if not trained:
        return {}
    edges = [(plan.grids[name], span) for name, span in trained.items()]
    start = min(grid.label(span.start) for grid, span in edges)
    end = max(grid.label(span.stop - 1) for grid, span in edges) + 1
    entities = max(plan.most_entities, 1)

    def last_bars(name: str) -> Span:
        span = plan.wanted(name, start, end) & plan.extents[name]
        count = _MOST_VALUES_SCORED // (entities * len(field_forecasts(plan.graph, name)))
        return last_forecast_bars(plan, name, span & Span(span.stop - max(count, 1), span.stop))

    metrics = {}
    forecasts = score_outputs(plan, outputs, last_bars, before=end)
    if any(map(seems_in_another_unit, forecasts)):
        forecasts = score_outputs(plan, [], last_bars, before=end)
    for scores in forecasts:
        rows = {scores.forecast.name: scores.total}
        for horizon, name in step_names(plan.graph, scores.forecast).items():
            rows[name] = scores.table("horizon").loc[horizon].to_dict()
        for name, row in rows.items():
            for metric, label in _METRIC_LABELS.items():
                if math.isfinite(row[metric]):
                    metrics[f"{name}.training_{label}".replace("+", "_")] = float(row[metric])
    return metrics


def _model_signature(plan: Plan, outputs: list[str]) -> Any:
    """Return the MLflow signature: the output columns, and those of the only source's table.

    MLflow enforces it, and would strip a time's zone. So inputs are named but not typed.
    """
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, Schema

    # A run over no bars gives the results' columns and their types.
    stops = {name: plan.wanted(name, None, None).stop for name in outputs}
    no_bars = {name: Span(stop, stop) for name, stop in stops.items()}
    table = results_table(compute_spans(plan, no_bars))
    mlflow_types = {"f": "double", "i": "long", "b": "boolean", "M": "datetime"}
    results = Schema(
        [
            ColSpec(mlflow_types.get(dtype.kind, "string"), str(name))
            for name, dtype in table.dtypes.items()
        ]
    )
    (id, reader), *other_sources = plan.readers.items()
    columns = table_columns(plan.graph.steps[id].node)
    if other_sources or columns is None or not columns.time:
        return ModelSignature(outputs=results)
    fields = columns.fields or own_fields(reader.kinds, steps_ahead(plan.graph.steps[id].node))
    specs = [
        ColSpec(AnyType(), name)  # type: ignore[no-untyped-call]
        for name in dict.fromkeys([*columns.keys, *fields])
    ]
    return ModelSignature(Schema(list(specs)), results)
