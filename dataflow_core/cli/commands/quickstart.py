"""The commands that get a new user started: `demo`, `up` and `doctor`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from dataflow_core.cli.options import Json
from dataflow_core.cli.output import print_result, stdout_to_stderr


def demo() -> None:
    """Run the whole product on real weather data.

    Through Airflow, it fits a temperature forecast with a band, predicts two days, and
    reconciles each. Everything is written under DATAFLOW_HOME, by default ~/.dataflow.

    Example: dataflow demo
    """
    from dataflow_core.cli.demo.walkthrough import run_demo

    run_demo()


def up(
    systems: Annotated[
        list[Path] | None, typer.Argument(metavar="[SYSTEM.yaml]...", help="By default the demo.")
    ] = None,
    port: Annotated[int, typer.Option(min=1, max=65535, help="Airflow's port.")] = 8080,
    mlflow_port: Annotated[int, typer.Option(min=1, max=65535, help="MLflow's port.")] = 5000,
    postgres: Annotated[
        str | None, typer.Option(metavar="URL", help="Keep the ledger, MLflow and Airflow there.")
    ] = None,
) -> None:
    """Start Airflow and MLflow on this machine, and run systems on their schedules.

    It needs no Docker, listens on 127.0.0.1 only, and stops everything on Ctrl-C.

    Example: dataflow up system.yaml
    """
    from dataflow_core.cli.up import run_up

    run_up(systems or [], port, mlflow_port, postgres)


def doctor(
    system: Annotated[
        Path | None, typer.Argument(metavar="[SYSTEM.yaml]", help="A system to test as well.")
    ] = None,
    json: Json = False,
) -> None:
    """Test each configured service, and say what to mend.

    It exits with 1 if something is wrong.

    Example: dataflow doctor system.yaml
    """
    from dataflow_core.production.admin.doctor import run_checks
    from dataflow_core.production.settings import Settings

    with stdout_to_stderr():
        checks = run_checks(Settings.from_environment(), system)
    lines = [f"{'ok' if check.ok else 'FAILED':8}{check.what:11}{check.detail}" for check in checks]
    print_result(json, [vars(check) for check in checks], "\n".join(lines))
    raise typer.Exit(0 if all(check.ok for check in checks) else 1)
