"""Writing a new system's folder, from a user's file or from an example."""

from __future__ import annotations

import os
import re
import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dataflow_core import examples
from dataflow_core.definition.yaml_text import inline_yaml
from dataflow_core.errors import DataFlowError, choices, listing, plural
from dataflow_core.examples.data import recorded_weather
from dataflow_core.graph.source import Reader
from dataflow_core.sources._inspecting import Inspection
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.moments import DAY, HOUR, MINUTE, format_duration, timestamp

_SEASONS = {"1D": [7], "B": [5], "W": [52], "M": [12], "Q": [4]}
_LEAST_BARS, _LEAST_SEASONS, _LONGEST_SEASON = 30, 8, 2_100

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
_SYSTEM = """\
format: 1
name: {name}
builder: pipeline.py:build

dag:
  # The arguments of Table. If rows reach the file some time after their bar, add `delay: 5min`.
  data:
{data}
  filled: {{limit: 3}}
  lags: {{lags: {lags}}}
  forecast: {{horizon: {horizon}}}

backtest:
  design: cross_validation
  folds: 3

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


def from_example(name: str, folder: Path | None) -> Written:
    name = name.replace("-", "_")
    if name not in examples.NAMES:
        raise DataFlowError(f"There is no example {name!r}, but: {choices(name, examples.NAMES)}")
    files = examples.files_of(name)
    if name == "airport_temperature":
        files["weather.csv"] = recorded_weather().to_csv(index=False).encode()
    commands = ["dataflow check .", "dataflow backtest .", *["python run.py"] * ("run.py" in files)]
    return _write(folder or Path(name), files, f"It is the example {name}.", commands)


def from_data(found: Inspection, target: str | None, horizon: int, folder: Path | None) -> Written:
    if found.problem or not found.reader:
        raise DataFlowError(found.problem)
    if "freq" not in found.arguments:
        raise DataFlowError(
            f"The times in {found.path} are irregular, so they cannot be put on a schedule. Set "
            "freq=, or aggregate them with sources.Events."
        )
    if (found.bars or 0) < _LEAST_BARS + 4 * horizon:
        raise DataFlowError(
            f"{found.path} has {found.bars} bars. This forecast needs {_LEAST_BARS + 4 * horizon}."
        )
    target, reader = _target(found, target), found.reader
    folder = folder or Path(_name(Path(found.path)))
    data: dict[str, Any] = (
        {"path": _path_from(folder, found.path)} | found.arguments | {"fields": [target]}
    )
    step = Frequency.parse(data["freq"]).step
    text = _SYSTEM.format(
        name=inline_yaml(_name(folder.absolute())),
        data="\n".join(f"    {key}: {inline_yaml(value)}" for key, value in data.items()),
        lags=_lags(data["freq"], step, found.bars or 0, horizon),
        horizon=horizon,
        embargo=f"  embargo: {_embargo(reader)}\n" if "known_at" in data else "",
        predict=_schedule(step),
    )
    files = examples.files_of("starter") | {"system.yaml": text.encode()}
    about = f"It forecasts {target}, {plural(horizon, 'bar')} ahead."
    return _write(folder, files, about, _commands(reader))


def _write(folder: Path, files: dict[str, bytes], about: str, commands: list[str]) -> Written:
    files = files | {"test_system.py": _TEST.encode(), "airflow_dags.py": _DAGS.encode()}
    if taken := [name for name in files if (folder / name).exists()]:
        raise DataFlowError(f"{folder} already has {listing(taken)}. Name another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in files.items():
        (folder / name).write_bytes(content)
    return Written(folder, sorted(files), about, commands)


def _target(found: Inspection, wanted: str | None) -> str:
    numeric = [name for name, column in found.columns.items() if "sum" in column]
    by_folded = {name.casefold(): name for name in numeric}
    if wanted is None and numeric:
        counters = ("id", "index", "instant", "column 1")
        others = (name for name in numeric if name.casefold() not in counters)
        return by_folded.get("close") or next(others, numeric[0])
    if (wanted or "").casefold() not in by_folded:
        offered = choices(wanted, numeric)
        raise DataFlowError(f"The target must be a column of numbers. {found.path} has: {offered}")
    return by_folded[(wanted or "").casefold()]


def _name(path: Path) -> str:
    parts = (re.sub(r"[^\w-]+", "-", part.partition(".")[0]).strip("-") for part in path.parts)
    return next((part[:60] for part in reversed(list(parts)) if part), "forecast")


def _path_from(folder: Path, path: str) -> str:
    is_fixed = "://" in path or path.startswith("~") or os.path.isabs(path)
    return path if is_fixed else Path(os.path.relpath(path, folder.resolve())).as_posix()


def _lags(freq: str, step: int | None, bars: int, horizon: int) -> list[int]:
    """The last three bars, and for each season those a season before now and before the target."""
    seasons = _SEASONS.get(freq) or _SEASONS.get(str(freq)[0], [])
    if step:
        seasons = [span // step for span in (DAY, 7 * DAY) if span % step == 0]
    usable = [s for s in seasons if s <= min(bars / _LEAST_SEASONS, _LONGEST_SEASON)]
    return sorted({0, 1, 2, *usable, *(-horizon % season for season in usable)})


def _embargo(reader: Reader) -> str:
    """Whole minutes, in which 99 of 100 bars first became known."""
    rows = reader.rows(reader.extent(None))
    late = (rows.known_at - reader.grid.completions(rows.position))[rows.begins_cell()]
    return format_duration(-(-max(int(np.quantile(late, 0.99)), 0) // MINUTE) * MINUTE)


def _schedule(step: int | None) -> str:
    if step is None or step >= HOUR:
        return "@hourly" if step else "@daily"
    return f"*/{max(step // MINUTE, 1)} * * * *"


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
