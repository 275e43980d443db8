"""Systems that run as they are. Each is a folder with `system.yaml` and its Python."""

from __future__ import annotations

from pathlib import Path

NAMES = ("airport_temperature", "flight_delays", "trading")
_FOLDER = Path(__file__).parent


def files_of(name: str) -> dict[str, bytes]:
    return {file.name: file.read_bytes() for file in (_FOLDER / name).iterdir() if file.is_file()}


def copy(name: str, folder: Path) -> None:
    for file, content in files_of(name).items():
        (folder / file).write_bytes(content)
