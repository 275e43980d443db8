"""Propose a first forecast's source, target, lags, embargo and schedule from the user's data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dataflow_core.errors import DataFlowError, choices, plural
from dataflow_core.graph.data.block import entity_count
from dataflow_core.graph.source import Reader, open_source
from dataflow_core.sources import Events
from dataflow_core.sources.inspection import Inspection, format_call, inspect_file
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.moments import DAY, HOUR, MINUTE, format_duration

# A week and a year, in the units of calendar bars. The first that is several whole bars is used.
_SEASONS = {"day": [7, 364], "business day": [5, 260], "month": [12], "half month": [24]}
# A season becomes a lag only if the data holds it this often, and it is at most this long.
_MIN_SEASON_REPEATS = 4
_MAX_SEASON_BARS = 2_100
# A seasonal lag must find a row at least this often, relative to the lag of one bar.
_MIN_LAG_COVERAGE = 0.9
# The aggregates for which a bar without a row is 0, and not missing.
TOTALS = ("sum", "count")
# The names of columns that number or date the rows, and so make a poor default target.
_COUNTER_NAME = re.compile(
    r"(?:^|[ _])(?:id|year|quarter|month|week|day|hour)$|^(?:no|index|instant|column 1)$"
)
_AGGREGATE_HINT = "To aggregate its rows into bars, give for example --freq 1D --aggregate sum."


@dataclass(frozen=True)
class SourceProposal:
    """A source that reads the user's data, and the column to forecast.

    Attributes:
        class_name: "Table", or "Events" for rows that are aggregated into bars.
        arguments: The class's keyword arguments, without the path.
        reader: The opened data.
        call: The Python call that makes the source, to show to the user.
        doubts: Sentences on what the user should check in the data.
    """

    class_name: str
    arguments: dict[str, Any]
    target: str
    reader: Reader
    call: str
    doubts: list[str]


def propose_source(
    path: str, given: dict[str, Any], target: str | None, aggregate: str | None
) -> SourceProposal:
    """Inspect a file and propose a `Table` for it, or `Events` if `aggregate` is given.

    `given` holds the source's arguments that the user stated. The rest are guessed.
    """
    if aggregate:
        return _propose_events(path, given, target, aggregate)
    inspection = inspect_file(path, given)
    if inspection.problem or not inspection.reader:
        hint = f" {_AGGREGATE_HINT}" if "Events" in str(inspection.problem) else ""
        raise DataFlowError(f"{inspection.problem}{hint}")
    if "freq" not in inspection.arguments:
        reason = f"The times in {path} are irregular, so they cannot be put on a schedule."
        raise DataFlowError(" ".join([reason, _AGGREGATE_HINT, *inspection.doubts]))
    target = _choose_target(inspection, target)
    arguments = inspection.arguments | {"fields": [target]}
    return SourceProposal(
        "Table", arguments, target, inspection.reader, inspection.line, inspection.doubts
    )


def _propose_events(
    path: str, given: dict[str, Any], target: str | None, how: str
) -> SourceProposal:
    """Propose an `Events` source that aggregates the target into bars by `how`."""
    if "freq" not in given:
        raise DataFlowError("--aggregate needs --freq, the length of the bars to make.")
    # Events that share a moment say nothing of entities, so these are not guessed.
    inspection = inspect_file(path, {"entity": None} | given)
    target = _choose_target(inspection, target)
    arguments = {
        name: value
        for name, value in inspection.arguments.items()
        if value is not None and name != "fields"
    }
    arguments["how"] = {target: how}
    reader = open_source(Events(path, **arguments))
    call = format_call("Events", path, arguments)
    doubts = [*inspection.doubts, *_aggregation_notes(reader, how)]
    return SourceProposal("Events", arguments, target, reader, call, doubts)


def _aggregation_notes(reader: Reader, how: str) -> Iterator[str]:
    """Yield notes on the bars made from events: their labels, empty ones, an unfinished last."""
    span, grid = reader.extent(None), reader.grid
    rows, last_bar = reader.rows(span), grid.name_bar(span.stop - 1)
    yield f"Each bar is labelled with its end: the last rows make the bar {last_bar}."
    for reason, count in reader.count_left_out(None, None, pieces=1).items():
        if count:
            yield f"It leaves out {plural(count, 'row')} {reason}."
    empty_share = 1 - rows.begins_cell().sum() / (len(span) * entity_count(reader.entities))
    if empty_share >= 0.01:
        fate = "count as 0" if how in TOTALS else "are missing; longer bars would have fewer such"
        yield f"{empty_share:.0%} of the bars have no row, and {fate}."
    rows_per_bar = np.bincount(rows.position - span.start)
    is_last_short = len(rows_per_bar) > 2 and rows_per_bar[-1] < 0.8 * rows_per_bar[1:-1].min()
    if how in TOTALS and is_last_short:
        end = last_bar.replace(" ", "T")
        yield f"The last bar has the fewest rows. If it is unfinished, backtest with --end {end}."


def _choose_target(inspection: Inspection, requested: str | None) -> str:
    """Return the numeric column that was requested, ignoring case, or else a likely one.

    That is `close` if there is one, or else the first that is neither a counter nor constant.
    """
    summaries = inspection.columns
    # Only the summary of a numeric column has a sum.
    numeric = [name for name, summary in summaries.items() if "sum" in summary]
    by_lower_case = {name.casefold(): name for name in numeric}
    if requested is None and numeric:
        likely = (
            name
            for name in numeric
            if not _COUNTER_NAME.search(name.casefold())
            and summaries[name]["min"] < summaries[name]["max"]
        )
        return by_lower_case.get("close") or next(likely, numeric[0])
    target = by_lower_case.get((requested or "").casefold())
    if target is None:
        offered = choices(requested, numeric)
        raise DataFlowError(
            f"The target must be a column of numbers. {inspection.path} has: {offered}"
        )
    return target


def propose_lags(source: SourceProposal, horizon: int) -> list[int]:
    """Return the lags to use as features, in ascending order.

    They are the last three bars and, for each season, the bar one season before now and the latest
    bar that lies whole seasons before the target. A season is left out if it often reaches into a
    gap, as the day before Monday's trading does.
    """
    seasons = _find_seasons(Frequency.parse(source.arguments["freq"]))
    span = source.reader.extent(None)
    rows, num_entities = source.reader.rows(span), entity_count(source.reader.entities)
    # One number for each bar and entity that has a row.
    cells = np.unique((rows.position - span.start) * num_entities + rows.entity)

    def coverage(lag: int) -> float:
        """Return the share of cells whose entity also has a row `lag` bars earlier."""
        offset = lag * num_entities
        return float(np.isin(cells[cells >= offset] - offset, cells).mean())

    longest = min(len(span) / _MIN_SEASON_REPEATS, _MAX_SEASON_BARS)
    min_coverage = _MIN_LAG_COVERAGE * coverage(1)
    usable = [s for s in seasons if s <= longest and coverage(s) >= min_coverage]
    return sorted({0, 1, 2, *usable, *(-horizon % season for season in usable)})


def _find_seasons(frequency: Frequency) -> list[int]:
    """Return the lengths in bars of the seasons that such bars usually have."""
    if step := frequency.step:
        return [length // step for length in (DAY, 7 * DAY) if length % step == 0]
    assert frequency.period is not None
    unit, every = frequency.period.period, frequency.period.every
    lengths = _SEASONS.get(unit.removesuffix(" start").removesuffix(" end"), _SEASONS["month"])
    return [length // every for length in lengths if length > every and length % every == 0][:1]


def propose_embargo(reader: Reader) -> str:
    """Return the delay within which 99% of the bars first became known, rounded up to minutes."""
    rows = reader.rows(reader.extent(None))
    delays = (rows.known_at - reader.grid.completions(rows.position))[rows.begins_cell()]
    delay = max(int(np.quantile(delays, 0.99)), 0)
    minutes = (delay + MINUTE - 1) // MINUTE
    return format_duration(minutes * MINUTE)


def propose_schedule(step: int | None) -> str:
    """Return the cron line on which to predict bars of `step` nanoseconds.

    `step` is None for calendar bars, such as days or months, which are predicted daily.
    """
    if step is None:
        return "@daily"
    if step >= HOUR:
        return "@hourly"
    return f"*/{max(step // MINUTE, 1)} * * * *"
