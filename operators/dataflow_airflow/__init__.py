"""DataFlow's jobs as Airflow operators. Importing this loads no pandas, MLflow or pipeline."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dataflow_airflow._factory import create_dags, model_asset, predictions_asset
    from dataflow_airflow.hook import DataFlowHook
    from dataflow_airflow.operators import (
        DataFlowBacktestOperator,
        DataFlowFitOperator,
        DataFlowPredictOperator,
        DataFlowReconcileOperator,
        DataFlowSaveStateOperator,
    )
    from dataflow_airflow.sensor import DataFlowFreshDataSensor

__all__ = [
    "DataFlowBacktestOperator",
    "DataFlowFitOperator",
    "DataFlowFreshDataSensor",
    "DataFlowHook",
    "DataFlowPredictOperator",
    "DataFlowReconcileOperator",
    "DataFlowSaveStateOperator",
    "create_dags",
    "model_asset",
    "predictions_asset",
]

# Names load on first use: Airflow imports this package while it is itself being imported.
_HOMES = {name: "operators" if name.endswith("Operator") else "_factory" for name in __all__}
_HOMES |= {"DataFlowFreshDataSensor": "sensor", "DataFlowHook": "hook"}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
