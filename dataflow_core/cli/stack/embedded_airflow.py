"""A private Airflow that keeps its files under `DATAFLOW_HOME` and runs in child processes."""

from __future__ import annotations

import datetime as dt
import importlib.util
import json
import os
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from dataflow_core.errors import DataFlowError
from dataflow_core.production.settings import Settings
from dataflow_core.production.workspace import Workspace


def find_shipped_folder(name: str) -> Path:
    """Return the folder `dags` or `plugins` that comes with DataFlow.

    It is inside the package in a wheel, and at the top of a checkout.
    """
    spec = importlib.util.find_spec("dataflow_airflow")
    if importlib.util.find_spec("airflow") is None or spec is None or spec.origin is None:
        raise DataFlowError("This needs Airflow. Install DataFlow with the extra [demo].")
    package = Path(spec.origin).parent
    in_wheel = package / f"example_{name}"
    return in_wheel if in_wheel.is_dir() else package.parents[1] / name


def airflow_environment(settings: Settings, folder: str = "airflow") -> dict[str, str]:
    """Return the environment variables for an Airflow whose home is the workspace's `folder`.

    The user's own Airflow settings are left out, since they may point at a database that matters.
    """
    workspace = Workspace(settings)
    workspace.confine_libraries()
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith("AIRFLOW")
    }
    return inherited | {
        "DATAFLOW_HOME": str(settings.home),
        "AIRFLOW_HOME": str(workspace.folder(folder)),
        "AIRFLOW__CORE__DAGS_FOLDER": str(find_shipped_folder("dags")),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW__CORE__HOSTNAME_CALLABLE": "socket.gethostname",
        "AIRFLOW__LOGGING__COLORED_CONSOLE_LOG": "false",
        "TMPDIR": str(workspace.folder("tmp")),
        "XDG_CACHE_HOME": str(workspace.folder("cache")),
    }


class DagRunner:
    """A child process that runs whole DAGs, one at a time, without a scheduler.

    The child is `dataflow_airflow._runner`. Requests and replies are lines of JSON.
    """

    def __init__(self, settings: Settings, environment: Mapping[str, str]) -> None:
        environment = airflow_environment(settings) | dict(environment)
        self.log = Workspace(settings).folder("airflow") / "runner.log"
        with self.log.open("w") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "dataflow_airflow._runner"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                env=environment,
                cwd=settings.home,
                text=True,
            )

    def __enter__(self) -> Self:
        """Wait until the child says that it is ready."""
        self._read_reply()
        return self

    def __exit__(self, error_type: type[BaseException] | None, *_: object) -> None:
        if error_type is not None:
            self._process.kill()
        self._process.communicate()

    def run(self, dag: str, logical_date: dt.datetime) -> dict[str, Any]:
        """Run a DAG to its end, and return what each task returned, by task id."""
        request = {"dag": dag, "logical_date": logical_date.isoformat()}
        print(json.dumps(request), file=self._process.stdin, flush=True)
        reply = self._read_reply()
        if reply["state"] != "success":
            raise DataFlowError(f"The DAG {dag} failed: {reply['error']} See {self.log}.")
        return dict(reply["returned"])

    def _read_reply(self) -> dict[str, Any]:
        assert self._process.stdout is not None
        line = self._process.stdout.readline()
        if not line:
            raise DataFlowError(f"Airflow stopped. See {self.log}.")
        return dict(json.loads(line))
