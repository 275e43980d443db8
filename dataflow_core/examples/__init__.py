"""Example systems to copy and run. Each is a folder with `system.yaml` and its Python.

Start with `airport_temperature/pipeline.py`, a plain forecast. `flight_delays` shows data that
arrives late, and `trading` a loop with feedback. `data.py` loads the public data that they use.

`dataflow init --example NAME` copies one. To add one, make its folder, and name it in `NAMES`, in
the help of that option and in docs/research.md.
"""

from __future__ import annotations

from pathlib import Path

NAMES = ("airport_temperature", "flight_delays", "trading")
_FOLDER = Path(__file__).parent


def read_files(name: str) -> dict[str, bytes]:
    """Return the content of each file in an example's folder, by file name."""
    return {file.name: file.read_bytes() for file in (_FOLDER / name).iterdir() if file.is_file()}


def copy(name: str, folder: Path) -> None:
    """Copy an example's files into an existing folder, overwriting any of the same name."""
    for file, content in read_files(name).items():
        (folder / file).write_bytes(content)
