"""The hook that turns an Airflow connection of the type `dataflow` into DataFlow's settings."""

from __future__ import annotations

import json
import os
from typing import Any
from urllib.parse import quote, urlencode

from airflow.sdk import BaseHook
from airflow.sdk.exceptions import AirflowNotFoundException

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.production.settings import Settings

# Each of these extras sets the variable of its name, as `mail_to` sets DATAFLOW_MAIL_TO.
_EXTRAS = ("mlflow_uri", "mlflow_ui", "artifacts", "mail_from", "mail_to")


class DataFlowHook(BaseHook):
    """A hook that reads settings from a connection, and from the environment what that lacks.

    Host, port, schema, login and password are those of the Postgres ledger. Extras:
    `mlflow_uri`, `mlflow_ui`, `artifacts`, `mail_from`, `mail_to`, `sslmode`, and `smtp_conn_id`,
    which is by default `smtp_default` if there is one. The default connection need not exist.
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
        """Return the labels and placeholders for Airflow's connection form."""
        example = {"mlflow_uri": "http://mlflow:5000", "artifacts": "s3://bucket/dataflow"}
        return {
            "hidden_fields": [],
            "relabeling": {"host": "Ledger host (Postgres)", "schema": "Ledger database"},
            "placeholders": {"extra": json.dumps(example)},
        }

    def get_conn(self) -> Settings:
        """Return the environment's settings, overridden by those that the connection gives."""
        connection = self._find_connection(self.dataflow_conn_id, self.default_conn_name)
        extras = connection.extra_dejson if connection else {}
        known = [*_EXTRAS, "sslmode", "smtp_conn_id"]
        if unknown := extras.keys() - known:
            key = unknown.pop()
            raise DataFlowError(
                f"The connection {self.dataflow_conn_id!r} has an extra {key!r}. There can be: "
                f"{choices(key, known)}"
            )
        smtp_conn_id = extras.get("smtp_conn_id") or "smtp_default"
        values = _read_mail_settings(self._find_connection(smtp_conn_id, "smtp_default"))
        values |= {key.upper(): extras[key] for key in _EXTRAS if extras.get(key)}
        if connection and connection.host:
            values["LEDGER_URL"] = _build_ledger_url(connection, extras.get("sslmode"))
        variables = {
            f"DATAFLOW_{key}": ",".join(value) if isinstance(value, list) else str(value or "")
            for key, value in values.items()
        }
        return Settings.from_environment({**os.environ, **variables})

    def test_connection(self) -> tuple[bool, str]:
        """Test each service as `dataflow doctor` does. Return whether all work, and a message."""
        from dataflow_core.production.admin.doctor import run_checks

        faults = [
            f"{check.what}: {check.detail}" for check in run_checks(self.get_conn()) if not check.ok
        ]
        return not faults, " ".join(faults) or "Every service answers."

    def _find_connection(self, conn_id: str, optional_id: str) -> Any:
        """Return a connection. If it is absent, return None for `optional_id`, or else raise."""
        try:
            return self.get_connection(conn_id)
        except AirflowNotFoundException:
            if conn_id != optional_id:
                raise DataFlowError(f"Airflow has no connection {conn_id!r}. Add it.") from None
        return None


def _build_ledger_url(connection: Any, sslmode: str | None) -> str:
    login, password, database = (
        quote(part or "", safe="")
        for part in (connection.login, connection.password, connection.schema)
    )
    options = f"?{urlencode({'sslmode': sslmode})}" if sslmode else ""
    server = f"{connection.host}:{connection.port or 5432}"
    return f"postgresql://{login}:{password}@{server}/{database}{options}"


def _read_mail_settings(connection: Any) -> dict[str, Any]:
    """Return the mail settings in an SMTP connection, named as variables without `DATAFLOW_`.

    It is read as Airflow's SMTP provider reads it, except that the text "false" means false.
    """
    if connection is None:
        return {}
    extras = connection.extra_dejson
    no_ssl, no_tls = (
        str(extras.get(key)).lower() == "true" for key in ("disable_ssl", "disable_tls")
    )
    if not no_tls and (no_ssl or connection.port == 587):
        security = "starttls"
    else:
        security = "none" if no_ssl else "tls"
    values = {
        "SMTP_HOST": connection.host,
        "SMTP_PORT": connection.port,
        "SMTP_SECURITY": security,
        "SMTP_USER": connection.login,
        "SMTP_PASSWORD": connection.password,
    }
    if extras.get("from_email"):
        values["MAIL_FROM"] = extras["from_email"]
    return values
