"""The commands for a first try."""

from __future__ import annotations


def demo() -> None:
    """Run the whole product on real weather data.

    Through Airflow, it fits a temperature forecast, predicts two days hour by hour, and
    reconciles each. Everything is written under DATAFLOW_HOME, by default ~/.dataflow.

    Example: dataflow demo
    """
    from dataflow_core.cli.demo.story import run_demo

    run_demo()
