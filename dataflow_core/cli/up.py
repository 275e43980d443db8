"""The work of `dataflow up`: start Airflow and MLflow locally, and schedule systems on them."""

from __future__ import annotations

import json
import os
import secrets
import signal
import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dataflow_core.cli.demo import shifted_system
from dataflow_core.cli.output import print_text
from dataflow_core.cli.stack.airflow_api import AirflowApi
from dataflow_core.cli.stack.dag_runs import run_dag, unpause_dag
from dataflow_core.cli.stack.embedded_airflow import airflow_environment, find_shipped_folder
from dataflow_core.cli.stack.processes import Processes, is_listening
from dataflow_core.cli.stack.provisioning import write_password_file
from dataflow_core.errors import DataFlowError
from dataflow_core.production.job import Job
from dataflow_core.production.ledger.database import Database
from dataflow_core.production.ledger.provisioning import ensure_sibling_database
from dataflow_core.production.registry.client import Registry
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace

_AIRFLOW = [sys.executable, "-m", "airflow"]


def run_up(systems: Sequence[Path], port: int, mlflow_port: int, postgres: str | None) -> None:
    """Start the servers, unpause each system's DAGs, and wait until a signal stops everything.

    Without `systems` it runs the demo. With `postgres`, a URL, the ledger is kept in that database,
    and Airflow's and MLflow's tables in databases beside it.
    """
    settings = Settings.from_environment()
    _require_free_port(port, "--port")
    if not _has_mlflow_server(settings):
        _require_free_port(mlflow_port, "--mlflow-port")
    if postgres:
        if not postgres.startswith("postgres"):
            raise DataFlowError("--postgres must look like postgresql://user@host/database.")
        mlflow_uri = settings.mlflow_uri or ensure_sibling_database(postgres, "mlflow")
        settings = replace(settings, ledger_url=postgres, mlflow_uri=mlflow_uri)
    if not _has_mlflow_server(settings):
        settings = replace(settings, mlflow_ui=f"http://127.0.0.1:{mlflow_port}")
    paths = systems or [shifted_system.write_system(settings)]
    jobs = [Job.open("up", path, settings) for path in paths]
    _require_distinct_names(jobs)
    environment, password = _prepare_environment(settings, jobs, port)
    for signal_number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(signal_number, signal.default_int_handler)
    with Processes(Workspace(settings).folder("up/logs")) as processes:
        try:
            print_text("Starting Airflow and MLflow, which takes about half a minute")
            _start_servers(processes, settings, environment, mlflow_port)
            api = AirflowApi(f"http://127.0.0.1:{port}", "admin", password)
            processes.wait_for("Airflow", lambda: api.try_call("GET", "dags"))
            _print_addresses(settings, api)
            if systems:
                _start_systems(processes, api, jobs)
            else:
                shifted_system.start_system(processes, api, jobs[0])
            print_text("Running on the schedule. Ctrl-C stops everything.")
            # This never returns: it raises when a server stops, or on a signal.
            processes.wait_for("the end", lambda: False, float("inf"))
        except KeyboardInterrupt:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            print_text("\nStopping")


def _require_free_port(port: int, option: str) -> None:
    if is_listening(port):
        raise DataFlowError(f"Port {port} is in use. Choose another with {option}.")


def _require_distinct_names(jobs: Sequence[Job]) -> None:
    """Raise if two system files have the same `name`, since their DAGs would have the same ids."""
    paths = {job.name: job.path for job in jobs}
    for job in jobs:
        if paths[job.name] != job.path:
            raise DataFlowError(f"{job.path} has the name of {paths[job.name]}. Change one.")


def _has_mlflow_server(settings: Settings) -> bool:
    """Return whether the settings name an MLflow server, so that none has to be started."""
    return settings.mlflow.startswith("http")


def _prepare_environment(
    settings: Settings, jobs: Sequence[Job], port: int
) -> tuple[dict[str, str], str]:
    """Return the servers' environment variables, and the password of Airflow's user admin."""
    workspace = Workspace(settings)
    environment, folder = airflow_environment(settings, "up"), workspace.folder("up")
    folder.chmod(0o700)
    password_file = folder / "passwords.json"
    if not password_file.exists():
        write_password_file(password_file, {"admin": secrets.token_urlsafe(12)})
    environment |= {
        "DATAFLOW_SYSTEMS": os.pathsep.join(str(job.path) for job in jobs),
        "DATAFLOW_LEDGER_URL": settings.ledger,
        "DATAFLOW_MLFLOW_URI": settings.mlflow,
        "DATAFLOW_MLFLOW_UI": settings.mlflow_ui or "",
        "DATAFLOW_ARTIFACTS": (settings.artifacts and workspace.store.uri) or "",
        "AIRFLOW__API__HOST": "127.0.0.1",
        "AIRFLOW__API__PORT": str(port),
        "AIRFLOW__API__BASE_URL": f"http://127.0.0.1:{port}",
        "AIRFLOW__API_AUTH__JWT_SECRET": secrets.token_hex(32),
        "AIRFLOW__CORE__PARALLELISM": "2",
        "AIRFLOW__CORE__PLUGINS_FOLDER": str(find_shipped_folder("plugins")),
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(password_file),
        "no_proxy": ",".join(filter(None, ["127.0.0.1", environment.get("no_proxy")])),
    }
    if Database.open(settings).is_postgres:
        url = ensure_sibling_database(settings.ledger, "airflow")
        environment["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN"] = url
    return environment, json.loads(password_file.read_text())["admin"]


def _start_servers(
    processes: Processes, settings: Settings, environment: dict[str, str], mlflow_port: int
) -> None:
    """Create or upgrade MLflow's and Airflow's tables, and start their servers."""
    # This makes MLflow's tables, before two processes can try at once.
    with Registry(settings, "").client() as client:
        client.search_experiments(max_results=1)
    if not _has_mlflow_server(settings):
        server = [sys.executable, "-m", "mlflow", "server", "--host", "127.0.0.1", "--workers", "1"]
        variables = {
            "MLFLOW_BACKEND_STORE_URI": settings.mlflow,
            "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        }
        processes.start("mlflow", [*server, "--port", str(mlflow_port)], environment | variables)
    processes.run("migrate", [*_AIRFLOW, "db", "migrate"], environment)
    for component in (["api-server"], ["dag-processor"], ["scheduler", "--skip-serve-logs"]):
        processes.start(component[0], [*_AIRFLOW, *component], environment)


def _print_addresses(settings: Settings, api: AirflowApi) -> None:
    """Print where the servers are, how to log in, and how another shell finds the stores."""
    workspace = Workspace(settings)
    print_text(f"\nAirflow   {api.address}   user {api.user}, password {api.password}")
    print_text(f"DataFlow  {api.address}/plugin/dataflow")
    print_text(f"MLflow    {workspace.redact(settings.mlflow_ui or settings.mlflow)}\n")
    if settings.ledger != Settings.from_environment().ledger:
        print_text("To use the same stores from another shell, set these, with the password:")
        print_text(f"  DATAFLOW_LEDGER_URL={workspace.redact(settings.ledger)}")
        print_text(f"  DATAFLOW_MLFLOW_URI={workspace.redact(settings.mlflow)}\n")


def _start_systems(processes: Processes, api: AirflowApi, jobs: Sequence[Job]) -> None:
    """Unpause each system's DAGs, training first if the system has no champion."""
    for job in jobs:
        for kind in ("train", "backtest", "predict", "reconcile"):
            dag = f"{job.name}.{kind}"
            unpause_dag(processes, api, dag)
            if kind == "train" and job.registry.champion() is None:
                print_text(f"Training {job.name}, which has no champion yet")
                run_dag(processes, api, dag)
