"""Where the services are. With nothing set, all of them live under `DATAFLOW_HOME`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

from dataflow_core.errors import DataFlowError
from dataflow_core.home import home
from dataflow_core.redaction import redact
from dataflow_core.storage import Location

_PORTS = {"starttls": 587, "tls": 465, "none": 25}
_in_use: ContextVar[Settings | None] = ContextVar("settings", default=None)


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
        def get(name: str) -> str | None:
            return environ.get(f"DATAFLOW_{name}") or None

        port = get("SMTP_PORT")
        if port and not (port.isdecimal() and int(port) < 65536):
            raise DataFlowError(f"DATAFLOW_SMTP_PORT is {port!r}, which is no port number.")
        smtp = None
        if host := get("SMTP_HOST"):
            security = (get("SMTP_SECURITY") or ("tls" if port == "465" else "starttls")).lower()
            smtp = Smtp(host, int(port or 0), security, get("SMTP_USER"), get("SMTP_PASSWORD"))
        return cls(
            home=home(environ),
            ledger_url=get("LEDGER_URL"),
            mlflow_uri=get("MLFLOW_URI") or environ.get("MLFLOW_TRACKING_URI") or None,
            mlflow_ui=get("MLFLOW_UI"),
            artifacts=get("ARTIFACTS"),
            smtp=smtp,
            mail_from=get("MAIL_FROM") or cls.mail_from,
            mail_to=tuple((get("MAIL_TO") or "").replace(",", " ").split()),
        )

    @classmethod
    def _current(cls) -> Settings:
        """Those of the job that is running, else the environment's."""
        return _in_use.get() or cls.from_environment()

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        token = _in_use.set(self)
        try:
            yield
        finally:
            _in_use.reset(token)

    @property
    def ledger(self) -> str:
        return self.ledger_url or f"sqlite:///{quote(str(self.home / 'ledger.db'))}"

    @property
    def mlflow(self) -> str:
        return self.mlflow_uri or f"sqlite:///{self.home / 'mlflow.db'}"

    @property
    def _store(self) -> Location:
        """Where captures, reports and, unless an MLflow server keeps them, models go."""
        if self.artifacts and "://" in self.artifacts:
            return Location(self.artifacts)
        folder = Path(self.artifacts).expanduser() if self.artifacts else self.home / "artifacts"
        return Location(str(folder.absolute()))

    def _folder(self, name: str) -> Path:
        path = self.home / name
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataFlowError(
                f"Cannot create {path}: {error.strerror}. Set DATAFLOW_HOME to a folder that "
                "you can write to."
            ) from error
        return path

    def _confine_libraries(self) -> None:
        """Call before MLflow or matplotlib is imported: they then stay inside home, and offline."""
        for name, value in {
            "MPLCONFIGDIR": str(self._folder("matplotlib")),
            "MLFLOW_DISABLE_TELEMETRY": "true",
            "MLFLOW_MODEL_CATALOG_URI": "",
            "MLFLOW_UV_AUTO_DETECT": "false",
            "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
            "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
            "MLFLOW_LOGGING_LEVEL": "ERROR",
            # MLflow's own seven retries would keep a job waiting for minutes.
            "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
        }.items():
            os.environ.setdefault(name, value)

    def _redact(self, text: object) -> str:
        passwords = [self.smtp.password if self.smtp else None]
        for url in (self.ledger, self.mlflow):
            try:
                passwords.append(unquote(urlsplit(url).password or ""))
            except ValueError:
                continue
        return redact(str(text), filter(None, passwords))
