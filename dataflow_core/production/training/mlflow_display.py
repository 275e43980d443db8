"""A fit as MLflow's pages show it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.drawing import svg
from dataflow_core.graph.drawing.outline import Outline
from dataflow_core.production.job import Job
from dataflow_core.production.pyfunc import results_table
from dataflow_core.production.registry.bundle import Bundle, Training
from dataflow_core.production.registry.client import Display
from dataflow_core.production.training.gates import FILE_TAG
from dataflow_core.scoring.forecast_errors import measure_forecast_errors
from dataflow_core.sources.tabular import table_columns
from dataflow_core.timeline.moments import format_moment
from dataflow_core.timeline.span import Span


def describe_training(training: Training) -> str:
    if training.first_bar is None or training.last_bar is None:
        return "no node needs fitting"
    first, last, as_of = (
        format_moment(moment // 10**9 * 10**9, training.tz)
        for moment in (training.first_bar, training.last_bar, training.as_of)
    )
    return f"trained on {first} to {last}, as known at {as_of}"


def display_of(
    job: Job, bundle: Bundle, plan: Plan, trained: Mapping[str, Span], gates: Mapping[str, str]
) -> Display:
    definition, training = bundle.definition, bundle.training
    forecasts = {n: span for n, span in trained.items() if plan.graph.producers[n].forecasts()}
    stops = {name: span.stop for name, span in forecasts.items()}
    metrics = {}
    for error in measure_forecast_errors(plan, compute_spans(plan, forecasts), stops):
        name = f"{error.output}.{error.field}".replace("+", "_")
        metrics[f"{name}.training_mae"] = error.mae
        metrics[f"{name}.training_persistence_mae"] = error.persistence_mae
    tags = {
        "dataflow.as_of": format_moment(training.as_of, training.tz),
        "dataflow.config_fingerprint": definition.config_fingerprint,
        "dataflow.code_fingerprint": definition.code_fingerprint,
        "dataflow.data_fingerprint": training.data_fingerprint,
        "dataflow.ledger": str(job.database),
        FILE_TAG: str(job.path),
        **gates,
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
    signature = _signature(plan, definition.outputs(plan.graph))
    return Display(description, definition.settings, metrics, tags, files, signature)


def _signature(plan: Plan, outputs: list[str]) -> Any:
    """MLflow enforces it, and would strip a time's zone. So inputs are named but not typed."""
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, Schema

    nothing = {
        name: Span(at, at) for name in outputs for at in [plan.wanted(name, None, None).stop]
    }
    kinds = {"f": "double", "i": "long", "b": "boolean", "M": "datetime"}
    table = results_table(compute_spans(plan, nothing))
    results = Schema(
        [ColSpec(kinds.get(t.kind, "string"), str(n)) for n, t in table.dtypes.items()]
    )
    (id, reader), *others = plan.readers.items()
    columns = table_columns(plan.graph.steps[id].node)
    if others or columns is None or not columns.time:
        return ModelSignature(outputs=results)
    fields = columns.fields or list(reader.kinds)
    specs = [
        ColSpec(AnyType(), name)  # type: ignore[no-untyped-call]
        for name in dict.fromkeys([*columns.keys, *fields])
    ]
    return ModelSignature(Schema(list(specs)), results)
