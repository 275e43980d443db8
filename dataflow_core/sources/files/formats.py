"""This module chooses each file's format, and reads the file into a `Sheet`.

The content decides, never the name. To add a format, see this package's `__init__.py`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from dataflow_core.errors import plural
from dataflow_core.sources.files.columnar import is_columnar, read_columnar
from dataflow_core.sources.files.compression import unpack
from dataflow_core.sources.files.delimited import read_delimited
from dataflow_core.sources.files.encoding import GUESSED_ENCODING, decode_text
from dataflow_core.sources.files.json_lines import is_json, read_json
from dataflow_core.sources.files.workbook import is_workbook, read_workbook
from dataflow_core.sources.parsers.columns import Columns
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.sheet import Sheet


def read_sheets(files: Mapping[str, bytes], columns: Columns, options: Options) -> list[Sheet]:
    """Return a sheet for each file, or for each file in an archive. Empty files are left out."""
    unpacked = [inner for name, content in files.items() for inner in unpack(name, content)]
    sheets = [_read_sheet(name, content, columns, options) for name, content in unpacked]
    return [_clean_sheet(sheet) for sheet in sheets if sheet]


def _read_sheet(name: str, content: bytes, columns: Columns, options: Options) -> Sheet | None:
    """Read a file in the first binary format that recognizes it, or else as text."""
    if is_columnar(content):
        return read_columnar(name, content)
    if is_workbook(content):
        return read_workbook(name, content, columns, options)
    text, encoding = decode_text(name, content, options.encoding)
    sheet = _read_text_sheet(name, text, columns, options)
    if sheet:
        sheet.encoding_is_guessed = encoding == GUESSED_ENCODING and not options.encoding
        sheet.notes.append(
            f"not UTF-8, read as {encoding}" if sheet.encoding_is_guessed else encoding
        )
    return sheet


def _read_text_sheet(name: str, text: str, columns: Columns, options: Options) -> Sheet | None:
    """Read a file in the first text format that recognizes it, or else as delimited text."""
    if is_json(text):
        return read_json(name, text)
    return read_delimited(name, text, columns, options)


def _clean_sheet(sheet: Sheet) -> Sheet:
    """Strip the cells of stray spaces, and drop empty rows and repeats of the header."""
    if sheet.is_typed:
        return sheet
    cells = pd.DataFrame({index: _strip_cells(column) for index, column in sheet.cells.items()})
    is_header = np.ones(len(cells), bool)
    for index, name in enumerate(sheet.names):
        if name and is_header.any():
            is_header &= (cells[index] == name).to_numpy(bool)
    dropped = cells.isna().all(axis=1).to_numpy() | (is_header & any(sheet.names))
    if dropped.any():
        sheet.notes.append(
            f"{plural(int(dropped.sum()), 'empty row')} or repeated header passed over"
        )
        cells, kept = cells[~dropped].reset_index(drop=True), np.flatnonzero(~dropped)
        return replace(sheet, cells=cells, origin=sheet.origin.take(kept))
    return replace(sheet, cells=cells)


def _strip_cells(column: pd.Series) -> pd.Series:
    """Strip each text of spaces, and make it missing if nothing is left."""
    if column.dtype == "str":
        column = column.str.strip()
        return column.mask(column == "")
    cells = [(cell.strip() or None) if isinstance(cell, str) else cell for cell in column]
    return pd.Series(cells, dtype=object)
