"""The factory that makes a system's DAGs from its `system.yaml`.

It reads only the YAML: it imports no pipeline, and contacts no service.
"""

from __future__ import annotations

import datetime as dt
import glob
import hashlib
import inspect
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

from airflow.sdk import DAG, Asset, BaseOperator, CronTriggerTimetable, Param
from airflow.sdk.exceptions import AirflowFailException

from dataflow_airflow import operators
from dataflow_core.definition import spec
from dataflow_core.errors import DataFlowError

_RETRIES = {"retries": 3, "retry_delay": dt.timedelta(seconds=30), "retry_exponential_backoff": 2}


def model_asset(name: str) -> Asset:
    """Return the Airflow asset that is updated when the named system gets a new champion."""
    return Asset(name=f"{name}.model", uri=f"dataflow://systems/{name}/model")


def predictions_asset(name: str) -> Asset:
    """Return the Airflow asset that is updated when the named system has published."""
    return Asset(name=f"{name}.predictions", uri=f"dataflow://systems/{name}/predictions")


def create_dags(*systems: str | os.PathLike[str], **dag_args: Any) -> list[DAG]:
    """Create each system's DAGs: `NAME.train`, `NAME.predict`, `NAME.reconcile`, `NAME.backtest`.

    A system is its YAML file, its folder or a pattern, relative to the calling file's folder. One
    that cannot be read gets a DAG `FOLDER.broken` that says why. `dag_args` go to every `DAG`.
    """
    frame = inspect.currentframe()
    callers_globals = frame.f_back.f_globals if frame and frame.f_back else {}
    callers_folder = Path(callers_globals.get("__file__", "./-")).parent
    dags: list[DAG] = []
    path_by_name: dict[str, Path] = {}
    for path in dict.fromkeys(_find_system_files(systems, callers_folder)):
        try:
            system_spec = spec.validate(spec.read_content(path), str(path))
            if path_by_name.setdefault(system_spec.name, path) != path:
                raise DataFlowError(
                    f"{path} has the name of {path_by_name[system_spec.name]}. Change one."
                )
            dags += _create_system_dags(path, system_spec, dag_args)
        except DataFlowError as error:
            dags.append(_create_broken_dag(path, error))
    return dags


def _find_system_files(systems: tuple[str | os.PathLike[str], ...], folder: Path) -> Iterator[Path]:
    """Yield the YAML file of each system, with patterns expanded and paths relative to `folder`."""
    for system in systems:
        path = folder / Path(system).expanduser()
        is_pattern = "*" in os.fspath(system) and not path.exists()
        matches = sorted(glob.glob(str(path), recursive=True)) if is_pattern else [str(path)]
        yield from map(spec.system_file, matches)


def _create_system_dags(path: Path, system_spec: spec.Spec, dag_args: dict[str, Any]) -> list[DAG]:
    """Return one system's four DAGs, on the schedules that its file gives."""
    name, schedules = system_spec.name, system_spec.production.schedules
    timetables = {
        job: CronTriggerTimetable(cron, timezone=schedules.tz)
        for job in ("train", "predict", "reconcile")
        if (cron := getattr(schedules, job))
    }

    def new_dag(job: str, purpose: str, **params: Any) -> DAG:
        bounds = {"start": "The first bar.", "end": "The first bar to leave out."}
        params |= {
            key: Param(None, type=["null", "string"], description=text)
            for key, text in bounds.items()
        }
        defaults: dict[str, Any] = {
            "description": f"{purpose} {system_spec.description}"[:2000].strip(),
            "schedule": timetables.get(job),
            "catchup": False,
            "max_active_runs": 1,
            "params": params,
        }
        merged = {
            "tags": ["dataflow", name, *dag_args.get("tags", ())],
            "default_args": _RETRIES | dag_args.get("default_args", {}),
        }
        return DAG(f"{name}.{job}", **(defaults | dag_args | merged))

    # `system` is a templated field, so a brace in the path must be escaped from Jinja.
    system = re.sub(r"\{", "{{ '{' }}", str(path))
    task_args: dict[str, Any] = {
        "system": system,
        "start": "{{ params.start }}",
        "end": "{{ params.end }}",
    }
    with new_dag("train", "Fit, register and promote.") as train:
        fit = operators.DataFlowFitOperator(task_id="fit", **task_args)
        fit >> operators.DataFlowSaveStateOperator(
            task_id="save_state", system=system, outlets=[model_asset(name)]
        )
    with new_dag("predict", "Publish the bars that are due.", replay=False) as predict:
        operators.DataFlowPredictOperator(
            task_id="predict",
            replay="{{ params.replay }}",
            inlets=[model_asset(name)],
            outlets=[predictions_asset(name)],
            **task_args,
        )
    with new_dag(
        "reconcile", "Compare production with research, and mail the report."
    ) as reconcile:
        operators.DataFlowReconcileOperator(task_id="reconcile", **task_args)
    with new_dag("backtest", "Run the system's backtest, into MLflow.") as backtest:
        operators.DataFlowBacktestOperator(task_id="backtest", **task_args)
    return [train, predict, reconcile, backtest]


class _Broken(BaseOperator):
    """A task that always fails, with the reason why a system's file cannot be read."""

    def __init__(self, *, reason: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.reason = reason

    def execute(self, context: Any) -> NoReturn:
        raise AirflowFailException(self.reason)


def _create_broken_dag(path: Path, error: DataFlowError) -> DAG:
    """Return the DAG that stands in for a system whose file cannot be read.

    It fails every hour, so that whatever watches Airflow's failures sees it.
    """
    folder = re.sub(r"[^\w-]", "_", path.parent.name)[:100]
    dag_id = f"{folder}-{hashlib.sha256(os.fsencode(path)).hexdigest()[:6]}.broken"
    options: dict[str, Any] = {"tags": ["dataflow", "broken"], "is_paused_upon_creation": False}
    with DAG(dag_id, description=str(error)[:2000], schedule="@hourly", **options) as dag:
        _Broken(task_id="read_system", reason=str(error))
    return dag
