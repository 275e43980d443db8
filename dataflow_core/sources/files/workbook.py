"""These functions read one worksheet of an Excel workbook (.xlsx)."""

from __future__ import annotations

import datetime as dt
import io
import re
import warnings
import zipfile
from typing import Any

import pandas as pd

from dataflow_core.errors import DataFlowError, choices, listing
from dataflow_core.sources.files.compression import ZIP_MAGIC
from dataflow_core.sources.files.header import ROWS_SEARCHED, find_header
from dataflow_core.sources.parsers.columns import Columns
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import Sheet, clean_name, fold_name

# The rows of a worksheet that are not empty, by their numbers.
Worksheet = dict[int, tuple[Any, ...]]
_OPTIONS = ("header", "footer", "entity_from_name", "sheet", "decimal")
_UNCOMPUTED_FORMULA = re.compile(rb'<c r="(\w+)"(?: s="\d+")?><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')


def is_workbook(content: bytes) -> bool:
    """Return whether an unpacked file is a workbook, the only kind of zip that stays whole."""
    return content.startswith(ZIP_MAGIC)


def read_workbook(name: str, content: bytes, columns: Columns, options: Options) -> Sheet | None:
    """Read the worksheet that the user means. Return None if all are empty."""
    worksheets = _read_worksheets(name, content)
    if not worksheets:
        return None
    title = _choose_worksheet(worksheets, columns, options.sheet, Origin(name))
    lines, rows = list(worksheets[title]), list(worksheets[title].values())
    header = find_header(rows[:ROWS_SEARCHED], lines, columns, options, Origin(name))
    width = max(map(len, rows))
    names = header.names + [""] * (width - len(header.names))
    entities = header.entities
    if entities:
        entities = entities + [None] * (width - len(entities))
    data = rows[header.size : max(len(rows) - options.footer, 0)]
    cells = pd.DataFrame([row + (None,) * (width - len(row)) for row in data], dtype=object)
    cells = cells.reindex(columns=range(width))
    for index in cells:
        cells[index] = _times_to_text(cells[index])
    origin = Origin.numbered(name, f"sheet {title!r}, row", lambda row: lines[header.size + row])
    notes = [f"sheet {title!r}", *header.notes]
    return Sheet(cells, names, origin, entities, followed_options=_OPTIONS, notes=notes)


def _read_worksheets(name: str, content: bytes) -> dict[str, Worksheet]:
    """Return the worksheets that are not empty, by title. Raise if a formula has no value."""
    import openpyxl

    worksheets = {}
    try:
        # It warns of styles and extensions that it would drop on saving.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            for worksheet in book.worksheets:
                worksheet.reset_dimensions()
                rows = enumerate(worksheet.iter_rows(values_only=True), 1)
                worksheets[worksheet.title] = {
                    n: tuple(row) for n, row in rows if any(map(clean_name, row))
                }
    except Exception as error:
        raise DataFlowError(f"Cannot read {name}: {error}. Save it as .xlsx or CSV.") from error
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for member in (m for m in archive.namelist() if m.startswith("xl/worksheets/")):
            if formula := _UNCOMPUTED_FORMULA.search(archive.read(member)):
                raise Origin(name).error(
                    f"the formula in {formula[1].decode()} was never computed. Open the workbook "
                    "and save it."
                )
    return {title: rows for title, rows in worksheets.items() if rows}


def _choose_worksheet(
    worksheets: dict[str, Worksheet], columns: Columns, wanted: str | None, origin: Origin
) -> str:
    """Return the title of the `wanted` worksheet, or else of the only one with the key columns."""
    if wanted is not None:
        for title in worksheets:
            if fold_name(title) == fold_name(wanted):
                return title
        raise origin.error(f"no sheet with data is named {wanted!r}: {choices(wanted, worksheets)}")
    keys = {*map(fold_name, columns.keys)}
    fitting = [
        title
        for title, rows in worksheets.items()
        if any(keys <= {*map(fold_name, row)} for row in list(rows.values())[:ROWS_SEARCHED])
    ] or list(worksheets)
    if len(fitting) > 1:
        raise origin.error(f"it has the sheets {listing(fitting)}. Choose one with sheet=.")
    return fitting[0]


def _times_to_text(column: pd.Series) -> pd.Series:
    """Rewrite a column's typed times as ISO text.

    Excel holds a date as its midnight, so only a whole column can say that it has dates.
    """
    moments = [cell for cell in column if isinstance(cell, dt.datetime)]
    are_dates = all(moment.time() == dt.time() for moment in moments)

    def to_text(cell: object) -> object:
        if isinstance(cell, dt.timedelta):
            minutes, seconds = divmod(round(cell.total_seconds()), 60)
            return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
        if isinstance(cell, dt.datetime) and are_dates:
            cell = cell.date()
        return cell.isoformat() if isinstance(cell, dt.date | dt.time) else cell

    return pd.Series([to_text(cell) for cell in column], dtype=object)
