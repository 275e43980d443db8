"""The functions that print a command's result to stdout, as text, a table or JSON.

Users' text is never interpreted as markup or as a terminal's escape codes.
"""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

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


@contextmanager
def stdout_to_stderr() -> Iterator[None]:
    """Send what users' code and libraries print to stderr, so that stdout stays valid JSON."""
    with redirect_stdout(sys.stderr):
        yield
