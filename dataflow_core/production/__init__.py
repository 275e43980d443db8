"""Running a system in production, as four jobs: `fit`, `save_state`, `predict` and `reconcile`.

Each job is a plain function, which a command or an Airflow operator calls. It starts in:

- `fit` and `save_state`: training/fit_job.py
- `predict`: prediction/predict_job.py, and prediction/daemon.py for `dataflow live`
- `reconcile`: reconciliation/reconcile_job.py

Read job.py first: every job reaches the ledger, MLflow and the artifact store through a `Job`.

The layers, from the top. Each imports only those below it:

- admin/: `dataflow doctor` and `dataflow prune`.
- reconciliation/: compares what production published with what research computes.
- report/: renders, stores and mails a reconciliation's report.
- monitoring/: read-only views of runs, published values, forecasts and the sources' freshness.
- prediction/: finds the bars that are due, and computes and publishes them.
- training/: fits, gates and promotes model versions, and records backtests.
- job.py, observations.py (`ingest`), and pyfunc.py (what MLflow loads as a model).
- snapshots/: the source rows that each run saw. registry/: the model versions in MLflow.
- ledger/: the SQL database of runs, published bars and verdicts.
- job_log.py, workspace.py and settings.py: the log, the folders, and where the services are.
- environment.py and scheduled.py: what the `DATAFLOW_*` variables and a scheduler tell a job.

To add a job, call `Job.open`, work inside `job.running()` and `job.recording_failure()`, and end
with `job.record_success(run)`. admin/retention.py is a short example. Log through
`job_log.get_logger`, which redacts secrets.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dataflow_core.production.monitoring.forecasts import forecasts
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
    "forecasts",
    "ingest",
    "predict",
    "published",
    "reconcile",
    "save_state",
]

# Names load on first use, so that Airflow can parse a DAG file without pandas or MLflow.
_MODULE_BY_NAME = {
    "Observations": "observations",
    "ScheduledRun": "scheduled",
    "Settings": "settings",
    "Smtp": "settings",
    "fit": "training.fit_job",
    "forecasts": "monitoring.forecasts",
    "ingest": "observations",
    "predict": "prediction.predict_job",
    "published": "monitoring.history",
    "reconcile": "reconciliation.reconcile_job",
    "save_state": "training.fit_job",
}


def __getattr__(name: str) -> Any:
    if name in _MODULE_BY_NAME:
        return getattr(importlib.import_module(f"{__name__}.{_MODULE_BY_NAME[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
