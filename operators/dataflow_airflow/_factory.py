"""From `system.yaml` to its DAGs. It reads the YAML alone, and reaches no service."""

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
    """It is updated when the system with this name gets a new champion."""
    return Asset(name=f"{name}.model", uri=f"dataflow://systems/{name}/model")


def predictions_asset(name: str) -> Asset:
    """It is updated when the system with this name has published."""
    return Asset(name=f"{name}.predictions", uri=f"dataflow://systems/{name}/predictions")


def create_dags(*systems: str | os.PathLike[str], **dag_args: Any) -> list[DAG]:
    """The DAGs `NAME.train`, `NAME.predict`, `NAME.reconcile` and `NAME.backtest` of each system.

    A system is its YAML file, its folder or a pattern, from the calling file's folder. One that
    cannot be read gets a DAG `FOLDER.broken` that says why. `dag_args` go to every `DAG`.
    """
    frame = inspect.currentframe()
    callers_globals = frame.f_back.f_globals if frame and frame.f_back else {}
    here = Path(callers_globals.get("__file__", "./-")).parent
    dags: list[DAG] = []
    seen: dict[str, Path] = {}
    for path in dict.fromkeys(_files(systems, here)):
        try:
            stated = spec.validate(spec.read_content(path), str(path))
            if seen.setdefault(stated.name, path) != path:
                raise DataFlowError(f"{path} has the name of {seen[stated.name]}. Change one.")
            dags += _dags_of(path, stated, dag_args)
        except DataFlowError as error:
            dags.append(_broken(path, error))
    return dags


def _files(systems: tuple[str | os.PathLike[str], ...], here: Path) -> Iterator[Path]:
    for system in systems:
        path = here / Path(system).expanduser()
        is_pattern = "*" in os.fspath(system) and not path.exists()
        found = sorted(glob.glob(str(path), recursive=True)) if is_pattern else [str(path)]
        yield from map(spec.system_file, found)


def _dags_of(path: Path, stated: spec.Spec, dag_args: dict[str, Any]) -> list[DAG]:
    name, schedules = stated.name, stated.production.schedules
    timetables = {
        job: CronTriggerTimetable(line, timezone=schedules.tz)
        for job in ("train", "predict", "reconcile")
        if (line := getattr(schedules, job))
    }

    def dag(job: str, what: str, **params: Any) -> DAG:
        edges = {"start": "The first bar.", "end": "The first bar to leave out."}
        params |= {
            key: Param(None, type=["null", "string"], description=d) for key, d in edges.items()
        }
        own: dict[str, Any] = {
            "description": f"{what} {stated.description}"[:2000].strip(),
            "schedule": timetables.get(job),
            "catchup": False,
            "max_active_runs": 1,
            "params": params,
        }
        merged = {
            "tags": ["dataflow", name, *dag_args.get("tags", ())],
            "default_args": _RETRIES | dag_args.get("default_args", {}),
        }
        return DAG(f"{name}.{job}", **(own | dag_args | merged))

    # A path is no template, even if it holds braces.
    system = re.sub(r"\{", "{{ '{' }}", str(path))
    task: dict[str, Any] = {
        "system": system,
        "start": "{{ params.start }}",
        "end": "{{ params.end }}",
    }
    with dag("train", "Fit, register and promote.") as train:
        fit = operators.DataFlowFitOperator(task_id="fit", **task)
        fit >> operators.DataFlowSaveStateOperator(
            task_id="save_state", system=system, outlets=[model_asset(name)]
        )
    with dag("predict", "Publish the bars that are due.", replay=False) as predict:
        operators.DataFlowPredictOperator(
            task_id="predict",
            replay="{{ params.replay }}",
            inlets=[model_asset(name)],
            outlets=[predictions_asset(name)],
            **task,
        )
    with dag("reconcile", "Compare production with research, and mail the report.") as reconcile:
        operators.DataFlowReconcileOperator(task_id="reconcile", **task)
    with dag("backtest", "Run the system's backtest, into MLflow.") as backtest:
        operators.DataFlowBacktestOperator(task_id="backtest", **task)
    return [train, predict, reconcile, backtest]


class _Broken(BaseOperator):
    def __init__(self, *, reason: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.reason = reason

    def execute(self, context: Any) -> NoReturn:
        raise AirflowFailException(self.reason)


def _broken(path: Path, error: DataFlowError) -> DAG:
    """It fails every hour, so that whatever watches Airflow's failures sees it."""
    folder = re.sub(r"[^\w-]", "_", path.parent.name)[:100]
    id = f"{folder}-{hashlib.sha256(os.fsencode(path)).hexdigest()[:6]}.broken"
    options: dict[str, Any] = {"tags": ["dataflow", "broken"], "is_paused_upon_creation": False}
    with DAG(id, description=str(error)[:2000], schedule="@hourly", **options) as dag:
        _Broken(task_id="read_system", reason=str(error))
    return dag
