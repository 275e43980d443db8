"""A fit as MLflow's pages show it."""

from __future__ import annotations

from collections.abc import Mapping

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.tile import run_tile
from dataflow_core.production.bundle import Bundle, Training
from dataflow_core.production.forecast_errors import forecast_errors
from dataflow_core.production.job import Job
from dataflow_core.production.registry import Display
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


def display_of(job: Job, bundle: Bundle, plan: Plan, trained: Mapping[str, Span]) -> Display:
    definition, training = bundle.definition, bundle.training
    forecasts = {
        n: span for n, span in trained.items() if plan.graph.producers[n].node._forecasts()
    }
    stops = {name: span.stop for name, span in forecasts.items()}
    metrics = {}
    for error in forecast_errors(plan, run_tile(plan, forecasts), stops):
        name = f"{error.output}.{error.field}".replace("+", "_")
        metrics[f"{name}.training_mae"] = error.mae
        metrics[f"{name}.training_persistence_mae"] = error.persistence_mae
    tags = {
        "dataflow.as_of": format_moment(training.as_of, training.tz),
        "dataflow.config_fingerprint": definition.config_fingerprint,
        "dataflow.code_fingerprint": definition.code_fingerprint,
        "dataflow.data_fingerprint": training.data_fingerprint,
        "dataflow.ledger": str(job.database),
    }
    if job.scheduled:
        tags["dataflow.airflow_run"] = job.scheduled.id
    description = (
        f"{job.spec.description or job.name}\n\nThis version: {describe_training(training)}."
    )
    return Display(description, definition.settings, metrics, tags, {})
