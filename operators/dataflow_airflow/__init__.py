"""DataFlow's jobs as Airflow operators. Importing this loads no pandas, MLflow or pipeline."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dataflow_airflow.operators import (
        DataFlowFitOperator,
        DataFlowPredictOperator,
        DataFlowReconcileOperator,
        DataFlowSaveStateOperator,
    )

__all__ = [
    "DataFlowFitOperator",
    "DataFlowPredictOperator",
    "DataFlowReconcileOperator",
    "DataFlowSaveStateOperator",
]

# Names load on first use: Airflow imports this package while it is itself being imported.
_HOMES = dict.fromkeys(__all__, "operators")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
