"""The demo's Airflow DAGs: weekly training, hourly prediction and daily reconciliation."""

import datetime as dt

from airflow.sdk import DAG

from dataflow_airflow import (
    DataFlowFitOperator,
    DataFlowPredictOperator,
    DataFlowReconcileOperator,
    DataFlowSaveStateOperator,
)
from dataflow_core.production import Settings

SYSTEM = Settings.from_environment().home / "demo" / "system.yaml"
START = dt.datetime(2013, 1, 1, tzinfo=dt.UTC)

with DAG("airport-temperature.train", schedule="@weekly", start_date=START):
    fit = DataFlowFitOperator(task_id="fit", system=SYSTEM)
    fit >> DataFlowSaveStateOperator(task_id="save_state", system=SYSTEM)

with DAG(
    "airport-temperature.predict", schedule="@hourly", start_date=START, params={"replay": False}
):
    DataFlowPredictOperator(task_id="predict", system=SYSTEM, replay="{{ params.replay }}")

with DAG("airport-temperature.reconcile", schedule="@daily", start_date=START):
    DataFlowReconcileOperator(task_id="reconcile", system=SYSTEM)
