"""What `plugins/dataflow_plugin.py` registers. Every Airflow process loads it, so it is light."""

from __future__ import annotations

import base64
from typing import Any
from urllib.parse import urlsplit

from airflow.configuration import conf

PREFIX = "/dataflow"
_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 24 24" fill="none" stroke="{}" '
    'stroke-width="2" stroke-linecap="round" stroke-linejoin="round">'
    '<path d="M2 17l5-7 5 4 4-9 6 8M2 22h20"/></svg>'
)


class LazyApp:
    """The page's routes, imported at the first request."""

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        from dataflow_airflow.page.routes import app

        await app(scope, receive, send)


def page_url(path: str = "") -> str:
    return f"{conf.get('api', 'base_url', fallback='').rstrip('/')}{PREFIX}/{path}"


def fastapi_app() -> dict[str, Any]:
    return {"name": "DataFlow", "url_prefix": PREFIX, "app": LazyApp()}


def nav_view() -> dict[str, Any]:
    icons = {
        key: f"data:image/svg+xml;base64,{base64.b64encode(_ICON.format(ink).encode()).decode()}"
        for key, ink in (("icon", "#1f2933"), ("icon_dark_mode", "#e6e9ed"))
    }
    href = urlsplit(page_url()).path
    return {
        "name": "DataFlow",
        "href": href,
        "url_route": "dataflow",
        "destination": "nav",
        **icons,
    }
