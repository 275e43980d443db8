"""Write a new system's folder, from a user's data file or from an example."""

from __future__ import annotations

import fnmatch
import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dataflow_core import examples
from dataflow_core.definition.yaml_text import inline_yaml
from dataflow_core.errors import DataFlowError, choices, listing, plural
from dataflow_core.examples.data import recorded_weather
from dataflow_core.graph.source import Reader
from dataflow_core.scaffold import proposal
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.moments import timestamp

_MIN_BARS = 30
_TEMPLATES = Path(__file__).with_name("templates")
_CROSS_VALIDATION = "cross_validation\n  folds: 3"

_TEST_FILE = '''\
"""Run with `pytest`."""

from pathlib import Path

from dataflow_core import load_system
from dataflow_core.testing import assert_keeps_contract


def test_no_node_sees_the_future_or_reaches_past_its_window():
    assert_keeps_contract(load_system(Path(__file__).parent))
'''
_DAGS_FILE = '''\
"""This system's Airflow DAGs. Put this folder inside Airflow's dags folder."""

from dataflow_airflow import create_dags

create_dags("system.yaml")
'''
_SYSTEM_YAML = """\
format: 1
name: {name}
builder: pipeline.py:build

dag:
  # The arguments of {source}. If rows reach the file some time after their bar, add `delay: 5min`.
  data:
{data}
{filled}  lags: {{lags: {lags}}}
  forecast: {{horizon: {horizon}}}

backtest:
  design: {design}

production:
{embargo}  # recipients: [team@example.com]
  schedules: {{train: "@weekly", predict: "{predict}", reconcile: "@daily"}}
"""


@dataclass(frozen=True)
class WrittenProject:
    """What `dataflow init` wrote. The field names are the keys of its JSON output.

    Attributes:
        files: The names of the files in `folder`.
        about: A sentence on what the system does.
        commands: The shell commands to run next, inside `folder`.
        notes: Doubts about the data that the user should look into.
    """

    folder: Path
    files: list[str]
    about: str
    commands: list[str]
    notes: Sequence[str] = ()


def write_from_example(name: str, folder: Path | None) -> WrittenProject:
    """Write a copy of an example system into `folder`, which by default is named after it."""
    name = name.replace("-", "_")
    if name not in examples.NAMES:
        raise DataFlowError(f"There is no example {name!r}, but: {choices(name, examples.NAMES)}")
    files = examples.read_files(name)
    if name == "airport_temperature":
        files["weather.csv"] = recorded_weather().to_csv(index=False).encode()
    commands = ["dataflow check .", "dataflow backtest ."]
    if "run.py" in files:
        commands.append("python run.py")
    return _write_project(folder or Path(name), files, f"It is the example {name}.", commands)


def write_from_data(
    path: str,
    given: dict[str, Any],
    target: str | None,
    horizon: int,
    aggregate: str | None,
    folder: Path | None,
) -> WrittenProject:
    """Write a system that forecasts one column of a user's data. The data is not copied.

    Args:
        path: The data's file, folder, glob pattern or URL.
        given: The source's arguments that the user stated. The rest are guessed.
        target: The column to forecast. By default it is guessed.
        horizon: How many bars ahead to forecast.
        aggregate: For irregular rows, how to combine them into bars, such as "sum".
        folder: Where to write. By default it is named after the data.
    """
    source = proposal.propose_source(path, given, target, aggregate)
    folder = _choose_folder(path, folder)
    bars, needed = len(source.reader.extent(None)), _MIN_BARS + 4 * horizon
    if bars < needed:
        raise DataFlowError(f"{path} has {plural(bars, 'bar')}. This forecast needs {needed}.")
    is_total = aggregate in proposal.TOTALS
    files = {
        "pipeline.py": _render_pipeline(source, is_total),
        "system.yaml": _render_config(source, is_total, path, horizon, folder),
    }
    subject = f"the {aggregate} of {source.target}" if aggregate else source.target
    about = f"It forecasts {subject}, {plural(horizon, 'bar')} ahead, from {source.call}"
    written = _write_project(folder, files, about, _next_commands(source.reader))
    return replace(written, notes=source.doubts)


def _render_pipeline(source: proposal.SourceProposal, is_total: bool) -> bytes:
    """Return `pipeline.py`: a template, with the word `Table` replaced by the source's class."""
    template = _TEMPLATES / ("starter_totals" if is_total else "starter") / "pipeline.py"
    return template.read_bytes().replace(b"Table", source.class_name.encode())


def _render_config(
    source: proposal.SourceProposal, is_total: bool, path: str, horizon: int, folder: Path
) -> bytes:
    """Return `system.yaml`, with the settings that are proposed for the data at `path`."""
    arguments = {"path": _path_from_folder(folder, path)} | source.arguments
    lags = proposal.propose_lags(source, horizon)
    # With less data, the first of several folds would have too few seasons to learn from.
    is_long = len(source.reader.extent(None)) >= 8 * lags[-1]
    embargo_line = ""
    if "known_at" in arguments:
        embargo_line = f"  embargo: {proposal.propose_embargo(source.reader)}\n"
    return _SYSTEM_YAML.format(
        name=inline_yaml(_system_name(folder.absolute())),
        source=source.class_name,
        data="\n".join(f"    {key}: {inline_yaml(value)}" for key, value in arguments.items()),
        filled="" if is_total else "  filled: {limit: 3}\n",
        lags=lags,
        horizon=horizon,
        design=_CROSS_VALIDATION if is_long else "train_test",
        embargo=embargo_line,
        predict=proposal.propose_schedule(Frequency.parse(source.arguments["freq"]).step),
    ).encode()


def _choose_folder(data: str, requested: Path | None) -> Path:
    """Return the folder to write, and raise if its files would be read as part of the data."""
    data_path = os.path.abspath(os.path.expanduser(data))
    folder = requested or Path(_system_name(Path(data)))
    if not requested and (folder.is_file() or Path(data_path).is_relative_to(folder.absolute())):
        folder = Path(f"{folder}-forecast")
    config_path = os.path.abspath(folder / "system.yaml")
    search_root = data_path.partition("**")[0]
    if Path(config_path).is_relative_to(search_root) or fnmatch.fnmatchcase(config_path, data_path):
        raise DataFlowError(
            f"Files in {str(folder)!r} would be read as part of {data!r}. Name a folder outside "
            f"it, as in: dataflow init ../forecast --data {shlex.quote(data)}"
        )
    return folder


def _write_project(
    folder: Path, files: dict[str, bytes], about: str, commands: list[str]
) -> WrittenProject:
    """Write `files`, a test and the Airflow DAGs. If any exists already, write none and raise."""
    files = files | {"test_system.py": _TEST_FILE.encode(), "airflow_dags.py": _DAGS_FILE.encode()}
    if existing := [name for name in files if (folder / name).exists()]:
        raise DataFlowError(f"{folder} already has {listing(existing)}. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return WrittenProject(folder, sorted(files), about, commands)


def _system_name(path: Path) -> str:
    """Make a valid system name from the last part of a path that gives one.

    >>> _system_name(Path("data/my sales.csv.gz")), _system_name(Path("shops/*.csv"))
    ('my-sales', 'shops')
    """
    for part in reversed(path.parts):
        stem = part.partition(".")[0]
        if name := re.sub(r"[^\w-]+", "-", stem).strip("-"):
            return name[:60]
    return "forecast"


def _path_from_folder(folder: Path, path: str) -> str:
    """Rewrite a relative path to start at `folder`, as the paths in a config do."""
    is_absolute = "://" in path or path.startswith("~") or os.path.isabs(path)
    return path if is_absolute else Path(os.path.relpath(path, folder.resolve())).as_posix()


def _next_commands(reader: Reader) -> list[str]:
    """Return the commands to try next, which replay the data's last bars as a day in production."""
    span, grid = reader.extent(None), reader.grid

    def time_argument(position: int) -> str:
        label = timestamp(grid.label(position), grid.tz)
        return shlex.quote(label.isoformat().removesuffix("+00:00"))

    start, end = time_argument(span.stop - min(24, len(span) // 5)), time_argument(span.stop)
    return [
        "dataflow check .",
        "dataflow backtest .",
        f"dataflow fit . --end {start}",
        f"dataflow predict . --start {start} --end {end} --replay",
        f"dataflow reconcile . --start {start} --end {end}",
    ]
