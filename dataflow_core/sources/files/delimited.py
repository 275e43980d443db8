"""CSV and its kin. Arrow reads a regular file, and Python's csv module one that is not."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from dataflow_core.errors import DataFlowError, plural
from dataflow_core.sources.files.header import ROWS_SEARCHED, find_header
from dataflow_core.sources.parsers.columns import Columns
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import Sheet

# Where two split the rows equally well the earlier wins, since a comma may be a decimal mark.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_CHARACTERS_SEARCHED = 1_000_000


def read_delimited(name: str, text: str, columns: Columns, options: Options) -> Sheet | None:
    """None if there is nothing in it."""
    separator = options.separator
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        separator, text = separator or hint[1], text[hint.end() :]
    start = text[:_CHARACTERS_SEARCHED]
    separator = separator or max(_SEPARATORS, key=lambda one: _regularity(name, start, one))
    filled = (record for record in _records(name, start, separator) if _is_filled(record[1]))
    first = list(islice(filled, ROWS_SEARCHED))
    if not first:
        return None
    if all(len(cells) == 1 for _, cells in first):
        raise Origin(name).error(
            "its rows have one cell each. Say what parts them with separator=."
        )
    lines, rows = [line for line, _ in first], [cells for _, cells in first]
    header = find_header(rows, lines, columns, options, Origin(name))
    begins = lines[header.size] if header.size < len(lines) else lines[-1] + text.count("\n") + 1
    body = text[sum(map(len, islice(io.StringIO(start, newline=""), begins - 1))) :]

    def records() -> Iterator[tuple[int, list[str]]]:
        return _records(name, body, separator, begins, strict=body.count('"') % 2 == 1)

    width = len(header.names)
    cells = None if options.footer else _with_arrow(body, separator, width)
    if cells is None:
        cells = _row_by_row(name, list(records()), width, options.footer)
    origin = Origin.counting(name, "line", lambda row: next(islice(records(), row, None))[0])
    notes = [f"parted by {_SEPARATORS.get(separator, repr(separator))}", *header.notes]
    return Sheet(cells, header.names, origin, header.entities, separator, notes=notes)


def _is_filled(cells: list[str]) -> bool:
    return any(cell.strip() for cell in cells)


def _records(
    name: str, text: str, separator: str, first_line: int = 1, strict: bool = False
) -> Iterator[tuple[int, list[str]]]:
    """Each record but empty lines, with the line on which it begins."""
    lines = io.StringIO(text, newline="")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    line = first_line
    try:
        for cells in reader:
            if cells:
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise DataFlowError(
            f"In {name}, line {line}: a quotation mark is not closed where its cell ends ({error})."
        ) from None


def _regularity(name: str, text: str, separator: str) -> int:
    """How many of the first rows it splits into the same number of cells."""
    try:
        records = islice(_records(name, text, separator), ROWS_SEARCHED)
        widths = Counter(len(cells) for _, cells in records if len(cells) > 1)
    except DataFlowError:
        return 1
    return max(widths.values(), default=0)


def _with_arrow(body: str, separator: str, width: int) -> pd.DataFrame | None:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    # Arrow lets an open quote swallow the rest, and takes one after a space for text.
    if body.count('"') % 2 or f'{separator} "' in body:
        return None
    names = [str(place) for place in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body.encode()),
            arrow_csv.ReadOptions(column_names=names),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values='"' in body),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    return table.to_pandas().set_axis(range(width), axis=1)


def _row_by_row(
    name: str, records: list[tuple[int, list[str]]], width: int, footer: int
) -> pd.DataFrame:
    filled = [at for at, (_, cells) in enumerate(records) if _is_filled(cells)]
    filled = filled[: max(len(filled) - footer, 0)]
    for number, at in enumerate(filled):
        line, cells = records[at]
        if len(cells) < width or _is_filled(cells[width:]):
            left, repair = len(filled) - number, "Mend the line, or check separator= and header=."
            if number and left <= 10 and len(cells) < width:
                repair = f"Is the file whole? If it ends in notes, set footer={footer + left}."
            problem = f"it has {plural(len(cells), 'cell')} for {plural(width, 'column')}"
            raise DataFlowError(f"In {name}, line {line}: {problem}. {repair}")
    kept = records[: filled[-1] + 1] if filled else []
    rows = [(cells + [""] * width)[:width] for _, cells in kept]
    return pd.DataFrame(rows, columns=range(width), dtype="str")
