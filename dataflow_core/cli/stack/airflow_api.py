"""The little of Airflow's REST API that starting the demo takes."""

from __future__ import annotations

import json
import urllib.request
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

from dataflow_core.errors import ServiceError


@dataclass
class AirflowApi:
    address: str
    user: str
    password: str = field(repr=False)
    _token: str | None = field(default=None, init=False, repr=False)

    def call(self, method: str, path: str, body: Any = None) -> Any:
        login = {"username": self.user, "password": self.password}
        # A call that fails forgets its token, which may have expired.
        token, self._token = self._token, None
        token = token or self._request("POST", "/auth/token", login)["access_token"]
        answer = self._request(method, f"/api/v2/{path}", body, token)
        self._token = token
        return answer

    def attempt(self, method: str, path: str, body: Any = None) -> Any:
        """None while Airflow is starting, has not yet read a DAG, or finds SQLite locked."""
        try:
            return self.call(method, path, body) or True
        except ServiceError:
            return None

    def unpause(self, dag: str) -> Any:
        return self.attempt("PATCH", f"dags/{quote(dag)}", {"is_paused": False})

    def trigger(self, dag: str, run: str, **conf: Any) -> Any:
        order = {"dag_run_id": run, "logical_date": None, "conf": conf}
        return self.state(dag, run) or self.attempt("POST", f"dags/{quote(dag)}/dagRuns", order)

    def state(self, dag: str, run: str) -> str | None:
        found = self.attempt("GET", f"dags/{quote(dag)}/dagRuns/{quote(run)}")
        return str(found["state"]) if found else None

    def _request(self, method: str, path: str, body: Any, token: str | None = None) -> Any:
        headers = {"Content-Type": "application/json"}
        headers |= {"Authorization": f"Bearer {token}"} if token else {}
        content = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.address + path, content, headers, method=method)
        # No proxy, which would be sent the password.
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(request, timeout=60) as response:
                return json.loads(response.read() or "null")
        except OSError as error:
            raise ServiceError(f"Airflow failed on {method} {path}: {error}") from None
