"""Example systems to copy and run. Each is a folder with `system.yaml` and its Python.

Start with `day_ahead_load/pipeline.py`, a forecast that is issued once a day and reads weather
forecasts. `airport_temperature` is the demo's, `flight_delays` shows data that arrives late, and
`trading` a loop with feedback. `data.py` loads the public data that they use, and `made_up_load.py`
makes up the first one's.

`dataflow init --example NAME` copies one. To add one, make its folder, and name it in `NAMES`, in
the help of that option and in docs/research.md.
"""

from __future__ import annotations

from pathlib import Path

NAMES = ("airport_temperature", "day_ahead_load", "flight_delays", "trading")
_FOLDER = Path(__file__).parent


def read_files(name: str) -> dict[str, bytes]:
    """Return the content of each file in an example's folder, by file name."""
    return {file.name: file.read_bytes() for file in (_FOLDER / name).iterdir() if file.is_file()}


def copy(name: str, folder: Path) -> None:
    """Copy an example's files into an existing folder, overwriting any of the same name."""
    for file, content in read_files(name).items():
        (folder / file).write_bytes(content)
