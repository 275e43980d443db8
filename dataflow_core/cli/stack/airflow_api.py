"""A small client for the parts of Airflow's REST API that `dataflow up` needs."""

from __future__ import annotations

import json
import urllib.request
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import quote

from dataflow_core.errors import ServiceError


@dataclass
class AirflowApi:
    """A client of one Airflow server, which logs in when it has no token."""

    address: str
    user: str
    password: str = field(repr=False)
    _token: str | None = field(default=None, init=False, repr=False)

    def call(self, method: str, path: str, body: Any = None) -> Any:
        """Return the JSON response for a path under /api/v2, or raise `ServiceError`."""
        login = {"username": self.user, "password": self.password}
        # A call that fails forgets its token, which may have expired.
        token, self._token = self._token, None
        token = token or self._request("POST", "/auth/token", login)["access_token"]
        response = self._request(method, f"/api/v2/{path}", body, token)
        self._token = token
        return response

    def try_call(self, method: str, path: str, body: Any = None) -> Any:
        """Return the response as `call` does (True if it is empty), or None if the call fails.

        Calls fail while Airflow is starting, has not yet parsed a DAG, or finds SQLite locked.
        """
        try:
            return self.call(method, path, body) or True
        except ServiceError:
            return None

    def unpause(self, dag: str) -> Any:
        """Try to unpause a DAG. Return None if that failed."""
        return self.try_call("PATCH", f"dags/{quote(dag)}", {"is_paused": False})

    def trigger(self, dag: str, run: str, **conf: Any) -> Any:
        """Try to start a run with the id `run`. Return None if that failed.

        A run that exists is not started again, so this can be retried.
        """
        body = {"dag_run_id": run, "logical_date": None, "conf": conf}
        return self.run_state(dag, run) or self.try_call("POST", f"dags/{quote(dag)}/dagRuns", body)

    def run_state(self, dag: str, run: str) -> str | None:
        """Return a run's state, such as "success", or None if Airflow does not give it."""
        response = self.try_call("GET", f"dags/{quote(dag)}/dagRuns/{quote(run)}")
        return str(response["state"]) if response else None

    def _request(self, method: str, path: str, body: Any, token: str | None = None) -> Any:
        headers = {"Content-Type": "application/json"}
        if token:
            headers["Authorization"] = f"Bearer {token}"
        content = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(self.address + path, content, headers, method=method)
        # Bypass any proxy, since it would be sent the password.
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(request, timeout=60) as response:
                return json.loads(response.read() or "null")
        except OSError as error:
            raise ServiceError(f"Airflow failed on {method} {path}: {error}") from None
