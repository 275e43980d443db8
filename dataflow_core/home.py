"""Find DataFlow's home, the one folder that it writes to without being asked."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path


def home(environ: Mapping[str, str] = os.environ) -> Path:
    """Return the absolute path of `$DATAFLOW_HOME`, or else of `~/.dataflow`. It need not exist."""
    return Path(environ.get("DATAFLOW_HOME") or "~/.dataflow").expanduser().absolute()
