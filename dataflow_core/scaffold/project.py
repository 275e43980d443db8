"""Write a new system's folder, from a user's data file or from an example."""

from __future__ import annotations

import fnmatch
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dataflow_core import examples
from dataflow_core.errors import DataFlowError, choices, listing, plural
from dataflow_core.examples.data import recorded_weather
from dataflow_core.examples.made_up_load import make_up_load_and_weather
from dataflow_core.scaffold import ahead_inputs, proposal, system_files, timing
from dataflow_core.scaffold.forecast_settings import (
    ForecastOptions,
    ForecastProposal,
    propose_forecast,
    split_commas,
)
from dataflow_core.timeline.issues import IssueGrid
from dataflow_core.timeline.moments import DAY, format_duration, timestamp

_MIN_BARS = 12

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


@dataclass(frozen=True)
class DataOptions:
    """What the user said of the data.

    Attributes:
        path: Its file, folder, glob pattern or URL.
        arguments: The source's arguments that were stated. The rest are guessed.
        target: The column to forecast. By default it is guessed.
        aggregate: For irregular rows, how to combine them into bars, such as "sum".
        ahead: The inputs that are known ahead: further files, or columns of this one.
        ahead_arguments: The stated arguments of those files' sources.
    """

    path: str
    arguments: dict[str, Any]
    target: str | None
    aggregate: str | None
    ahead: Sequence[str]
    ahead_arguments: dict[str, Any]


@dataclass(frozen=True)
class WrittenProject:
    """What `dataflow init` wrote. The field names are the keys of its JSON output.

    Attributes:
        files: The names of the files in `folder`.
        about: What the system does.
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
    if name == "day_ahead_load":
        load, weather = make_up_load_and_weather()
        files["load.csv"] = load.to_csv(index=False).encode()
        files["weather.csv"] = weather.to_csv(index=False).encode()
    commands = ["dataflow check .", "dataflow backtest ."]
    if "run.py" in files:
        commands.append("python run.py")
    return _write_project(folder or Path(name), files, f"It is the example {name}.", commands)


def write_from_data(
    data: DataOptions, options: ForecastOptions, folder: Path | None
) -> WrittenProject:
    """Write a system that forecasts one column of a user's data. The data is not copied.

    By default `folder` is named after the data.
    """
    files, columns = ahead_inputs.split_files_and_columns(data.ahead)
    if data.ahead_arguments and not files:
        raise DataFlowError("--ahead-set describes a file of its own. Name that with --ahead FILE.")
    source = proposal.propose_source(
        data.path, data.arguments, data.target, data.aggregate, [*columns, *split_commas(columns)]
    )
    folder = _choose_folder([data.path, *files], folder)
    bars = source.find_target_bars()
    forecast = propose_forecast(options, source.reader.grid, bars)
    if len(bars) < (needed := max(_MIN_BARS, 2 * forecast.steps[-1])) or len(forecast.issues) < 4:
        raise DataFlowError(
            f"{data.path} has {plural(len(bars), 'bar')}. This forecast needs {needed}, and four "
            "of its issue times among them."
        )
    embargo = timing.propose_embargo(source.reader)
    inputs = [
        ahead_inputs.propose_file(file, data.ahead_arguments, source, forecast, embargo)
        for file in files
    ]
    if columns := ahead_inputs.resolve_columns(columns, data.path, source.columns):
        inputs.append(ahead_inputs.propose_columns(source, columns, forecast, embargo))
    ids = ["ahead"] if len(inputs) == 1 else [f"ahead_{n + 1}" for n in range(len(inputs))]
    sources = {"data": {"path": _path_from_folder(folder, source.path)} | source.arguments}
    for id, one in zip(ids, inputs, strict=True):
        sources[id] = {"path": _path_from_folder(folder, one.path)} | one.arguments
    config = system_files.render_config(
        _system_name(folder.absolute()),
        source.class_name,
        sources,
        forecast.arguments,
        timing.propose_design(source.reader, bars, forecast),
        format_duration(embargo) if source.needs_embargo else None,
        timing.propose_schedules(forecast, embargo),
    )
    is_total = data.aggregate in proposal.TOTALS
    pipeline = system_files.render_pipeline(source.class_name, is_total, ids)
    subject = f"the {data.aggregate} of {source.target}" if data.aggregate else source.target
    about = [f"It forecasts {subject} {forecast.describe()}.", f"It reads {source.call}"]
    written = _write_project(
        folder,
        {"pipeline.py": pipeline.encode(), "system.yaml": config.encode()},
        "\n".join([*about, *(one.describe() for one in inputs)]),
        _next_commands(forecast),
    )
    notes = [*source.doubts, *_doubt_calendar(source, forecast)]
    return replace(written, notes=[*notes, *(doubt for one in inputs for doubt in one.doubts)])


def _doubt_calendar(source: proposal.SourceProposal, forecast: ForecastProposal) -> Iterator[str]:
    """Yield a note for each guess on which the times of issue, or the edges of days, rest."""
    grid, settings = source.reader.grid, forecast.arguments
    if len(grid.span(0, 28 * DAY)) <= 28:
        return
    has_period = isinstance(settings["steps"], str)
    is_local = has_period or "at" in settings or "holidays" in settings
    was_doubted = any("--tz" in doubt for doubt in source.doubts)
    if is_local and grid.tz == "UTC" and "tz" not in source.arguments and not was_doubted:
        yield "Days, holidays and times of issue are those of UTC. For local ones, give --tz."
    if has_period and source.class_name == "Table" and "label" not in source.arguments:
        yield (
            "Times are read as the bars' ends, so the row of 00:00 is the last of the day before. "
            "If they are the bars' starts, add --set label=start."
        )


def _choose_folder(paths: Sequence[str], requested: Path | None) -> Path:
    """Return the folder to write, and raise if its files would be read as part of any data.

    By default it is named after the first path.
    """
    absolute = [os.path.abspath(os.path.expanduser(path)) for path in paths]
    folder = requested or Path(_system_name(Path(paths[0])))
    holds_data = any(Path(path).is_relative_to(folder.absolute()) for path in absolute)
    if not requested and (folder.is_file() or holds_data):
        folder = Path(f"{folder}-forecast")
    config = os.path.abspath(folder / "system.yaml")
    for data, pattern in zip(paths, absolute, strict=True):
        search_root = pattern.partition("**")[0]
        if Path(config).is_relative_to(search_root) or fnmatch.fnmatchcase(config, pattern):
            raise DataFlowError(
                f"Files in {str(folder)!r} would be read as part of {data!r}. Name a folder "
                f"outside it, as in: dataflow init ../forecast --data {shlex.quote(paths[0])}"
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


def _next_commands(forecast: ForecastProposal) -> list[str]:
    """Return the commands to try next, which replay the data's last issues as in production."""
    span, grid = forecast.issues, forecast.grid
    replayed = max(min(7 if isinstance(grid, IssueGrid) else 24, len(span) // 5), 1)

    def time_argument(position: int) -> str:
        label = timestamp(grid.label(position), grid.tz)
        return shlex.quote(label.isoformat().removesuffix("+00:00"))

    start, end = time_argument(span.stop - replayed), time_argument(span.stop)
    return [
        "dataflow check .",
        "dataflow backtest .",
        f"dataflow fit . --end {start}",
        f"dataflow predict . --start {start} --end {end} --replay",
        "dataflow forecasts .",
        f"dataflow reconcile . --start {start} --end {end}",
    ]
