"""Telling titles, names, units and data apart in a file's first rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate

from dataflow_core.errors import plural
from dataflow_core.sources.parsers.columns import Columns
from dataflow_core.sources.parsers.numbers import is_number
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import folded, tidied
from dataflow_core.sources.parsers.time_formats import looks_like_time

ROWS_SEARCHED = 200
_ENTITY_WORDS = ("ticker", "symbol", "entity")
Row = list[str]


@dataclass
class Header:
    """`size` counts the rows before the data, and `top` the titles among them."""

    size: int
    names: Row
    entities: list[str | None] | None = None
    notes: list[str] = field(default_factory=list)
    top: int = 0


def unnamed(place: int) -> str:
    return f"column {place + 1}"


def find_header(
    cells: Sequence[Sequence[object]],
    lines: Sequence[int],
    columns: Columns,
    options: Options,
    origin: Origin,
) -> Header:
    """`cells` are the first rows that are not empty, and `lines` their numbers."""
    width = max(map(len, cells))
    rows = [[*map(tidied, row), *[""] * (width - len(row))] for row in cells]
    if isinstance(options.header, int):
        if options.header not in lines:
            raise origin.error(f"header is {options.header}, but that line is empty or too far in.")
        at = lines.index(options.header)
    else:
        named = _row_with(rows, columns)
        at = _row_above_data(rows) if named is None else named
    if options.header is not None and not isinstance(options.header, int):
        return Header(at + 1, [*map(tidied, options.header)])
    if at < 0:
        return Header(0, [""] * len(cells[0]), notes=["no header"])
    header = _around(rows, at, columns)
    for line, row in zip(lines, rows[: header.top] if options.header is None else (), strict=False):
        if _has_time(row) and any(map(is_number, row)):
            raise origin.error(
                f"line {line} looks like data, but is above the header. If it is a title, set "
                f"header={lines[at]}."
            )
    header.names = header.names[: max(len(row) for row in cells[header.top : header.size])]
    return header


def _row_with(rows: list[Row], columns: Columns) -> int | None:
    """The first row with the most of the names that the user gave, the time's among them."""
    wanted = {*map(folded, [*columns.keys, *(columns.fields or ())])}
    scores = [
        len(wanted & cells) if folded(columns.time[0]) in cells and not _has_time(row) else 0
        for row in (rows if columns.time else [])
        for cells in [{*map(folded, row)}]
    ]
    return scores.index(max(scores)) if any(scores) else None


def _has_time(row: Row) -> bool:
    return any(looks_like_time(cell) and not is_number(cell) for cell in row[:2])


def _row_above_data(rows: list[Row]) -> int:
    """The row with the time's name; -1 if the data comes first."""
    timed = [{at for at, cell in enumerate(row[:50]) if looks_like_time(cell)} for row in rows[:60]]
    first = next((n for n in range(len(timed)) if set.intersection(*timed[n : n + 4])), None)
    if first is None:
        return 0
    time = min(set.intersection(*timed[first : first + 4]))
    above = [n for n in range(first) if not _is_data(rows[n], time)]
    if not above:
        return -1
    at = above[-1]
    # A row of units or of entities has no name for the time, or one in brackets.
    while at and _is_full(rows[at - 1]) and rows[at][time][:1] in ("", "(", "["):
        at -= 1
    return at


def _is_full(row: Row) -> bool:
    return sum(map(bool, row)) >= max(2, len(row) // 2)


def _is_data(row: Row, time: int) -> bool:
    digits = any(character.isdigit() for character in row[time])
    return looks_like_time(row[time]) or (digits and any(map(is_number, row)))


def _around(rows: list[Row], at: int, columns: Columns) -> Header:
    names, keys = rows[at], {*map(folded, columns.keys)}
    time = next((n for n, name in enumerate(names) if folded(name) in keys), 0)
    key_places = {time} | {n for n, name in enumerate(names) if folded(name) in keys}
    values = [n for n in range(len(names)) if n not in key_places]
    top, size = at, at + 1
    while size < min(at + 3, len(rows) - 1) and _continues_header(rows[size], time):
        size += 1
    own = [names[n] for n in values if names[n]]
    if values and not own:
        # pandas writes the index's name on a row of its own, under the columns' levels.
        top = max(at - 2, 0)
    elif len(set(own)) < len(own) and at and any(rows[at - 1][n] for n in values):
        top = at - 1
    levels = [row for row in rows[top:size] if any(row[n] for n in values)]
    header = Header(
        size, list(names), notes=[f"{plural(top, 'title row')} passed over"] * (top > 0), top=top
    )
    if not levels:
        return header
    upper = [levels[0][n] for n in values if len(levels) == 1 or levels[1][n]]
    is_wide = len(levels) > 1 and (
        len(set(upper)) < len(upper) or "" in upper or top < at or _names_entities(levels[1], time)
    )
    if not is_wide:
        header.notes += ["a row of units passed over"] * (len(levels) > 1)
        header.names = [levels[0][n] if n in values else name for n, name in enumerate(names)]
        return header
    # A merged cell has its text in its first column only.
    fields, entities = list(accumulate(levels[0], _or_last)), levels[1]
    asked = {*map(folded, columns.fields or ())}
    asks_lower = bool(asked) and asked <= {*map(folded, entities)} - {*map(folded, fields)}
    if asks_lower or _names_entities(levels[0], time):
        fields, entities = entities, fields
    whose = [n in values and bool(levels[1][n]) for n in range(len(names))]
    header.entities = [entity if has else None for entity, has in zip(entities, whose, strict=True)]
    header.names = [
        fields[n] if has else name or levels[0][n]
        for n, (name, has) in enumerate(zip(names, whose, strict=True))
    ]
    return header


def _continues_header(row: Row, time: int) -> bool:
    return not any(map(is_number, row)) and not any(c.isdigit() for c in row[time])


def _names_entities(level: Row, time: int) -> bool:
    return folded(level[time]) in _ENTITY_WORDS


def _or_last(last: str, cell: str) -> str:
    return cell or last
