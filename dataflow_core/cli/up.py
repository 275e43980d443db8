"""`dataflow up`."""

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
from dataflow_core.cli.output import say
from dataflow_core.cli.stack.airflow_api import AirflowApi
from dataflow_core.cli.stack.embedded_airflow import airflow_environment, shipped_folder
from dataflow_core.cli.stack.processes import Processes, is_listening
from dataflow_core.cli.stack.provisioning import write_private
from dataflow_core.errors import DataFlowError
from dataflow_core.production.job import Job
from dataflow_core.production.ledger.database import Database
from dataflow_core.production.ledger.provisioning import sibling_database
from dataflow_core.production.registry.client import Registry
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace

_AIRFLOW = [sys.executable, "-m", "airflow"]


def run_up(systems: Sequence[Path], port: int, mlflow_port: int, postgres: str | None) -> None:
    settings = Settings.from_environment()
    ports = {"--port": port} | ({} if _is_served(settings) else {"--mlflow-port": mlflow_port})
    for option, number in ports.items():
        if is_listening(number):
            raise DataFlowError(f"Port {number} is in use. Choose another with {option}.")
    if postgres:
        if not postgres.startswith("postgres"):
            raise DataFlowError("--postgres must look like postgresql://user@host/database.")
        store = settings.mlflow_uri or sibling_database(postgres, "mlflow")
        settings = replace(settings, ledger_url=postgres, mlflow_uri=store)
    if not _is_served(settings):
        settings = replace(settings, mlflow_ui=f"http://127.0.0.1:{mlflow_port}")
    jobs = [Job.open("up", system, settings) for system in systems or [shifted_system.write(settings)]]
    files = {job.name: job.path for job in jobs}
    for job in (job for job in jobs if files[job.name] != job.path):
        raise DataFlowError(f"{job.path} has the name of {files[job.name]}. Change one.")
    environment, password = _environment(settings, jobs, port)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with Processes(Workspace(settings).folder("up/logs")) as processes:
        try:
            say("Starting Airflow and MLflow, which takes about half a minute")
            _start(processes, settings, environment, mlflow_port)
            api = AirflowApi(f"http://127.0.0.1:{port}", "admin", password)
            processes.wait_for("Airflow", lambda: api.attempt("GET", "dags"))
            _announce(settings, api)
            if systems:
                _run_systems(processes, api, jobs)
            else:
                shifted_system.run(processes, api, jobs[0])
            say("Running on the schedule. Ctrl-C stops everything.")
            processes.wait_for("the end", lambda: False, float("inf"))
        except KeyboardInterrupt:
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            say("\nStopping")


def _is_served(settings: Settings) -> bool:
    return settings.mlflow.startswith("http")


def _environment(settings: Settings, jobs: Sequence[Job], port: int) -> tuple[dict[str, str], str]:
    workspace = Workspace(settings)
    environment, folder = airflow_environment(settings, "up"), workspace.folder("up")
    folder.chmod(0o700)
    if not (passwords := folder / "passwords.json").exists():
        write_private(passwords, {"admin": secrets.token_urlsafe(12)})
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
        "AIRFLOW__CORE__PLUGINS_FOLDER": str(shipped_folder("plugins")),
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(passwords),
        "no_proxy": ",".join(filter(None, ["127.0.0.1", environment.get("no_proxy")])),
    }
    if Database.open(settings).is_postgres:
        url = sibling_database(settings.ledger, "airflow")
        environment["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN"] = url
    return environment, json.loads(passwords.read_text())["admin"]


def _start(
    processes: Processes, settings: Settings, environment: dict[str, str], mlflow_port: int
) -> None:
    # This makes MLflow's tables, before two processes can try at once.
    with Registry(settings, "").client() as client:
        client.search_experiments(max_results=1)
    if not _is_served(settings):
        server = [sys.executable, "-m", "mlflow", "server", "--host", "127.0.0.1", "--workers", "1"]
        store = {"MLFLOW_BACKEND_STORE_URI": settings.mlflow}
        store["MLFLOW_SERVER_ENABLE_JOB_EXECUTION"] = "false"
        processes.start("mlflow", [*server, "--port", str(mlflow_port)], environment | store)
    processes.run("migrate", [*_AIRFLOW, "db", "migrate"], environment)
    for part in (["api-server"], ["dag-processor"], ["scheduler", "--skip-serve-logs"]):
        processes.start(part[0], [*_AIRFLOW, *part], environment)


def _announce(settings: Settings, api: AirflowApi) -> None:
    workspace = Workspace(settings)
    say(f"\nAirflow   {api.address}   user {api.user}, password {api.password}")
    say(f"DataFlow  {api.address}/plugin/dataflow")
    say(f"MLflow    {workspace.redact(settings.mlflow_ui or settings.mlflow)}\n")
    if settings.ledger != Settings.from_environment().ledger:
        say("To use the same stores from another shell, set these, with the password:")
        say(f"  DATAFLOW_LEDGER_URL={workspace.redact(settings.ledger)}")
        say(f"  DATAFLOW_MLFLOW_URI={workspace.redact(settings.mlflow)}\n")


def _run_systems(processes: Processes, api: AirflowApi, jobs: Sequence[Job]) -> None:
    for job in jobs:
        for kind in ("train", "backtest", "predict", "reconcile"):
            dag = f"{job.name}.{kind}"
            processes.wait_for(dag, lambda: api.unpause(dag))  # noqa: B023
            if kind == "train" and job.registry.champion() is None:
                say(f"Training {job.name}, which has no champion yet")
                shifted_system.run_dag(processes, api, dag)
