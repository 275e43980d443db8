"""`inspect_file` reports what a file holds, and proposes the `Table` that reads it."""

from __future__ import annotations

import inspect
import math
import re
import unicodedata
from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, SourceAbsentError, choices, listing, plural
from dataflow_core.graph.data import values
from dataflow_core.graph.data.values import Kind
from dataflow_core.graph.source import Reader
from dataflow_core.sources.files.inference import guess_columns
from dataflow_core.sources.files.long_table import build_long_table
from dataflow_core.sources.parsers.sheet import fold_name
from dataflow_core.sources.parsers.table_parser import LongTable
from dataflow_core.sources.parsers.times import Times, get_zone, read_times
from dataflow_core.sources.readers.ahead import MOST_STEPS_AHEAD
from dataflow_core.sources.table import Table
from dataflow_core.sources.tabular import open_on_sheets, read_source_sheets, table_parser
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.inference import infer_frequency
from dataflow_core.timeline.moments import DAY, format_moment

# All that `Table` takes after the path, in order.
_TABLE_ARGUMENTS = list(inspect.signature(Table).parameters)[1:]
# `Table` refuses these without `freq=`, which is guessed last.
_ARGUMENTS_NEEDING_FREQ = ("label", "offset", "calendar", "ahead")
_OPENING_NAME = re.compile(r"(?:^|[ _])(?:open|opening|start|begin|beginning|from|von)(?:$|[ _])")
_CLOCK_AND_OFFSET = r"[T ](\d\d:\d\d)(?::00)?([+-]\d\d:?\d\d)$"
_FUTURE_ROWS = (
    "Its last rows lie in the future. Check that the times are read as meant. If the rows are a "
    "plan, say with ahead= how many bars before their times they are known."
)
_LOCAL_MIDNIGHT = r"[T ]00:00(?::00)?[+-](?!00:?00)\d\d:?\d\d$"


class ColumnSummary(TypedDict):
    """A field's kind and its count of missing values; and figures, if it has finite numbers."""

    type: Kind
    missing: int
    min: NotRequired[float]
    max: NotRequired[float]
    sum: NotRequired[float]


# A run of bars without any row: its first bar's name, and its length.
Gap = TypedDict("Gap", {"from": str, "bars": int})


@dataclass
class Inspection:
    """What a file holds. Counts are of the file's own rows, repeats included.

    Attributes:
        arguments: The arguments for `Table`, given and guessed.
        notes: What was noticed about how the files are written.
        first: The earliest time.
        last: The latest time.
        doubts: What `Table` takes without a word, but the user should look at.
        columns: The fields, by name.
        duplicates: How many rows have the time, entity and knowledge time of an earlier one.
        backward_steps: How many rows have an earlier time than their entity's row before.
        bars: The number of bars from the first to the last.
        absent: How many pairs of a bar and an entity have no row.
        problem: Why `Table` refuses the file. There is then no reader, and nothing about the grid.
        reader: The opened `Table`.
    """

    path: str
    arguments: dict[str, Any]
    files: int
    notes: list[str]
    rows: int
    first: str
    last: str
    doubts: list[str]
    entities: list[str]
    columns: dict[str, ColumnSummary]
    duplicates: int
    first_duplicate: str | None
    backward_steps: int
    grid: str | None = None
    bars: int | None = None
    absent: int | None = None
    longest_gap: Gap | None = None
    problem: str | None = None
    reader: Reader | None = field(default=None, repr=False)

    @property
    def line(self) -> str:
        """The line of Python that reads the file."""
        return format_call("Table", self.path, self.arguments)


def format_call(kind: str, path: str, arguments: dict[str, Any]) -> str:
    """Return the Python that builds a source of this kind, such as `Table('a.csv', time='t')`."""
    keywords = "".join(f", {name}={value!r}" for name, value in arguments.items())
    return f"{kind}({path!r}{keywords})"


def build_table(path: str, arguments: dict[str, Any]) -> Table:
    """Build a `Table` from a user's arguments. Raise, with the choices, if one is unknown."""
    if unknown := arguments.keys() - _TABLE_ARGUMENTS:
        name = next(iter(unknown))
        listed = choices(name, _TABLE_ARGUMENTS)
        raise DataFlowError(f"Table has no option {name!r}. It has: {listed}")
    return Table(path, **arguments)


def inspect_file(path: str, given: dict[str, Any], *, propose_ahead: bool = False) -> Inspection:
    """Read a file, a folder or a pattern, guessing the arguments of `Table` that are not `given`.

    It raises if the cells cannot be parsed. A fault of the rows as a whole, such as two values for
    one bar, becomes the result's `problem`. Only with `propose_ahead` is `ahead=` guessed, which
    is no argument for a series to forecast.
    """
    early = {name: value for name, value in given.items() if name not in _ARGUMENTS_NEEDING_FREQ}
    sheets = [sheet for sheet in read_source_sheets(build_table(path, early)) if len(sheet.cells)]
    if not sheets:
        raise SourceAbsentError(f"There are no rows in {path}.")
    guessed = guess_columns(sheets, given)

    parser = table_parser(build_table(path, guessed | early))
    as_written = build_long_table(path, sheets, parser.columns, parser.options)
    table = parser.normalize_times(as_written)
    frame, columns, time = table.frame, table.columns, table.columns.time[0]
    tz = parser.choose_zone(frame[time])
    times = read_times([frame[time]], tz, table.origin)
    if "freq" not in given:
        guessed |= _guess_bars(times, tz, time)
    arguments = guessed | given

    repeats = frame.assign(**{time: times.ns}).duplicated(columns.keys).to_numpy()
    row_entities = frame[columns.entity] if columns.entity else np.zeros(len(frame))
    entities = sorted(map(str, pd.unique(row_entities))) if columns.entity else []
    doubts = [_describe_similar_entities(entities)]
    if times.ns.max() > WallClock().now() + DAY and "ahead" not in given:
        doubts.append(_FUTURE_ROWS)
    if "tz" not in given and "calendar" not in given:
        doubts.append(_describe_doubtful_zone(as_written, table))
    result = Inspection(
        path,
        arguments={name: arguments[name] for name in _TABLE_ARGUMENTS if name in arguments},
        files=len(sheets),
        notes=list(dict.fromkeys(note for sheet in sheets for note in sheet.notes)),
        rows=len(frame),
        first=format_moment(times.ns.min(), tz),
        last=format_moment(times.ns.max(), tz),
        doubts=[doubt for doubt in doubts if doubt],
        entities=entities,
        columns={name: _summarize_column(frame[name]) for name in columns.fields or ()},
        duplicates=int(repeats.sum()),
        first_duplicate=format_moment(times.ns[repeats][0], tz) if repeats.any() else None,
        backward_steps=int((pd.Series(times.ns).groupby(row_entities).diff() < 0).sum()),
    )
    try:
        _add_grid(result, open_on_sheets(build_table(path, arguments), path, sheets))
    except DataFlowError as error:
        result.problem = str(error)
    can_be_ahead = columns.known_at and "freq" in arguments and "ahead" not in given
    if propose_ahead and can_be_ahead and result.reader:
        _propose_ahead(result, result.reader)
    return result


def _propose_ahead(result: Inspection, reader: Reader) -> None:
    """Add `ahead=` if most issues hold rows for later bars. An issue is one knowledge time."""
    rows = reader.rows(reader.extent(None))
    leads = rows.position - reader.grid.bins_of(rows.known_at)
    reach = pd.Series(leads).groupby(rows.known_at).max()
    ahead = min(int(reach.quantile(0.5, "higher")), MOST_STEPS_AHEAD) if len(rows) else 0
    if ahead > 0:
        result.arguments["ahead"] = ahead
        result.doubts = [doubt for doubt in result.doubts if doubt != _FUTURE_ROWS]
        result.doubts.append(
            f"Its rows are known about {plural(ahead, 'bar')} before their times, as forecasts and "
            f"plans are. ahead={ahead} gives them to the earlier bars, as they were known then. "
            "The longest step that you forecast is enough."
        )


def _guess_bars(times: Times, tz: str, time_name: str) -> dict[str, str]:
    """Guess `freq=`, and `offset=` and `label=` if needed. Irregular times give none of them."""
    guessed = infer_frequency(times.ns, tz)
    # A date names its period already.
    are_instants = guessed and ("offset" in guessed or Frequency.parse(guessed["freq"]).step)
    if are_instants and not times.all_dates and _OPENING_NAME.search(fold_name(time_name)):
        guessed["label"] = "start"
    return guessed


def _describe_similar_entities(entities: list[str]) -> str | None:
    """Return a warning if some names differ only in case or spacing.

    They are not merged, since tickers such as BCPC and BCpC differ by no more.
    """
    spellings: dict[str, list[str]] = {}
    for name in entities:
        spellings.setdefault(fold_name(unicodedata.normalize("NFKC", name)), []).append(repr(name))
    if groups := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
        return f"The entities {listing(groups)} differ only in case or spacing, but stay apart."
    return None


def _describe_doubtful_zone(as_written: LongTable, normalized: LongTable) -> str | None:
    """Return a warning if the first times suggest that the user should name a time zone."""
    written, times = as_written.time_columns[0][:100], normalized.time_columns[0][:100]
    if written.dtype == "str" and written.str.contains(_LOCAL_MIDNIGHT).all():
        return "The times are local midnights. To read them as days, name their zone with --tz."
    if written.dtype == "str" and written.str.contains(r"[+-]\d\d:?\d\d$").all():
        clocks, offsets = as_written.time_columns[0].str.extract(_CLOCK_AND_OFFSET).nunique()
        if clocks == 1 and offsets > 1:
            return "The times have one local hour. To read them as days, name their zone with --tz."
    # Times are naive if two zones read them differently. Those that were written in several
    # columns have been given a zone already.
    in_utc, elsewhere = (read_times([times], tz, normalized.origin) for tz in ("UTC", "Etc/GMT-1"))
    was_given_zone = get_zone(times) and not get_zone(written)
    if not in_utc.all_dates and (was_given_zone or (in_utc.ns != elsewhere.ns).any()):
        return "No zone is written, so UTC is assumed. If the times are local, give --tz."
    return None


def _summarize_column(column: pd.Series) -> ColumnSummary:
    kind = values.kind_of(values.from_pandas(column, str(column.name)))
    summary = ColumnSummary(type=kind, missing=int(column.isna().sum()))
    if kind in ("float", "integer"):
        numbers = column.dropna().to_numpy(float)
        finite = numbers[np.isfinite(numbers)]
        if len(finite):
            summary.update({"min": finite.min(), "max": finite.max(), "sum": math.fsum(finite)})
    return summary


def _add_grid(result: Inspection, reader: Reader) -> None:
    """Fill in what only the opened `Table` can tell: the grid, and the gaps in it."""
    span = reader.extent(None)
    rows, entity_count = reader.rows(span), max(len(result.entities), 1)
    cells = np.unique((rows.position - span.start) * entity_count + rows.entity)
    result.reader, result.grid, result.bars = reader, str(reader.grid), len(span)
    result.absent = len(span) * entity_count - len(cells)
    bars = np.unique(rows.position)
    if len(bars) < len(span):
        before_gap = int(np.diff(bars).argmax())
        length = int(bars[before_gap + 1] - bars[before_gap] - 1)
        result.longest_gap = {"from": reader.grid.name_bar(bars[before_gap] + 1), "bars": length}
