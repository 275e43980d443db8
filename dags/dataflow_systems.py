"""Airflow DAGs for each system in DATAFLOW_SYSTEMS: paths or patterns, separated as in PATH."""

import os

from dataflow_airflow import create_dags

create_dags(*filter(None, os.environ.get("DATAFLOW_SYSTEMS", "").split(os.pathsep)))
