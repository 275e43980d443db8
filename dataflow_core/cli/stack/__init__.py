"""Airflow and MLflow as processes of this machine: `dataflow up`, and the containers' setup."""
