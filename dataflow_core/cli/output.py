"""What commands print. Users' text is never taken for markup or for a terminal's codes."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def say(text: str = "") -> None:
    print(_CONTROL.sub("?", text), flush=True)


def say_json(content: Any) -> None:
    print(json.dumps(content, indent=1, default=str))


def answer(as_json: bool, content: Any, text: str) -> None:
    if as_json:
        say_json(content)
    else:
        say(text)


def say_table(names: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(names), *(["" if value is None else str(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        say("  ".join(text.ljust(width) for text, width in zip(line, widths, strict=True)).rstrip())


@contextmanager
def quiet_stdout() -> Iterator[None]:
    """What users' code and libraries print goes to stderr, so that JSON stays JSON."""
    with redirect_stdout(sys.stderr):
        yield
