"""The settings of a first forecast, from a look at the user's data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data.block import width
from dataflow_core.graph.source import Reader, open_source
from dataflow_core.sources import Events
from dataflow_core.sources.inspection import Inspection, call_text, inspect_file
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.moments import DAY, HOUR, MINUTE, format_duration

_SEASONS = {"1D": [7], "B": [5], "W": [52], "M": [12], "Q": [4]}
_LEAST_SEASONS, _LONGEST_SEASON = 4, 2_100
_LEAST_SHARE_WITH_LAG = 0.9
TOTALS = ("sum", "count")
_COUNTER = re.compile(
    r"(?:^|[ _])(?:id|year|quarter|month|week|day|hour)$|^(?:no|index|instant|column 1)$"
)
_TO_AGGREGATE = "To aggregate its rows into bars, give for example --freq 1D --aggregate sum."


@dataclass(frozen=True)
class Proposal:
    """`kind` is the source's class, and `line` the call that makes it."""

    kind: str
    arguments: dict[str, Any]
    target: str
    reader: Reader
    line: str
    doubts: list[str]


def source_for(
    path: str, given: dict[str, Any], target: str | None, aggregate: str | None
) -> Proposal:
    if aggregate:
        return _events_for(path, given, target, aggregate)
    found = inspect_file(path, given)
    if found.problem or not found.reader:
        hint = f" {_TO_AGGREGATE}" if "Events" in str(found.problem) else ""
        raise DataFlowError(f"{found.problem}{hint}")
    if "freq" not in found.arguments:
        reason = f"The times in {path} are irregular, so they cannot be put on a schedule."
        raise DataFlowError(" ".join([reason, _TO_AGGREGATE, *found.doubts]))
    target = _target(found, target)
    arguments = found.arguments | {"fields": [target]}
    return Proposal("Table", arguments, target, found.reader, found.line, found.doubts)


def _events_for(path: str, given: dict[str, Any], target: str | None, how: str) -> Proposal:
    if "freq" not in given:
        raise DataFlowError("--aggregate needs --freq, the length of the bars to make.")
    # Events that share a moment say nothing of entities, so these are not guessed.
    found = inspect_file(path, {"entity": None} | given)
    target = _target(found, target)
    arguments = {k: v for k, v in found.arguments.items() if v is not None and k != "fields"}
    arguments["how"] = {target: how}
    reader, line = open_source(Events(path, **arguments)), call_text("Events", path, arguments)
    return Proposal(
        "Events", arguments, target, reader, line, [*found.doubts, *_about_bins(reader, how)]
    )


def _about_bins(reader: Reader, how: str) -> Iterator[str]:
    span, grid = reader.extent(None), reader.grid
    rows, last = reader.rows(span), grid.name_bar(span.stop - 1)
    yield f"Each bar is labelled with its end: the last rows make the bar {last}."
    empty = 1 - rows.begins_cell().sum() / (len(span) * width(reader.entities))
    if empty >= 0.01:
        then = "count as 0" if how in TOTALS else "are missing; longer bars would have fewer such"
        yield f"{empty:.0%} of the bars have no row, and {then}."
    counts = np.bincount(rows.position - span.start)
    if how in TOTALS and len(counts) > 2 and counts[-1] < 0.8 * counts[1:-1].min():
        end = last.replace(" ", "T")
        yield f"The last bar has the fewest rows. If it is unfinished, backtest with --end {end}."


def _target(found: Inspection, wanted: str | None) -> str:
    numeric = [name for name, column in found.columns.items() if "sum" in column]
    by_folded = {name.casefold(): name for name in numeric}
    if wanted is None and numeric:
        others = (name for name in numeric if not _COUNTER.search(name.casefold()))
        others = (n for n in others if found.columns[n]["min"] < found.columns[n]["max"])
        return by_folded.get("close") or next(others, numeric[0])
    if (wanted or "").casefold() not in by_folded:
        offered = choices(wanted, numeric)
        raise DataFlowError(f"The target must be a column of numbers. {found.path} has: {offered}")
    return by_folded[(wanted or "").casefold()]


def lags_for(source: Proposal, horizon: int) -> list[int]:
    """The last three bars, and for each season those a season before now and before the target.

    A season is left out if it often reaches into a gap, as a day before Monday's trading does.
    """
    freq, span = source.arguments["freq"], source.reader.extent(None)
    seasons = _SEASONS.get(freq) or _SEASONS.get(str(freq)[0], [])
    if step := Frequency.parse(freq).step:
        seasons = [length // step for length in (DAY, 7 * DAY) if length % step == 0]
    rows, count = source.reader.rows(span), width(source.reader.entities)
    cells = np.unique((rows.position - span.start) * count + rows.entity)

    def share_with(lag: int) -> float:
        return float(np.isin(cells[cells >= lag * count] - lag * count, cells).mean())

    usable = [s for s in seasons if s <= min(len(span) / _LEAST_SEASONS, _LONGEST_SEASON)]
    least = _LEAST_SHARE_WITH_LAG * share_with(1)
    usable = [s for s in usable if share_with(s) >= least]
    return sorted({0, 1, 2, *usable, *(-horizon % season for season in usable)})


def embargo_for(reader: Reader) -> str:
    """Whole minutes, in which 99 of 100 bars first became known."""
    rows = reader.rows(reader.extent(None))
    late = (rows.known_at - reader.grid.completions(rows.position))[rows.begins_cell()]
    return format_duration(-(-max(int(np.quantile(late, 0.99)), 0) // MINUTE) * MINUTE)


def schedule_for(step: int | None) -> str:
    if step is None or step >= HOUR:
        return "@hourly" if step else "@daily"
    return f"*/{max(step // MINUTE, 1)} * * * *"
