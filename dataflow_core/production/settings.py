"""Where the services are. With nothing set, all of them live under `DATAFLOW_HOME`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

from dataflow_core.errors import DataFlowError
from dataflow_core.home import home

_PORTS = {"starttls": 587, "tls": 465, "none": 25}


@dataclass(frozen=True)
class Smtp:
    """`security` is "starttls", "tls" or "none". Certificates are always verified."""

    host: str
    port: int | None = None
    security: str = "starttls"
    user: str | None = None
    password: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if self.security not in _PORTS:
            raise DataFlowError(
                f"DATAFLOW_SMTP_SECURITY is {self.security!r}. Use starttls, tls or none."
            )

    @property
    def address(self) -> tuple[str, int]:
        return self.host, self.port or _PORTS[self.security]


@dataclass(frozen=True)
class Settings:
    """`Settings.from_environment()` is what the jobs use unless they are given others."""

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

        given = read_variables(environ)
        smtp = None
        if given.smtp_host:
            port = given.smtp_port
            security = (given.smtp_security or ("tls" if port == 465 else "starttls")).lower()
            smtp = Smtp(given.smtp_host, port, security, given.smtp_user, given.smtp_password)
        return cls(
            home=home(environ),
            ledger_url=given.ledger_url,
            mlflow_uri=given.mlflow_uri,
            mlflow_ui=given.mlflow_ui,
            artifacts=given.artifacts,
            smtp=smtp,
            mail_from=given.mail_from or cls.mail_from,
            mail_to=given.mail_to,
        )

    @property
    def ledger(self) -> str:
        return self.ledger_url or f"sqlite:///{quote(str(self.home / 'ledger.db'))}"

    @property
    def mlflow(self) -> str:
        return self.mlflow_uri or f"sqlite:///{self.home / 'mlflow.db'}"
