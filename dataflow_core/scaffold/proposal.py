"""Propose a first forecast's source and target from the user's data."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dataflow_core.errors import DataFlowError, choices, plural
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import entity_count
from dataflow_core.graph.source import Reader, open_source, source_delay
from dataflow_core.sources import Events, Table
from dataflow_core.sources.inspection import Inspection, format_call, inspect_file
from dataflow_core.timeline.span import Span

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
        columns: All the file's columns of values.
        reader: The opened data.
        doubts: Sentences on what the user should check in the data.
    """

    class_name: str
    path: str
    arguments: dict[str, Any]
    target: str
    columns: list[str]
    reader: Reader
    doubts: list[str]

    @property
    def call(self) -> str:
        """The Python call that makes the source, to show to the user."""
        return format_call(self.class_name, self.path, self.arguments)

    @property
    def needs_embargo(self) -> bool:
        """Whether its rows come after no fixed delay, so that a system must state its embargo."""
        source = (Table if self.class_name == "Table" else Events)(self.path, **self.arguments)
        return source_delay(source) is None

    def find_target_bars(self) -> Span:
        """Return the bars from the target's first value to its last. A plan's rows may follow."""
        span = self.reader.extent(None)
        block = self.reader.read(span, None, self.reader.entities, [self.target])
        filled = np.flatnonzero(~values.is_missing(block.fields[self.target]).all(axis=0))
        return Span(span.start + int(filled[0]), span.start + int(filled[-1]) + 1)


def propose_source(
    path: str,
    given: dict[str, Any],
    target: str | None,
    aggregate: str | None,
    known_ahead: Sequence[str] = (),
) -> SourceProposal:
    """Inspect a file and propose a `Table` for it, or `Events` if `aggregate` is given.

    `given` holds the source's arguments that the user stated. The rest are guessed. A column
    that is named in `known_ahead` is never guessed to be the target.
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
    target = _choose_target(inspection, target, known_ahead)
    arguments, columns = inspection.arguments | {"fields": [target]}, list(inspection.columns)
    return SourceProposal(
        "Table", path, arguments, target, columns, inspection.reader, inspection.doubts
    )


def _propose_events(
    path: str, given: dict[str, Any], target: str | None, how: str
) -> SourceProposal:
    """Propose an `Events` source that aggregates the target into bars by `how`."""
    if "freq" not in given:
        raise DataFlowError("--aggregate needs --freq, the length of the bars to make.")
    # Events that share a moment say nothing of entities, so these are not guessed.
    inspection = inspect_file(path, {"entity": None} | given)
    target = _choose_target(inspection, target, ())
    arguments = {
        name: value
        for name, value in inspection.arguments.items()
        if value is not None and name != "fields"
    }
    arguments["how"] = {target: how}
    reader = open_source(Events(path, **arguments))
    doubts = [*inspection.doubts, *_aggregation_notes(reader, how)]
    columns = list(inspection.columns)
    return SourceProposal("Events", path, arguments, target, columns, reader, doubts)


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


def _choose_target(
    inspection: Inspection, requested: str | None, known_ahead: Sequence[str]
) -> str:
    """Return the numeric column that was requested, ignoring case, or else a likely one.

    That is `close` if there is one, or else the first that is neither a counter nor constant.
    """
    summaries = inspection.columns
    # Only the summary of a numeric column has a sum.
    numeric = [name for name, summary in summaries.items() if "sum" in summary]
    if requested is None:
        inputs = {name.casefold() for name in known_ahead}
        numeric = [name for name in numeric if name.casefold() not in inputs]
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
