"""JSON Lines, or one JSON list of the same objects."""

from __future__ import annotations

import json
import re
from typing import Any

import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import Sheet, tidied


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*(?:\[\s*)?\{\s*"', text))


def read_json(name: str, text: str) -> Sheet:
    if text.lstrip().startswith("["):
        objects, origin = _parsed(name, text, 1), Origin.counting(name, "item", lambda row: row + 1)
    else:
        lines = [(n, line) for n, line in enumerate(re.split("\r\n?|\n", text), 1) if line.strip()]
        objects = [_parsed(name, line, number) for number, line in lines]
        numbers = [number for number, _ in lines]
        origin = Origin.counting(name, "line", numbers.__getitem__)
    for row, one in enumerate(objects):
        if not isinstance(one, dict):
            raise origin.error('this is no object such as {"time": ..., "value": ...}.', row)
    cells = pd.DataFrame(objects, dtype=object)
    names = [tidied(key) for key in cells.columns]
    return Sheet(cells.set_axis(range(len(names)), axis=1), names, origin, notes=["JSON"])


def _parsed(name: str, text: str, first_line: int) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_flat)
    except (ValueError, RecursionError) as error:
        line = first_line + getattr(error, "lineno", 1) - 1
        raise DataFlowError(
            f"In {name}, line {line}: {getattr(error, 'msg', error)}. JSON must have one object on "
            "each line, or be one list of objects."
        ) from None


def _flat(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """An inner object's keys become columns such as 'quote.bid', and a list stays text."""
    flat: dict[str, Any] = {}
    for key, value in pairs:
        inner = {f"{key}.{k}": v for k, v in value.items()} if isinstance(value, dict) else None
        if key in flat:
            raise ValueError(f"the key {key!r} appears twice")
        flat |= inner or {key: json.dumps(value) if isinstance(value, list | dict) else value}
    return flat
