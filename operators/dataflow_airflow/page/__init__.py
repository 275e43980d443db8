"""The DataFlow page in Airflow's UI, which shows each system's champion, runs and reports.

Start with `routes.py`, which fills the HTML in `templates/`. This file holds what
`plugins/dataflow_plugin.py` registers. Every Airflow process loads it, so it must stay light.
"""

from __future__ import annotations

import base64
from typing import Any
from urllib.parse import urlsplit

from dataflow_airflow.page.urls import PREFIX, page_url

_ICON = (
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 24 24" fill="none" stroke="{}" '
    'stroke-width="2" stroke-linecap="round" stroke-linejoin="round">'
    '<path d="M2 17l5-7 5 4 4-9 6 8M2 22h20"/></svg>'
)


class LazyApp:
    """An ASGI app that imports the page's routes only at the first request."""

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        """Pass a request on to the routes."""
        from dataflow_airflow.page.routes import app

        await app(scope, receive, send)


def fastapi_app() -> dict[str, Any]:
    """Return the plugin's entry that mounts the page on Airflow's API server."""
    return {"name": "DataFlow", "url_prefix": PREFIX, "app": LazyApp()}


def nav_view() -> dict[str, Any]:
    """Return the plugin's entry that puts the page in Airflow's navigation bar."""
    href = urlsplit(page_url()).path
    return {
        "name": "DataFlow",
        "href": href,
        "url_route": "dataflow",
        "destination": "nav",
        "icon": _icon_url("#1f2933"),
        "icon_dark_mode": _icon_url("#e6e9ed"),
    }


def _icon_url(colour: str) -> str:
    encoded = base64.b64encode(_ICON.format(colour).encode()).decode()
    return f"data:image/svg+xml;base64,{encoded}"
