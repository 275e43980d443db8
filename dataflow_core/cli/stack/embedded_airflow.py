"""An Airflow of our own under `DATAFLOW_HOME`, in processes apart from this one."""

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


def shipped_folder(name: str) -> Path:
    """`dags` or `plugins`: inside the package in a wheel, and beside it in a checkout."""
    found = importlib.util.find_spec("dataflow_airflow")
    if importlib.util.find_spec("airflow") is None or found is None or found.origin is None:
        raise DataFlowError("This needs Airflow. Install DataFlow with the extra [demo].")
    package = Path(found.origin).parent
    packed = package / f"example_{name}"
    return packed if packed.is_dir() else package.parents[1] / name


def airflow_environment(settings: Settings, folder: str = "airflow") -> dict[str, str]:
    """Without the user's own Airflow settings, which may point at a database that matters."""
    workspace = Workspace(settings)
    workspace.confine_libraries()
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith("AIRFLOW")
    }
    return inherited | {
        "DATAFLOW_HOME": str(settings.home),
        "AIRFLOW_HOME": str(workspace.folder(folder)),
        "AIRFLOW__CORE__DAGS_FOLDER": str(shipped_folder("dags")),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "AIRFLOW__CORE__HOSTNAME_CALLABLE": "socket.gethostname",
        "AIRFLOW__LOGGING__COLORED_CONSOLE_LOG": "false",
        "TMPDIR": str(workspace.folder("tmp")),
        "XDG_CACHE_HOME": str(workspace.folder("cache")),
    }


class DagRunner:
    """Runs whole DAGs, one at a time, in one Airflow process without a scheduler."""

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
        self._answer()
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not None:
            self._process.kill()
        self._process.communicate()

    def run(self, dag: str, logical_date: dt.datetime) -> dict[str, Any]:
        """What each task returned."""
        order = {"dag": dag, "logical_date": logical_date.isoformat()}
        print(json.dumps(order), file=self._process.stdin, flush=True)
        answer = self._answer()
        if answer["state"] != "success":
            raise DataFlowError(f"The DAG {dag} failed: {answer['error']} See {self.log}.")
        return dict(answer["returned"])

    def _answer(self) -> dict[str, Any]:
        assert self._process.stdout is not None
        line = self._process.stdout.readline()
        if not line:
            raise DataFlowError(f"Airflow stopped. See {self.log}.")
        return dict(json.loads(line))
