"""The address of the DataFlow page on Airflow's API server."""

from __future__ import annotations

from airflow.configuration import conf

PREFIX = "/dataflow"


def page_url(path: str = "") -> str:
    """Return the URL of a path on the page. It has no host if Airflow's `base_url` is unset."""
    base_url = conf.get("api", "base_url", fallback="").rstrip("/")
    return f"{base_url}{PREFIX}/{path}"
