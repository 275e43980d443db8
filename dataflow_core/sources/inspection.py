"""What is in a file, and the `Table` that reads it."""

from __future__ import annotations

import inspect
import math
import unicodedata
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, SourceAbsentError, choices, listing
from dataflow_core.graph.data import values
from dataflow_core.graph.source import Reader
from dataflow_core.sources.files.discovery import contents_of, files_at
from dataflow_core.sources.files.inference import guessed_bars, guessed_columns
from dataflow_core.sources.files.long_table import long_table, sheets_in
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import folded
from dataflow_core.sources.parsers.times import own_zone, read_times
from dataflow_core.sources.table import Table
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import DAY, format_moment

_ARGUMENTS = list(inspect.signature(Table).parameters)[1:]
_LOCAL_MIDNIGHT = r"[T ]00:00(?::00)?[+-](?!00:?00)\d\d:?\d\d$"


@dataclass
class Inspection:
    """Counts are of the file's rows, repeats included. `problem` is why `Table` refuses it.

    `doubts` are what `Table` takes without a word, but the user should look at.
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
    columns: dict[str, dict[str, Any]]
    duplicates: int
    first_duplicate: str | None
    backward_steps: int
    grid: str | None = None
    bars: int | None = None
    absent: int | None = None
    longest_gap: dict[str, Any] | None = None
    problem: str | None = None
    reader: Reader | None = field(default=None, repr=False)

    @property
    def line(self) -> str:
        return call_text("Table", self.path, self.arguments)


def call_text(kind: str, path: str, arguments: dict[str, Any]) -> str:
    written = "".join(f", {name}={value!r}" for name, value in arguments.items())
    return f"{kind}({path!r}{written})"


def table_with(path: str, arguments: dict[str, Any]) -> Table:
    for name in arguments.keys() - _ARGUMENTS:
        raise DataFlowError(f"Table has no option {name!r}. It has: {choices(name, _ARGUMENTS)}")
    return Table(path, **arguments)


def inspect_file(path: str, given: dict[str, Any]) -> Inspection:
    needing_freq = ("label", "offset", "calendar")
    plain = {name: value for name, value in given.items() if name not in needing_freq}
    table = table_with(path, plain)
    assert table._location is not None
    root, found = files_at(table._location)
    sheets = sheets_in(contents_of(found, root), table._columns, table._options)
    if not (sheets := [sheet for sheet in sheets if len(sheet.cells)]):
        raise SourceAbsentError(f"There are no rows in {path}.")
    guessed = guessed_columns(sheets, given)
    table = table_with(path, guessed | plain)
    written, written_columns, origin = long_table(path, sheets, table._columns, table._options)
    frame, columns, origin = table._settled(written, written_columns, origin)
    tz = table._zone_for(frame[columns.time[0]])
    times = read_times([frame[columns.time[0]]], tz, origin)
    if "freq" not in given:
        guessed |= guessed_bars(times.ns, times.all_dates, tz, columns.time[0])
    chosen = guessed | given
    repeats = frame.assign(**{columns.time[0]: times.ns}).duplicated(columns.keys).to_numpy()
    series = frame[columns.entity] if columns.entity else np.zeros(len(frame))
    entities = sorted(map(str, pd.unique(series))) if columns.entity else []
    doubts = [_alike(entities)]
    if times.ns.max() > WallClock().now() + DAY:
        doubts.append("Its last rows lie in the future. Check that the times are read as meant.")
    if "tz" not in given and "calendar" not in given:
        doubts.append(
            _about_the_zone(
                written[written_columns.time[0]][:100], frame[columns.time[0]][:100], origin
            )
        )
    result = Inspection(
        path,
        arguments={name: chosen[name] for name in _ARGUMENTS if name in chosen},
        files=len(sheets),
        notes=list(dict.fromkeys(note for sheet in sheets for note in sheet.notes)),
        rows=len(frame),
        first=format_moment(times.ns.min(), tz),
        last=format_moment(times.ns.max(), tz),
        doubts=[*filter(None, doubts)],
        entities=entities,
        columns={name: _summary(frame[name]) for name in columns.fields or ()},
        duplicates=int(repeats.sum()),
        first_duplicate=format_moment(times.ns[repeats][0], tz) if repeats.any() else None,
        backward_steps=int((pd.Series(times.ns).groupby(series).diff() < 0).sum()),
    )
    try:
        _add_grid(result, table_with(path, chosen)._read_sheets(path, sheets))
    except DataFlowError as error:
        result.problem = str(error)
    return result


def _alike(entities: list[str]) -> str | None:
    """They are not merged, since tickers such as BCPC and BCpC differ by no more."""
    spellings: dict[str, list[str]] = {}
    for name in entities:
        spellings.setdefault(folded(unicodedata.normalize("NFKC", name)), []).append(repr(name))
    if groups := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
        return f"The entities {listing(groups)} differ only in case or spacing, but stay apart."
    return None


def _about_the_zone(written: pd.Series, settled: pd.Series, origin: Origin) -> str | None:
    """`settled` has the zone already, if the times were written in several columns."""
    if written.dtype == "str" and written.str.contains(_LOCAL_MIDNIGHT).all():
        return "The times are local midnights. To read them as days, name their zone with --tz."
    here, elsewhere = (read_times([settled], tz, origin) for tz in ("UTC", "Etc/GMT-1"))
    was_placed = own_zone(settled) and not own_zone(written)
    if not here.all_dates and (was_placed or (here.ns != elsewhere.ns).any()):
        return "No zone is written, so UTC is assumed. If the times are local, give --tz."
    return None


def _summary(column: pd.Series) -> dict[str, Any]:
    kind = values.kind_of(values.from_pandas(column, str(column.name)))
    summary: dict[str, Any] = {"type": kind, "missing": int(column.isna().sum())}
    if kind in ("float", "integer"):
        numbers = column.dropna().to_numpy(float)
        if len(numbers := numbers[np.isfinite(numbers)]):
            summary |= {"min": numbers.min(), "max": numbers.max(), "sum": math.fsum(numbers)}
    return summary


def _add_grid(result: Inspection, reader: Reader) -> None:
    span = reader.extent(None)
    rows, count = reader.rows(span), max(len(result.entities), 1)
    cells = np.unique((rows.position - span.start) * count + rows.entity)
    result.reader, result.grid, result.bars = reader, str(reader.grid), len(span)
    result.absent = len(span) * count - len(cells)
    bars = np.unique(rows.position)
    if len(bars) < len(span):
        at = int(np.diff(bars).argmax())
        length = int(bars[at + 1] - bars[at] - 1)
        result.longest_gap = {"from": reader.grid.name_bar(bars[at] + 1), "bars": length}
