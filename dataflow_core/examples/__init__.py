"""Systems that run as they are. Each is a folder with `system.yaml` and its Python."""

from __future__ import annotations

import shutil
from pathlib import Path

_FOLDER = Path(__file__).parent


def copy(name: str, folder: Path) -> None:
    for file in (_FOLDER / name).iterdir():
        if file.is_file():
            shutil.copyfile(file, folder / file.name)
