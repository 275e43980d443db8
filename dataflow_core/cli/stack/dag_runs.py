"""The functions that unpause and run DAGs on an Airflow that may still be starting."""

from __future__ import annotations

import uuid
from typing import Any

from dataflow_core.cli.output import print_text
from dataflow_core.cli.stack.airflow_api import AirflowApi
from dataflow_core.cli.stack.processes import Processes


def unpause_dag(processes: Processes, api: AirflowApi, dag: str) -> None:
    """Unpause a DAG, waiting until Airflow has parsed it."""
    processes.wait_for(dag, lambda: api.unpause(dag))


def run_dag(processes: Processes, api: AirflowApi, dag: str, **conf: Any) -> bool:
    """Trigger a DAG with the parameters `conf`, wait for it, and return whether it succeeded."""
    run = f"up-{uuid.uuid4().hex[:8]}"
    processes.wait_for(dag, lambda: api.trigger(dag, run, **conf))
    processes.wait_for(dag, lambda: api.run_state(dag, run) in ("success", "failed"), float("inf"))
    failed = api.run_state(dag, run) == "failed"
    if failed:
        print_text(f"{dag} failed. Its log is in Airflow, under the run {run}.")
    return not failed
