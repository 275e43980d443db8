"""The connection type `dataflow`."""

from __future__ import annotations

import json
import os
from typing import Any
from urllib.parse import quote, urlencode

from airflow.sdk import BaseHook
from airflow.sdk.exceptions import AirflowNotFoundException

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.production.settings import Settings

_EXTRAS = ("mlflow_uri", "mlflow_ui", "artifacts", "mail_from", "mail_to")


class DataFlowHook(BaseHook):
    """Settings from a connection, and from the environment where it is silent or absent.

    Host, port, schema, login and password are those of the Postgres ledger. Extras:
    `mlflow_uri`, `mlflow_ui`, `artifacts`, `mail_from`, `mail_to`, `sslmode`, and `smtp_conn_id`,
    which is by default `smtp_default` if there is one.
    """

    conn_name_attr = "dataflow_conn_id"
    default_conn_name = "dataflow_default"
    conn_type = "dataflow"
    hook_name = "DataFlow"

    def __init__(self, dataflow_conn_id: str = default_conn_name) -> None:
        super().__init__()
        self.dataflow_conn_id = dataflow_conn_id

    @classmethod
    def get_ui_field_behaviour(cls) -> dict[str, Any]:
        example = {"mlflow_uri": "http://mlflow:5000", "artifacts": "s3://bucket/dataflow"}
        return {
            "hidden_fields": [],
            "relabeling": {"host": "Ledger host (Postgres)", "schema": "Ledger database"},
            "placeholders": {"extra": json.dumps(example)},
        }

    def get_conn(self) -> Settings:
        connection = self._connection(self.dataflow_conn_id, self.default_conn_name)
        extras = connection.extra_dejson if connection else {}
        for key in extras.keys() - (known := [*_EXTRAS, "sslmode", "smtp_conn_id"]):
            raise DataFlowError(
                f"The connection {self.dataflow_conn_id!r} has an extra {key!r}. There can be: "
                f"{choices(key, known)}"
            )
        given = _mail(
            self._connection(extras.get("smtp_conn_id") or "smtp_default", "smtp_default")
        )
        given |= {key.upper(): extras[key] for key in _EXTRAS if extras.get(key)}
        if connection and connection.host:
            given["LEDGER_URL"] = _ledger_url(connection, extras.get("sslmode"))
        texts = {
            f"DATAFLOW_{key}": ",".join(value) if isinstance(value, list) else str(value or "")
            for key, value in given.items()
        }
        return Settings.from_environment({**os.environ, **texts})

    def test_connection(self) -> tuple[bool, str]:
        from dataflow_core.production.admin.doctor import examine

        faults = [f"{c.what}: {c.detail}" for c in examine(self.get_conn()) if not c.ok]
        return not faults, " ".join(faults) or "Every service answers."

    def _connection(self, id: str, optional: str) -> Any:
        try:
            return self.get_connection(id)
        except AirflowNotFoundException:
            if id != optional:
                raise DataFlowError(f"Airflow has no connection {id!r}. Add it.") from None
        return None


def _ledger_url(connection: Any, sslmode: str | None) -> str:
    login, password, database = (
        quote(part or "", safe="")
        for part in (connection.login, connection.password, connection.schema)
    )
    options = f"?{urlencode({'sslmode': sslmode})}" if sslmode else ""
    place = f"{connection.host}:{connection.port or 5432}"
    return f"postgresql://{login}:{password}@{place}/{database}{options}"


def _mail(connection: Any) -> dict[str, Any]:
    """As Airflow's SMTP provider reads it, but with the text "false" meaning false."""
    if connection is None:
        return {}
    extras = connection.extra_dejson
    no_ssl, no_tls = (
        str(extras.get(key)).lower() == "true" for key in ("disable_ssl", "disable_tls")
    )
    uses_starttls = not no_tls and (no_ssl or connection.port == 587)
    given = {
        "SMTP_HOST": connection.host,
        "SMTP_PORT": connection.port,
        "SMTP_SECURITY": "starttls" if uses_starttls else "none" if no_ssl else "tls",
        "SMTP_USER": connection.login,
        "SMTP_PASSWORD": connection.password,
    }
    return given | ({"MAIL_FROM": extras["from_email"]} if extras.get("from_email") else {})
