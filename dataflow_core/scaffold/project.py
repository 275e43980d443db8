"""Writing a new system's folder, from a user's file or from an example."""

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

_LEAST_BARS = 30
_FOLDS = "cross_validation\n  folds: 3"

_TEST = '''\
"""Run with `pytest`."""

from pathlib import Path

from dataflow_core import load_system
from dataflow_core.testing import assert_keeps_contract


def test_no_node_sees_the_future_or_reaches_past_its_window():
    assert_keeps_contract(load_system(Path(__file__).parent))
'''
_DAGS = '''\
"""This system's Airflow DAGs. Put this folder inside Airflow's dags folder."""

from dataflow_airflow import create_dags

create_dags("system.yaml")
'''
_TEMPLATES = Path(__file__).with_name("templates")
_SYSTEM = """\
format: 1
name: {name}
builder: pipeline.py:build

dag:
  # The arguments of {kind}. If rows reach the file some time after their bar, add `delay: 5min`.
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
class Written:
    """`commands` are what to run next, inside `folder`."""

    folder: Path
    files: list[str]
    about: str
    commands: list[str]
    notes: Sequence[str] = ()


def from_example(name: str, folder: Path | None) -> Written:
    name = name.replace("-", "_")
    if name not in examples.NAMES:
        raise DataFlowError(f"There is no example {name!r}, but: {choices(name, examples.NAMES)}")
    files = examples.files_of(name)
    if name == "airport_temperature":
        files["weather.csv"] = recorded_weather().to_csv(index=False).encode()
    commands = ["dataflow check .", "dataflow backtest .", *["python run.py"] * ("run.py" in files)]
    return _write(folder or Path(name), files, f"It is the example {name}.", commands)


def from_data(
    path: str,
    given: dict[str, Any],
    target: str | None,
    horizon: int,
    aggregate: str | None,
    folder: Path | None,
) -> Written:
    source = proposal.source_for(path, given, target, aggregate)
    reader, folder = source.reader, _folder_for(path, folder)
    bars, step = len(reader.extent(None)), Frequency.parse(source.arguments["freq"]).step
    if bars < (needed := _LEAST_BARS + 4 * horizon):
        raise DataFlowError(f"{path} has {plural(bars, 'bar')}. This forecast needs {needed}.")
    data = {"path": _path_from(folder, path)} | source.arguments
    lags, is_total = proposal.lags_for(source, horizon), aggregate in proposal.TOTALS
    text = _SYSTEM.format(
        name=inline_yaml(_name(folder.absolute())),
        kind=source.kind,
        data="\n".join(f"    {key}: {inline_yaml(value)}" for key, value in data.items()),
        filled="" if is_total else "  filled: {limit: 3}\n",
        lags=lags,
        horizon=horizon,
        # The first of several folds would have too few seasons to learn from.
        design=_FOLDS if bars >= 8 * lags[-1] else "train_test",
        embargo=f"  embargo: {proposal.embargo_for(reader)}\n" if "known_at" in data else "",
        predict=proposal.schedule_for(step),
    )
    template = "starter_totals" if is_total else "starter"
    files = {"pipeline.py": (_TEMPLATES / template / "pipeline.py").read_bytes()}
    files["system.yaml"] = text.encode()
    files["pipeline.py"] = files["pipeline.py"].replace(b"Table", source.kind.encode())
    what = f"the {aggregate} of {source.target}" if aggregate else source.target
    about = f"It forecasts {what}, {plural(horizon, 'bar')} ahead, from {source.line}"
    return replace(_write(folder, files, about, _commands(reader)), notes=source.doubts)


def _folder_for(data: str, asked: Path | None) -> Path:
    """Never one whose files would then be read as data."""
    place = os.path.abspath(os.path.expanduser(data))
    folder = asked or Path(_name(Path(data)))
    if not asked and (folder.is_file() or Path(place).is_relative_to(folder.absolute())):
        folder = Path(f"{folder}-forecast")
    inside = os.path.abspath(folder / "system.yaml")
    searched = place.partition("**")[0]
    if Path(inside).is_relative_to(searched) or fnmatch.fnmatchcase(inside, place):
        raise DataFlowError(
            f"Files in {str(folder)!r} would be read as part of {data!r}. Name a folder outside "
            f"it, as in: dataflow init ../forecast --data {shlex.quote(data)}"
        )
    return folder


def _write(folder: Path, files: dict[str, bytes], about: str, commands: list[str]) -> Written:
    files = files | {"test_system.py": _TEST.encode(), "airflow_dags.py": _DAGS.encode()}
    if taken := [name for name in files if (folder / name).exists()]:
        raise DataFlowError(f"{folder} already has {listing(taken)}. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return Written(folder, sorted(files), about, commands)


def _name(path: Path) -> str:
    parts = (re.sub(r"[^\w-]+", "-", part.partition(".")[0]).strip("-") for part in path.parts)
    return next((part[:60] for part in reversed(list(parts)) if part), "forecast")


def _path_from(folder: Path, path: str) -> str:
    is_fixed = "://" in path or path.startswith("~") or os.path.isabs(path)
    return path if is_fixed else Path(os.path.relpath(path, folder.resolve())).as_posix()


def _commands(reader: Reader) -> list[str]:
    """The file's last bars stand in for a day in production."""
    span, grid = reader.extent(None), reader.grid
    first = span.stop - min(24, len(span) // 5)
    start, end = (timestamp(grid.label(at), grid.tz).isoformat() for at in (first, span.stop))
    start, end = (shlex.quote(moment.removesuffix("+00:00")) for moment in (start, end))
    return [
        "dataflow check .",
        "dataflow backtest .",
        f"dataflow fit . --end {start}",
        f"dataflow predict . --start {start} --end {end} --replay",
        f"dataflow reconcile . --start {start} --end {end}",
    ]
