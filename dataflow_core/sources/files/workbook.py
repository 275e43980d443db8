"""Excel's .xlsx."""

from __future__ import annotations

import datetime as dt
import io
import re
import warnings
import zipfile
from typing import Any

import pandas as pd

from dataflow_core.errors import DataFlowError, choices, listing
from dataflow_core.sources.files.header import ROWS_SEARCHED, find_header
from dataflow_core.sources.parsers.columns import Columns
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import Sheet, folded, tidied

Rows = dict[int, tuple[Any, ...]]
_NEVER_COMPUTED = re.compile(rb'<c r="(\w+)"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def read_workbook(name: str, content: bytes, columns: Columns, options: Options) -> Sheet | None:
    tabs = _tabs(name, content)
    if not tabs:
        return None
    title = _chosen(tabs, columns, options.sheet, Origin(name))
    lines, rows = list(tabs[title]), list(tabs[title].values())
    header = find_header(rows[:ROWS_SEARCHED], lines, columns, options, Origin(name))
    width = max(map(len, rows))
    names = header.names + [""] * (width - len(header.names))
    entities = header.entities and header.entities + [None] * (width - len(header.entities))
    data = rows[header.size : max(len(rows) - options.footer, 0)]
    cells = pd.DataFrame([row + (None,) * (width - len(row)) for row in data], dtype=object)
    cells = cells.reindex(columns=range(width))
    for place in cells:
        cells[place] = _with_times_as_text(cells[place])
    origin = Origin.counting(name, f"sheet {title!r}, row", lambda row: lines[header.size + row])
    return Sheet(cells, names, origin, entities, notes=[f"sheet {title!r}", *header.notes])


def _tabs(name: str, content: bytes) -> dict[str, Rows]:
    """The sheets and rows that are not empty, by their names and numbers."""
    import openpyxl

    tabs = {}
    try:
        # It warns of styles and extensions that it would drop on saving.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for tab in book.worksheets:
                tab.reset_dimensions()
                rows = enumerate(tab.iter_rows(values_only=True), 1)
                tabs[tab.title] = {n: tuple(row) for n, row in rows if any(map(tidied, row))}
    except Exception as error:
        raise DataFlowError(f"Cannot read {name}: {error}. Save it as .xlsx or CSV.") from error
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in (m for m in archive.namelist() if m.startswith("xl/worksheets/")):
            if formula := _NEVER_COMPUTED.search(archive.read(member)):
                raise Origin(name).error(
                    f"the formula in {formula[1].decode()} was never computed. Open the workbook "
                    "and save it."
                )
    return {title: rows for title, rows in tabs.items() if rows}


def _chosen(tabs: dict[str, Rows], columns: Columns, wanted: str | None, origin: Origin) -> str:
    if wanted is not None:
        for title in tabs:
            if folded(title) == folded(wanted):
                return title
        raise origin.error(f"no sheet with data is named {wanted!r}: {choices(wanted, tabs)}")
    keys = {*map(folded, columns.keys)}
    fitting = [
        title
        for title, rows in tabs.items()
        if any(keys <= {*map(folded, row)} for row in list(rows.values())[:ROWS_SEARCHED])
    ] or list(tabs)
    if len(fitting) > 1:
        raise origin.error(f"it has the sheets {listing(fitting)}. Choose one with sheet=.")
    return fitting[0]


def _with_times_as_text(column: pd.Series) -> pd.Series:
    """Excel holds a date as its midnight, so only a whole column can say that it has dates."""
    moments = [cell for cell in column if isinstance(cell, dt.datetime)]
    are_dates = all(moment.time() == dt.time() for moment in moments)

    def text(cell: object) -> object:
        if isinstance(cell, dt.timedelta):
            minutes, seconds = divmod(round(cell.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        if isinstance(cell, dt.datetime) and are_dates:
            cell = cell.date()
        return cell.isoformat() if isinstance(cell, dt.date | dt.time) else cell

    return pd.Series([text(cell) for cell in column], dtype=object)
