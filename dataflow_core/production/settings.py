"""`Settings`: where the services are. With nothing set, all live under `DATAFLOW_HOME`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

from dataflow_core.errors import DataFlowError
from dataflow_core.home import home

_DEFAULT_PORTS = {"starttls": 587, "tls": 465, "none": 25}


@dataclass(frozen=True)
class Smtp:
    """The mail server that sends reports, and the login for it.

    Attributes:
        port: By default, the usual port for `security`.
        security: "starttls", "tls" or "none". Certificates are always verified.
    """

    host: str
    port: int | None = None
    security: str = "starttls"
    user: str | None = None
    password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.security not in _DEFAULT_PORTS:
            raise DataFlowError(
                f"DATAFLOW_SMTP_SECURITY is {self.security!r}. Use starttls, tls or none."
            )

    @property
    def address(self) -> tuple[str, int]:
        """The host and the port to connect to."""
        return self.host, self.port or _DEFAULT_PORTS[self.security]


@dataclass(frozen=True)
class Settings:
    """The addresses of the ledger, MLflow, the artifact store and the mail server.

    The jobs use `Settings.from_environment()` unless they are given others.

    Attributes:
        home: The folder for local state, and for each service that has no address.
        ledger_url: A Postgres or SQLite URL.
        mlflow_uri: An MLflow server, or its database.
        artifacts: A folder or `s3://bucket/prefix`, for captures, reports and models.
        smtp: Without it, mail is only saved as a file.
        mail_to: The recipients for a system that names none.
        mlflow_ui: Where browsers reach MLflow, for links. By default it is `mlflow_uri`.
    """

    home: Path
    ledger_url: str | None = field(default=None, repr=False)
    mlflow_uri: str | None = field(default=None, repr=False)
    artifacts: str | None = None
    smtp: Smtp | None = None
    mail_from: str = "dataflow@localhost"
    mail_to: tuple[str, ...] = ()
    mlflow_ui: str | None = None

    @classmethod
    def from_environment(cls, environ: Mapping[str, str] = os.environ) -> Settings:
        """Read the `DATAFLOW_*` variables from `environ`, and from nowhere else."""
        # Imported here, so that parsing a DAG file does not load pydantic-settings.
        from dataflow_core.production.environment import read_variables

        variables = read_variables(environ)
        smtp = None
        if variables.smtp_host:
            port = variables.smtp_port
            security = (variables.smtp_security or ("tls" if port == 465 else "starttls")).lower()
            smtp = Smtp(
                variables.smtp_host, port, security, variables.smtp_user, variables.smtp_password
            )
        return cls(
            home=home(environ),
            ledger_url=variables.ledger_url,
            mlflow_uri=variables.mlflow_uri,
            mlflow_ui=variables.mlflow_ui,
            artifacts=variables.artifacts,
            smtp=smtp,
            mail_from=variables.mail_from or cls.mail_from,
            mail_to=variables.mail_to,
        )

    @property
    def ledger(self) -> str:
        """The ledger's URL: `ledger_url`, or else a SQLite file in the home."""
        return self.ledger_url or f"sqlite:///{quote(str(self.home / 'ledger.db'))}"

    @property
    def mlflow(self) -> str:
        """MLflow's URI: `mlflow_uri`, or else a SQLite file in the home."""
        return self.mlflow_uri or f"sqlite:///{self.home / 'mlflow.db'}"
