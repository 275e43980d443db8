"""What the jobs need from their settings: folders, the artifact store, and redaction.

`Settings` is public and only says where the services are. `Workspace` is the internal side of it.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

from dataflow_core.errors import DataFlowError
from dataflow_core.production.settings import Settings
from dataflow_core.redaction import redact
from dataflow_core.storage import Location

_active: ContextVar[Workspace | None] = ContextVar("workspace", default=None)


@dataclass(frozen=True)
class Workspace:
    """The home folder, the artifact store and the secrets that one `Settings` names."""

    settings: Settings

    @classmethod
    def from_environment(cls) -> Workspace:
        """Return the workspace that the `DATAFLOW_*` variables describe."""
        return cls(Settings.from_environment())

    @contextmanager
    def activated(self) -> Iterator[None]:
        """Make this the active workspace, for code that is handed no settings, as a source is."""
        token = _active.set(self)
        try:
            yield
        finally:
            _active.reset(token)

    @property
    def store(self) -> Location:
        """Where captures, reports and, unless an MLflow server keeps them, models go."""
        artifacts = self.settings.artifacts
        if artifacts and "://" in artifacts:
            return Location(artifacts)
        folder = Path(artifacts).expanduser() if artifacts else self.settings.home / "artifacts"
        return Location(str(folder.absolute()))

    def folder(self, name: str) -> Path:
        """Return a folder inside the home, creating it if need be."""
        path = self.settings.home / name
        try:
            path.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataFlowError(
                f"Cannot create {path}: {error.strerror}. Set DATAFLOW_HOME to a folder that "
                "you can write to."
            ) from error
        return path

    def confine_libraries(self) -> None:
        """Keep MLflow and matplotlib inside the home, and offline. Call before importing them."""
        defaults = {
            "MPLCONFIGDIR": str(self.folder("matplotlib")),
            "MLFLOW_DISABLE_TELEMETRY": "true",
            "MLFLOW_MODEL_CATALOG_URI": "",
            "MLFLOW_UV_AUTO_DETECT": "false",
            "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
            "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
            "MLFLOW_LOGGING_LEVEL": "ERROR",
            # MLflow's own seven retries would keep a job waiting for minutes.
            "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
        }
        for name, value in defaults.items():
            os.environ.setdefault(name, value)

    def redact(self, text: object) -> str:
        """Return the text without the settings' passwords, or anything that looks like one."""
        settings = self.settings
        passwords = [settings.smtp.password if settings.smtp else None]
        for url in (settings.ledger, settings.mlflow):
            try:
                passwords.append(unquote(urlsplit(url).password or ""))
            except ValueError:
                continue
        return redact(str(text), filter(None, passwords))


def active_workspace() -> Workspace | None:
    """Return the workspace of the job that is running in this thread, if there is one."""
    return _active.get()


def current_settings() -> Settings:
    """Return the settings of the job that is running, else the environment's."""
    workspace = active_workspace()
    return workspace.settings if workspace else Settings.from_environment()
