"""The links that Airflow's UI shows on a task's page.

Airflow asks for each when the task ends, and keeps it as an XCom.
"""

from __future__ import annotations

from typing import Any

from airflow.sdk import BaseOperatorLink


class _Link(BaseOperatorLink):
    """A link whose URL the operator has put in its `links`, under the link's name."""

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        return str(operator.links.get(self.name) or "")


class RunLink(_Link):
    """The link to the task's run in MLflow."""

    name = "MLflow run"


class ModelLink(_Link):
    """The link to the model version that the task registered or used, in MLflow."""

    name = "Model version"


class ReportLink(_Link):
    """The link to a reconciliation report on the DataFlow page."""

    name = "Report"
