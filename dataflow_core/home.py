"""The one folder that DataFlow writes to unasked."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path


def home(environ: Mapping[str, str] = os.environ) -> Path:
    return Path(environ.get("DATAFLOW_HOME") or "~/.dataflow").expanduser().absolute()
