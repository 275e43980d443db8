"""The routes of the DataFlow page, all of which need an Airflow login.

They read the ledger, MLflow and the artifact store, and never run a system's code.
"""

from __future__ import annotations

from typing import Any
from urllib.parse import urlsplit

import jinja2
from airflow.api_fastapi.core_api.security import requires_authenticated
from fastapi import Depends, FastAPI, Request, Response

from dataflow_airflow.hook import DataFlowHook
from dataflow_airflow.page.urls import page_url
from dataflow_core.errors import DataFlowError, is_retryable
from dataflow_core.production.monitoring.overview import Overview
from dataflow_core.redaction import redact

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; "
    "img-src 'self' data:; frame-src 'self'; frame-ancestors 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "private, no-store",
}
_MEDIA_TYPES = {
    "report.html": "text/html",
    "report.json": "application/json",
    "differences.csv": "text/csv",
}
_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
)

app = FastAPI(dependencies=[Depends(requires_authenticated())], openapi_url=None)


def _render(name: str, status: int = 200, **content: Any) -> Response:
    text = _templates.get_template(name).render(root=urlsplit(page_url()).path, **content)
    return Response(text, status, _HEADERS, "text/html")


def _open_overview() -> Overview:
    return Overview(DataFlowHook().get_conn())


@app.exception_handler(DataFlowError)
def show_error(request: Request, error: DataFlowError) -> Response:
    """Show an error as a page: 503 if a retry could help, and otherwise 404."""
    return _render("trouble.html", 503 if is_retryable(error) else 404, reason=redact(str(error)))


@app.get("/")
def show_systems() -> Response:
    """Show every system, with its champion, last bar and recent verdicts."""
    overview = _open_overview()
    return _render("systems.html", systems=[overview.summary(name) for name in overview.systems()])


@app.get("/systems/{name}")
def show_system(name: str) -> Response:
    """Show one system's calendar of verdicts, its recent runs and its champion's graph."""
    details = _open_overview().details(name)
    return _render("system.html", system=details.summary, details=details)


@app.get("/reports/{id}")
def show_report(id: int) -> Response:
    """Show a reconciliation report in a frame, with links to its files."""
    return _render("report.html", report=_open_overview().reconciliation(id))


@app.get("/reports/{id}/{file}")
def serve_report_file(id: int, file: str) -> Response:
    """Serve one of a report's stored files, which must be named in `_MEDIA_TYPES`."""
    if file not in _MEDIA_TYPES:
        raise DataFlowError("A report has no such file.")
    return Response(_open_overview().report_file(id, file), 200, _HEADERS, _MEDIA_TYPES[file])
