"""The functions that print a command's result to stdout, or write its table to a file.

Users' text is never interpreted as markup or as a terminal's escape codes.
"""

from __future__ import annotations

import json
import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dataflow_core.errors import DataFlowError

if TYPE_CHECKING:
    import pandas as pd

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def print_text(text: str = "") -> None:
    """Print text at once, with "?" for each control character other than tab and newline."""
    print(_CONTROL_CHARACTERS.sub("?", text), flush=True)


def print_json(content: Any) -> None:
    """Print the content as indented JSON. Paths, times and the like become strings."""
    print(json.dumps(content, indent=1, default=str))


def print_result(as_json: bool, content: Any, text: str) -> None:
    """Print `content` as JSON if `--json` was given, and otherwise `text`."""
    if as_json:
        print_json(content)
    else:
        print_text(text)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print the rows in left-aligned columns under a header. None is an empty cell."""
    lines = [list(header)]
    lines += [["" if value is None else str(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (text.ljust(width) for text, width in zip(line, widths, strict=True))
        print_text("  ".join(cells).rstrip())


def json_records(frame: pd.DataFrame) -> list[dict[str, object]]:
    """Return a frame's rows, with None for a missing value and text for an infinity."""
    import pandas as pd

    def to_json_value(value: object) -> object:
        if pd.isna(value):
            return None
        return str(value) if isinstance(value, float) and math.isinf(value) else value

    rows = frame.to_dict("records")
    return [{key: to_json_value(value) for key, value in row.items()} for row in rows]


def require_table_file(file: Path | None, option: str) -> None:
    """Raise unless an option is unset, or names a file that `write_table` can write."""
    if file and file.suffix not in (".csv", ".parquet"):
        raise DataFlowError(f"{option} is {file}. Name a .csv or a .parquet file.")


def write_table(table: pd.DataFrame, file: Path) -> None:
    """Write a table of forecasts as CSV or as Parquet, by the file's ending."""
    from dataflow_core.scoring.forecast_table import table_to_parquet
    from dataflow_core.spreadsheets import csv_text
    from dataflow_core.storage import Location

    content = csv_text(table).encode() if file.suffix == ".csv" else table_to_parquet(table)
    try:
        Location(str(file)).write(content)
    except OSError as error:
        raise DataFlowError(f"Cannot write {file}: {error.strerror or error}.") from error


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Send what users' code and libraries print to stderr, so that stdout stays valid JSON."""
    with redirect_stdout(sys.stderr):
        yield
