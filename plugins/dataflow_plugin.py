"""The DataFlow page in Airflow's UI. Copy this file into Airflow's plugins folder."""

from airflow.plugins_manager import AirflowPlugin

from dataflow_airflow.page import fastapi_app, nav_view


class DataFlowPlugin(AirflowPlugin):
    """The plugin that serves the page, and links it from Airflow's navigation bar."""

    name = "dataflow"
    fastapi_apps = [fastapi_app()]  # noqa: RUF012
    external_views = [nav_view()]  # noqa: RUF012
