"""The parts that run Airflow and MLflow as local processes, for `dataflow up` and the demo.

Start with `processes.py`, which starts and stops servers, and `embedded_airflow.py`, which
configures a private Airflow. `airflow_api.py` and `dag_runs.py` drive a running Airflow.
`provisioning.py` prepares the databases, the bucket and the password for Docker Compose.
"""
