"""The demo's Airflow DAGs, written with the operators alone. `dataflow demo` runs them."""

import datetime as dt
import os

from airflow.sdk import DAG

from dataflow_airflow import (
    DataFlowFitOperator,
    DataFlowPredictOperator,
    DataFlowReconcileOperator,
    DataFlowSaveStateOperator,
)

START = dt.datetime(2013, 1, 1, tzinfo=dt.UTC)

if system := os.environ.get("DATAFLOW_DEMO"):
    with DAG("airport-temperature.train", schedule="@weekly", start_date=START):
        fit = DataFlowFitOperator(task_id="fit", system=system)
        fit >> DataFlowSaveStateOperator(task_id="save_state", system=system)

    with DAG("airport-temperature.predict", schedule="0 */4 * * *", start_date=START):
        DataFlowPredictOperator(task_id="predict", system=system, replay=True)

    with DAG("airport-temperature.reconcile", schedule="@daily", start_date=START):
        DataFlowReconcileOperator(task_id="reconcile", system=system)
