"""These functions read CSV and other delimited text.

Arrow reads a regular file fast. Python's csv module reads one that is not, and names its faults.
"""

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
_OPTIONS = ("header", "footer", "entity_from_name", "separator", "encoding", "decimal")

# A row's cells, with the number of the line on which it begins.
Record = tuple[int, list[str]]


def read_delimited(name: str, text: str, columns: Columns, options: Options) -> Sheet | None:
    """Find the separator and the header, and read every cell as text. None if the file is empty."""
    separator = options.separator
    # Excel reads and writes a first line such as "sep=;".
    if hint := re.match(r'"?sep=(.)"?(?=[\r\n])', text):
        separator, text = separator or hint[1], text[hint.end() :]
    start = text[:_CHARACTERS_SEARCHED]
    if not separator:
        separator = max(
            _SEPARATORS, key=lambda candidate: _count_regular_rows(name, start, candidate)
        )
    filled = (
        (line, row) for line, row in _parse_records(name, start, separator) if _is_filled(row)
    )
    first = list(islice(filled, ROWS_SEARCHED))
    if not first:
        return None
    if all(len(cells) == 1 for _, cells in first):
        raise Origin(name).error(
            "its rows have one cell each. Say what parts them with separator=."
        )
    lines, rows = [line for line, _ in first], [cells for _, cells in first]
    header = find_header(rows, lines, columns, options, Origin(name))
    has_data = header.size < len(lines)
    body_line = lines[header.size] if has_data else lines[-1] + text.count("\n") + 1
    lines_above = islice(io.StringIO(start, newline=""), body_line - 1)
    body = text[sum(map(len, lines_above)) :]

    def records() -> Iterator[Record]:
        return _parse_records(name, body, separator, body_line, strict=body.count('"') % 2 == 1)

    def find_line(row: int) -> int:
        # Only an error needs it, so the body is parsed again then.
        return next(islice(records(), row, None))[0]

    width = len(header.names)
    cells = None if options.footer else _read_with_arrow(body, separator, width)
    if cells is None:
        cells = _read_row_by_row(name, list(records()), width, options.footer)
    origin = Origin.numbered(name, "line", find_line)
    notes = [f"parted by {_SEPARATORS.get(separator, repr(separator))}", *header.notes]
    return Sheet(
        cells,
        header.names,
        origin,
        header.entities,
        separator,
        followed_options=_OPTIONS,
        notes=notes,
    )


def _is_filled(cells: list[str]) -> bool:
    return any(cell.strip() for cell in cells)


def _parse_records(
    name: str, text: str, separator: str, first_line: int = 1, strict: bool = False
) -> Iterator[Record]:
    """Yield each record, passing over empty lines. If `strict`, an open quote is an error."""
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


def _count_regular_rows(name: str, text: str, separator: str) -> int:
    """Return how many of the first rows a separator splits into the same number of cells."""
    try:
        records = islice(_parse_records(name, text, separator), ROWS_SEARCHED)
        widths = Counter(len(cells) for _, cells in records if len(cells) > 1)
    except DataFlowError:
        return 1
    return max(widths.values(), default=0)


def _read_with_arrow(body: str, separator: str, width: int) -> pd.DataFrame | None:
    """Return the cells, or None if Arrow cannot read them or might read them wrongly."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    # Arrow lets an open quote swallow the rest, and takes one after a space for text.
    if body.count('"') % 2 or f'{separator} "' in body:
        return None
    names = [str(index) for index in range(width)]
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


def _read_row_by_row(name: str, records: list[Record], width: int, footer: int) -> pd.DataFrame:
    """Return the cells above the footer. Raise if a row has too few or too many."""
    filled = [index for index, (_, cells) in enumerate(records) if _is_filled(cells)]
    filled = filled[: max(len(filled) - footer, 0)]
    for number, index in enumerate(filled):
        line, cells = records[index]
        if len(cells) < width or _is_filled(cells[width:]):
            remaining = len(filled) - number
            repair = "Mend the line, or check separator= and header=."
            if number and remaining <= 10 and len(cells) < width:
                repair = f"Is the file whole? If it ends in notes, set footer={footer + remaining}."
            problem = f"it has {plural(len(cells), 'cell')} for {plural(width, 'column')}"
            raise DataFlowError(f"In {name}, line {line}: {problem}. {repair}")
    kept = records[: filled[-1] + 1] if filled else []
    rows = [(cells + [""] * width)[:width] for _, cells in kept]
    return pd.DataFrame(rows, columns=range(width), dtype="str")
