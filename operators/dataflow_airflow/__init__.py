"""DataFlow's Airflow provider: its jobs as operators, and a page in Airflow's UI.

Start with `_factory.py`, whose `create_dags` makes a system's DAGs, and then `operators.py`, where
each operator calls one job of `dataflow_core.production`. `_intervals.py` works out which bars a
run covers, `hook.py` turns a connection into settings, `sensor.py` waits for data, and `page/` is
the page.

Airflow parses DAG files often, so importing this loads no pandas, MLflow or pipeline. Airflow also
stores class paths in its database, so the modules and classes here must keep their names.
"""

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
_MODULE_BY_NAME = {
    name: "operators" if name.endswith("Operator") else "_factory" for name in __all__
}
_MODULE_BY_NAME |= {"DataFlowFreshDataSensor": "sensor", "DataFlowHook": "hook"}


def __getattr__(name: str) -> Any:
    if name in _MODULE_BY_NAME:
        return getattr(importlib.import_module(f"{__name__}.{_MODULE_BY_NAME[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
