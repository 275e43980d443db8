"""Read a file of static features, as people and spreadsheets save it."""

from __future__ import annotations

import csv
import io
from collections import Counter
from pathlib import Path

import pandas as pd

from dataflow_core.errors import DataFlowError, describe_error
from dataflow_core.storage import bom_encoding

_SEPARATORS = "\t;|,"
_MISSING_NUMBER = r"n/?a|nan|null|none|-|\?|#n/a|#.*!"
# In "1,200" the comma may group digits. In "1,5" it can only be a decimal mark.
_DECIMAL_COMMA = r"[-+]?(\d[\d. \xa0]*,(\d{1,2}|\d{4,})|0,\d+)"


def read_file(path: str) -> pd.DataFrame:
    """Return a Parquet or CSV file's table. A CSV file's cells are text, so "007" stays so."""
    try:
        content = Path(path).read_bytes()
        if content.startswith(b"PAR1"):
            return pd.read_parquet(io.BytesIO(content))
        text = content.decode(bom_encoding(content) or "utf-8").replace("\ufeff", "")
        return _parse_csv(text)
    except Exception as error:
        raise DataFlowError(
            f"static could not be read from {path}. {describe_error(error)} "
            "Give a CSV file in UTF-8, a Parquet file, or a DataFrame."
        ) from error


def parse_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Return a file's table with numbers in each column of text that holds nothing else."""
    texts = {name: table[name] for name in table if pd.api.types.is_string_dtype(table[name])}
    has_commas = any(column.str.fullmatch(_DECIMAL_COMMA).any() for column in texts.values())
    group_mark = rf"(?<=\d)[{'.' if has_commas else ','} '](?=\d{{3}}\b)"
    table = table.copy()
    for name, column in texts.items():
        cells = column.mask(column.str.lower().str.fullmatch(_MISSING_NUMBER, na=False))
        cells = cells.str.normalize("NFKC").str.replace(group_mark, "", regex=True)
        numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
        if 0 < numbers.count() == cells.count():
            table[name] = numbers
    return table


def _parse_csv(text: str) -> pd.DataFrame:
    """Return the table, without empty rows and columns, or lines of one cell above its header."""
    rows = max((_split(text, separator) for separator in _SEPARATORS), key=_count_regular)
    if not rows:
        raise ValueError("It is empty.")
    header = next((number for number, row in enumerate(rows) if any(row[1:])), 0)
    names, *body = rows[header:]
    if long := next((row for row in body if any(row[len(names) :])), None):
        raise ValueError(f"The row of {long[0]!r} has more cells than the header.")
    cells = [(row + [""] * len(names))[: len(names)] for row in body if row != names]
    table = pd.DataFrame(cells, columns=names, dtype="str")
    return table.mask(table == "").dropna(axis=1, how="all")


def _split(text: str, separator: str) -> list[list[str]]:
    """Return the rows that hold anything, with their cells stripped."""
    lines = io.StringIO(text, newline="")
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    stripped = ([cell.strip() for cell in row] for row in rows)
    return [row for row in stripped if any(row) and not row[0].startswith("sep=")]


def _count_regular(rows: list[list[str]]) -> int:
    """Return how many rows have the most usual number of cells, if that is more than one."""
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
