"""These functions read JSON Lines, or one JSON list of the same objects."""

from __future__ import annotations

import json
import re
from typing import Any

import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.sources.parsers.numbers import changes_as_float
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import Sheet, clean_name

_OPTIONS = ("entity_from_name", "encoding", "decimal")


def is_json(text: str) -> bool:
    """Return whether a text begins like a JSON object, or like a list of them."""
    return bool(re.match(r'\s*(?:\[\s*)?\{\s*"', text))


def read_json(name: str, text: str) -> Sheet:
    """Read a sheet with a row for each object, and a column for each key."""
    if text.lstrip().startswith("["):
        objects = _parse_json(name, text, 1)
        origin = Origin.numbered(name, "item", lambda row: row + 1)
    else:
        lines = [(n, line) for n, line in enumerate(re.split("\r\n?|\n", text), 1) if line.strip()]
        objects = [_parse_json(name, line, number) for number, line in lines]
        numbers = [number for number, _ in lines]
        origin = Origin.numbered(name, "line", numbers.__getitem__)
    for row, item in enumerate(objects):
        if not isinstance(item, dict):
            raise origin.error('this is no object such as {"time": ..., "value": ...}.', row)
    cells = pd.DataFrame(objects, dtype=object)
    names = [clean_name(key) for key in cells.columns]
    cells = cells.set_axis(range(len(names)), axis=1)
    return Sheet(cells, names, origin, followed_options=_OPTIONS, notes=["JSON"])


def _parse_json(name: str, text: str, first_line: int) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_flatten, parse_float=_parse_float)
    except (ValueError, RecursionError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        raise DataFlowError(
            f"In {name}, line {line}: {getattr(error, 'msg', error)}. JSON must have one object on "
            "each line, or be one list of objects."
        ) from None


def _parse_float(text: str) -> float | str:
    """Return a number as a float. One that this would change stays text, to be refused later."""
    number = float(text)
    return text if changes_as_float(text, number, ".") else number


def _flatten(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return an object with its inner objects' keys as 'quote.bid', and its lists as text."""
    flat: dict[str, Any] = {}
    for key, value in pairs:
        if isinstance(value, dict) and value:
            cells = [(f"{key}.{inner_key}", inner) for inner_key, inner in value.items()]
        else:
            cells = [(key, json.dumps(value) if isinstance(value, list | dict) else value)]
        for name, cell in cells:
            if name in flat:
                raise ValueError(f"the key {name!r} appears twice")
            flat[name] = cell
    return flat
