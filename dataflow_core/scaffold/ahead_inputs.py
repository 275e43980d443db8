"""Propose the sources of the inputs that are known ahead, such as weather forecasts or a plan."""

from __future__ import annotations

import glob
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dataflow_core.errors import DataFlowError, choices, listing, plural
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Entities
from dataflow_core.graph.source import Reader, open_source
from dataflow_core.scaffold.forecast_settings import ForecastProposal, split_commas
from dataflow_core.scaffold.proposal import SourceProposal
from dataflow_core.sources.files.inference import find_time_columns, guess_columns
from dataflow_core.sources.inspection import build_table, inspect_file
from dataflow_core.sources.parsers.columns import parse_column_names
from dataflow_core.sources.tabular import read_source_sheets
from dataflow_core.timeline import issues
from dataflow_core.timeline.span import Span

# The arguments of the target's source that say where its bars lie. Another file is read likewise.
_GRID_ARGUMENTS = ("freq", "label", "calendar", "offset")
# How many of the last issues are looked at, and the share of them below which gaps get a note.
_ISSUES_SAMPLED = 500
_USUAL_COVERAGE = 0.9


@dataclass(frozen=True)
class AheadProposal:
    """A `Table` with `ahead=`: its path, its other arguments, and what the user should check."""

    path: str
    arguments: dict[str, Any]
    fields: list[str]
    doubts: list[str]

    def describe(self) -> str:
        """Return a sentence on what it reads, and on when that counts as known."""
        if known_at := self.arguments.get("known_at"):
            when = f"Each forecast gets the latest issue by then, as the column {known_at!r} says."
        else:
            when = (
                f"Each row counts as known {plural(self.arguments['ahead'], 'bar')} early. If they "
                "are measured afterwards, as weather is, the backtest will look too good."
            )
        return f"Known ahead: {listing(self.fields)}, from {self.path}. {when}"


def split_files_and_columns(given: Sequence[str]) -> tuple[list[str], list[str]]:
    """Tell the values of `--ahead` that are files, folders, patterns or URLs from column names."""
    files = [
        text for text in given if "://" in text or os.path.exists(text) or _matches_files(text)
    ]
    return files, [text for text in given if text not in files]


def _matches_files(pattern: str) -> bool:
    return bool(glob.glob(os.path.expanduser(pattern), recursive=True))


def resolve_columns(given: Sequence[str], path: str, columns: Sequence[str]) -> list[str]:
    """Return the columns that the user named, ignoring case, or raise if one is not there."""
    by_lower_case = {name.casefold(): name for name in columns}
    found = []
    for text in given:
        # A column's own name may hold a comma.
        for name in [text] if text.casefold() in by_lower_case else split_commas([text]):
            if name.casefold() not in by_lower_case:
                raise DataFlowError(
                    f"--ahead is {name!r}, which is neither a file nor a column of values in "
                    f"{path}. That has: {choices(name, columns)}"
                )
            found.append(by_lower_case[name.casefold()])
    return list(dict.fromkeys(found))


def propose_columns(
    source: SourceProposal, columns: list[str], forecast: ForecastProposal, embargo: int
) -> AheadProposal:
    """Propose a second `Table` of the target's own file, for its columns that are known ahead."""
    if source.class_name != "Table":
        raise DataFlowError("With --aggregate, give --ahead a file of its own, with a row a bar.")
    if source.target in columns:
        raise DataFlowError(f"{source.target!r} is the target, so it cannot be known ahead.")
    arguments = {name: value for name, value in source.arguments.items() if name != "delay"}
    return _propose(source.path, arguments | {"fields": columns}, [], source, forecast, embargo)


def propose_file(
    path: str,
    given: dict[str, Any],
    source: SourceProposal,
    forecast: ForecastProposal,
    embargo: int,
) -> AheadProposal:
    """Propose a `Table` for a file of its own. `given` holds the arguments that the user stated."""
    inherited = {key: source.arguments[key] for key in _GRID_ARGUMENTS if key in source.arguments}
    if "tz" in source.arguments or source.reader.grid.tz != "UTC":
        inherited["tz"] = source.reader.grid.tz
    try:
        if not given.keys() & {"time", "known_at"}:
            _require_clear_times(path, inherited | given)
        inspection = inspect_file(path, inherited | given)
        if inspection.problem:
            raise DataFlowError(inspection.problem)
    except DataFlowError as error:
        hint = "Give this file's options as --ahead-set KEY=VALUE."
        raise DataFlowError(
            str(error) if "--ahead-set" in str(error) else f"{error}\n{hint}"
        ) from None
    # Rows in the future are what this file is for, and the zone was doubted for the target.
    doubts = [d for d in inspection.doubts if "future" not in d and d not in source.doubts]
    doubts = [f"In {path}: {doubt}" for doubt in doubts]
    return _propose(path, inspection.arguments, doubts, source, forecast, embargo)


def _require_clear_times(path: str, given: dict[str, Any]) -> None:
    """Raise if a further column of times may say when a row was issued: to ignore it would leak."""
    sheets = [sheet for sheet in read_source_sheets(build_table(path, given)) if len(sheet.cells)]
    if not sheets:
        return
    guessed, columns = guess_columns(sheets, given), find_time_columns(sheets[0])
    if "known_at" not in guessed and set(columns).difference(parse_column_names(guessed["time"])):
        raise DataFlowError(
            f"{path} has several columns of times: {listing(columns)}. If one says when each row "
            "was issued, name it with --ahead-set known_at=COLUMN. If none does, name the one that "
            "a row is for with --ahead-set time=COLUMN."
        )


def _propose(
    path: str,
    arguments: dict[str, Any],
    doubts: list[str],
    source: SourceProposal,
    forecast: ForecastProposal,
    embargo: int,
) -> AheadProposal:
    """Open the source as the system will, and check that it serves the forecast."""
    arguments = arguments | {"ahead": arguments.get("ahead", forecast.steps[-1])}
    reader = open_source(build_table(path, arguments)).with_embargo(embargo)
    if not source.reader.grid.has_bars_of(reader.grid):
        raise DataFlowError(
            f"{path} has {reader.grid}, but {source.path} has {source.reader.grid}. Inputs that "
            "are known ahead need the target's bars."
        )
    _require_shared_entities(path, reader.entities, source)
    fields = [name for name in reader.kinds if f"{name}+1" in reader.kinds]
    first_step, last_step = forecast.steps[0], min(_last_usual_step(forecast), arguments["ahead"])
    if not _coverage(reader, source, forecast, fields, min(first_step, last_step)).any():
        raise DataFlowError(
            f"No value of {path} is known {plural(first_step, 'bar')} before it is due, at any of "
            "the last issues. Check its times, and that a known_at column says when each row was "
            "issued."
        )
    coverage = _coverage(reader, source, forecast, fields, last_step)
    if coverage.mean() < _USUAL_COVERAGE:
        doubts.append(
            f"Only {coverage.mean():.0%} of the last issues find values {plural(last_step, 'bar')} "
            f"ahead in {path}. The others do without."
        )
    elif not coverage[-1]:
        doubts.append(
            f"{path} does not reach {plural(last_step, 'bar')} beyond the last issue. In "
            "production it must hold the rows to come, or the forecast does without them."
        )
    return AheadProposal(path, arguments, fields, doubts)


def _require_shared_entities(path: str, entities: Entities, source: SourceProposal) -> None:
    """Raise unless a file serves all entities alike, or names some of the target's."""
    targets = source.reader.entities
    if entities is not None and set(entities).isdisjoint(targets or ()):
        raise DataFlowError(
            f"{path} has the entities {listing(entities)}, but {source.path} has "
            f"{listing(targets) if targets else 'none'}. Spell them alike, or name the right "
            "column with --ahead-set entity=COLUMN."
        )


def _last_usual_step(forecast: ForecastProposal) -> int:
    """Return the last step, without the one that only a day of 25 hours or the like has."""
    steps = forecast.arguments["steps"]
    if not isinstance(steps, str):
        return forecast.steps[-1]
    period: Any = steps.split()[-1]
    lasts = issues.steps_of_next_period(forecast.grid, forecast.issues.positions(), period)[1]
    return int(np.median(lasts))


def _coverage(
    reader: Reader, source: SourceProposal, forecast: ForecastProposal, fields: list[str], step: int
) -> values.Floats:
    """Return, for each of the last issues, the share of entities that know a value at this step."""
    bars = issues.target_bars(forecast.grid, forecast.issues.positions()[-_ISSUES_SAMPLED:])
    span = Span(int(bars[0]), int(bars[-1]) + 1)
    block = reader.read(span, None, reader.entities, [f"{name}+{step}" for name in fields])
    arrays = block.for_entities(source.reader.entities).fields.values()
    is_known = np.any([~values.is_missing(array[:, bars - span.start]) for array in arrays], axis=0)
    return np.asarray(is_known.mean(axis=0))
