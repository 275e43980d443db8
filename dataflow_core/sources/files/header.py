"""These functions find a file's header, by telling titles, names, units and data apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from dataflow_core.errors import plural
from dataflow_core.sources.parsers.columns import Columns
from dataflow_core.sources.parsers.numbers import is_number
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import clean_name, fold_name
from dataflow_core.sources.parsers.time_formats import looks_like_time

# How many of a file's first rows are looked at to tell how it is written.
ROWS_SEARCHED = 200
_ENTITY_WORDS = ("ticker", "symbol", "entity")
Row = list[str]


@dataclass
class Header:
    """What stands above a file's data.

    Attributes:
        size: The number of rows before the data, not counting empty ones.
        names: Each column's name, or "" if it has none.
        entities: Each column's entity, where a second row of names makes the file wide.
        notes: What was noticed, for `dataflow inspect`.
        title_rows: How many of the rows before the data are titles, above the names.
    """

    size: int
    names: Row
    entities: list[str | None] | None = None
    notes: list[str] = field(default_factory=list)
    title_rows: int = 0


def find_header(
    cells: Sequence[Sequence[object]],
    lines: Sequence[int],
    columns: Columns,
    options: Options,
    origin: Origin,
) -> Header:
    """Return the header: at `header=`, else where the user's names are, else above the data.

    Args:
        cells: The file's first rows that are not empty.
        lines: Their line numbers.
    """
    width = max(map(len, cells))
    rows = [[clean_name(cell) for cell in row] + [""] * (width - len(row)) for row in cells]
    if isinstance(options.header, int):
        if options.header not in lines:
            raise origin.error(f"header is {options.header}, but that line is empty or too far in.")
        name_row = lines.index(options.header)
    else:
        named = _find_row_with_names(rows, columns)
        name_row = _find_row_above_data(rows) if named is None else named
        if options.header is not None:
            return Header(name_row + 1, [clean_name(name) for name in options.header])
    if name_row < 0:
        return Header(0, [""] * len(cells[0]), notes=["no header"])
    header = _read_header(rows, name_row, columns)
    if options.header is None:
        for line, row in zip(lines, rows[: header.title_rows], strict=False):
            if _starts_with_time(row) and any(map(is_number, row)):
                raise origin.error(
                    f"line {line} looks like data, but is above the header. If it is a title, set "
                    f"header={lines[name_row]}."
                )
    header.names = header.names[: max(len(row) for row in cells[header.title_rows : header.size])]
    return header


def _find_row_with_names(rows: list[Row], columns: Columns) -> int | None:
    """Return the first row with the most of the names that the user gave, the time's among them."""
    if not columns.time:
        return None
    wanted = {fold_name(name) for name in columns.all_named}
    scores = []
    for row in rows:
        names = {fold_name(cell) for cell in row}
        is_candidate = fold_name(columns.time[0]) in names and not _starts_with_time(row)
        scores.append(len(wanted & names) if is_candidate else 0)
    return scores.index(max(scores)) if any(scores) else None


def _starts_with_time(row: Row) -> bool:
    """Return whether one of the first two cells is a time, and no mere number."""
    return any(looks_like_time(cell) and not is_number(cell) for cell in row[:2])


def _find_row_above_data(rows: list[Row]) -> int:
    """Return the row that has the time column's name, or -1 if the data comes first.

    The data begins where one column holds times for four rows running, or to the end.
    """
    time_columns = [
        {index for index, cell in enumerate(row[:50]) if looks_like_time(cell)} for row in rows[:60]
    ]
    for data_row in range(len(time_columns)):
        if common := set.intersection(*time_columns[data_row : data_row + 4]):
            break
    else:
        return 0
    time_column = min(common)
    above = [index for index in range(data_row) if not _is_data(rows[index], time_column)]
    if not above:
        return -1
    index = above[-1]
    # A row of units or of entities has no name for the time, or one in brackets.
    unnamed = ("", "(", "[")
    while index and _is_half_full(rows[index - 1]) and rows[index][time_column][:1] in unnamed:
        index -= 1
    return index


def _is_half_full(row: Row) -> bool:
    return sum(map(bool, row)) >= max(2, len(row) // 2)


def _is_data(row: Row, time_column: int) -> bool:
    """Return whether a row is data, even if its time is mistyped."""
    time = row[time_column]
    return looks_like_time(time) or (_has_digit(time) and any(map(is_number, row)))


def _read_header(rows: list[Row], name_row: int, columns: Columns) -> Header:
    """Return the header around the row of names, with any rows of units or of entities."""
    names, keys = rows[name_row], {fold_name(key) for key in columns.keys}
    key_columns = [i for i, name in enumerate(names) if fold_name(name) in keys] or [0]
    time_column = key_columns[0]
    value_columns = [i for i in range(len(names)) if i not in key_columns]

    top, size = name_row, name_row + 1
    while size < min(name_row + 3, len(rows) - 1) and _continues_header(rows[size], time_column):
        size += 1
    value_names = [names[i] for i in value_columns if names[i]]
    if value_columns and not value_names:
        # pandas writes the index's name on a row of its own, under the columns' levels.
        top = max(name_row - 2, 0)
    elif _has_repeats(value_names) and top > 0 and any(rows[top - 1][i] for i in value_columns):
        top = name_row - 1
    notes = [f"{plural(top, 'title row')} passed over"] if top > 0 else []
    header = Header(size, list(names), notes=notes, title_rows=top)

    # The header's rows that say something about the values: names, and then units or entities.
    levels = [row for row in rows[top:size] if any(row[i] for i in value_columns)]
    if not levels:
        return header
    if len(levels) > 1:
        upper = [levels[0][i] for i in value_columns if levels[1][i]]
        is_wide = _has_repeats(upper) or "" in upper or top < name_row
        if is_wide or _is_entity_row(levels[1], time_column):
            fields, entities = _split_levels(levels, time_column, columns)
            header.entities = [None] * len(names)
            for i, name in enumerate(names):
                if i in value_columns and levels[1][i]:
                    header.names[i], header.entities[i] = fields[i], entities[i]
                else:
                    header.names[i] = name or levels[0][i]
            return header
        header.notes.append("a row of units passed over")
    header.names = [levels[0][i] if i in value_columns else name for i, name in enumerate(names)]
    return header


def _split_levels(levels: list[Row], time_column: int, columns: Columns) -> tuple[Row, Row]:
    """Return a wide header's row of fields and its row of entities. Either may be the upper."""
    upper, lower = _fill_merged_cells(levels[0]), levels[1]
    asked = {fold_name(name) for name in columns.fields or ()}
    asks_for_lower = bool(asked) and asked <= {*map(fold_name, lower)} - {*map(fold_name, upper)}
    if asks_for_lower or _is_entity_row(levels[0], time_column):
        return lower, upper
    return upper, lower


def _fill_merged_cells(row: Row) -> Row:
    """Fill each empty cell from its left, since a merged cell has text in its first column only."""
    filled = list(row)
    for index in range(1, len(filled)):
        filled[index] = filled[index] or filled[index - 1]
    return filled


def _continues_header(row: Row, time_column: int) -> bool:
    return not any(map(is_number, row)) and not _has_digit(row[time_column])


def _is_entity_row(row: Row, time_column: int) -> bool:
    """Return whether a header's row calls itself "Ticker" or the like, above the times."""
    return fold_name(row[time_column]) in _ENTITY_WORDS


def _has_digit(text: str) -> bool:
    return any(character.isdigit() for character in text)


def _has_repeats(names: Row) -> bool:
    return len(set(names)) < len(names)
