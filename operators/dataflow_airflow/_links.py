"""A task's links. Airflow asks for each when the task ends, and keeps it as an XCom."""

from __future__ import annotations

from typing import Any

from airflow.sdk import BaseOperatorLink


class _Link(BaseOperatorLink):
    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        return str(operator.links.get(self.name) or "")


class RunLink(_Link):
    name = "MLflow run"


class ModelLink(_Link):
    name = "Model version"


class ReportLink(_Link):
    name = "Report"
