"""The page's routes. They read the ledger, MLflow and the store, and never run a system's code."""

from __future__ import annotations

from typing import Any
from urllib.parse import urlsplit

import jinja2
from airflow.api_fastapi.core_api.security import requires_authenticated
from fastapi import Depends, FastAPI, Request, Response

from dataflow_airflow.hook import DataFlowHook
from dataflow_airflow.page import page_url
from dataflow_core.errors import DataFlowError, is_retryable
from dataflow_core.production.monitoring.overview import Overview
from dataflow_core.redaction import redact

_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; "
    "img-src 'self' data:; frame-src 'self'; frame-ancestors 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "private, no-store",
}
_TYPES = {
    "report.html": "text/html",
    "report.json": "application/json",
    "differences.csv": "text/csv",
}
_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined
)

app = FastAPI(dependencies=[Depends(requires_authenticated())], openapi_url=None)


def _page(name: str, status: int = 200, **content: Any) -> Response:
    text = _templates.get_template(name).render(root=urlsplit(page_url()).path, **content)
    return Response(text, status, _HEADERS, "text/html")


def _overview() -> Overview:
    return Overview(DataFlowHook().get_conn())


@app.exception_handler(DataFlowError)
def trouble(request: Request, error: DataFlowError) -> Response:
    return _page("trouble.html", 503 if is_retryable(error) else 404, reason=redact(str(error)))


@app.get("/")
def systems() -> Response:
    overview = _overview()
    return _page("systems.html", systems=[overview.summary(name) for name in overview.systems()])


@app.get("/systems/{name}")
def system(name: str) -> Response:
    details = _overview().details(name)
    return _page("system.html", system=details.summary, details=details)


@app.get("/reports/{id}")
def report(id: int) -> Response:
    return _page("report.html", report=_overview().reconciliation(id))


@app.get("/reports/{id}/{file}")
def report_file(id: int, file: str) -> Response:
    if file not in _TYPES:
        raise DataFlowError("A report has no such file.")
    return Response(_overview().report_file(id, file), 200, _HEADERS, _TYPES[file])
