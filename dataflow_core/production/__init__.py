"""The four jobs that run a system: `fit`, `save_state`, `predict` and `reconcile`."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dataflow_core.production.monitoring.history import published
    from dataflow_core.production.observations import Observations, ingest
    from dataflow_core.production.prediction.predict_job import predict
    from dataflow_core.production.reconciliation.reconcile_job import reconcile
    from dataflow_core.production.scheduled import ScheduledRun
    from dataflow_core.production.settings import Settings, Smtp
    from dataflow_core.production.training.fit_job import fit, save_state

__all__ = [
    "Observations",
    "ScheduledRun",
    "Settings",
    "Smtp",
    "fit",
    "ingest",
    "predict",
    "published",
    "reconcile",
    "save_state",
]

# Names load on first use, so that Airflow can parse a DAG file without pandas or MLflow.
_HOMES = {
    "Observations": "observations",
    "ScheduledRun": "scheduled",
    "Settings": "settings",
    "Smtp": "settings",
    "fit": "training.fit_job",
    "ingest": "observations",
    "predict": "prediction.predict_job",
    "published": "monitoring.history",
    "reconcile": "reconciliation.reconcile_job",
    "save_state": "training.fit_job",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
