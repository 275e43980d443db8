"""The entry point through which Airflow discovers this provider."""

from __future__ import annotations

from typing import Any


def get_provider_info() -> dict[str, Any]:
    """Return the provider's name, its connection type and the class paths of its task links."""
    return {
        "package-name": "dataflow-mlops",
        "name": "DataFlow",
        "description": "Time-series models that give the same numbers in research and production.",
        "connection-types": [
            {"connection-type": "dataflow", "hook-class-name": "dataflow_airflow.hook.DataFlowHook"}
        ],
        "extra-links": [
            f"dataflow_airflow._links.{name}Link" for name in ("Run", "Model", "Report")
        ],
    }
