"""These functions sort a table's rows, and drop or refuse those that repeat another's key."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import entity_count
from dataflow_core.graph.data.rows import LeftOut, Rows
from dataflow_core.graph.data.values import Array, Mask
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.timeline.moments import Ints, format_moment, timestamp


def sort_and_deduplicate(rows: Rows, has_known_at: bool, keep: str | None, origin: Origin) -> Rows:
    """Sort rows by bar, entity and knowledge time, and keep one of those that share all three.

    Rows whose entity is -1, which the user did not ask for, are dropped.

    Args:
        has_known_at: The table has a column of knowledge times. It changes the error's advice.
        keep: "first" or "last". With None, duplicates whose values differ are an error.
    """
    cells = rows.position * entity_count(rows.entities) + rows.entity
    wanted = rows.entity >= 0
    if wanted.all() and (cells[1:] > cells[:-1]).all():
        return rows
    order = np.lexsort((rows.known_at, cells))
    order = order[wanted[order]]
    rows = rows.take(order)
    same_key = [np.diff(key) == 0 for key in (rows.position, rows.entity, rows.known_at)]
    # The rows that have the key of the row before them.
    repeats = np.flatnonzero(np.all(same_key, axis=0)) + 1
    if not len(repeats):
        return rows
    if not keep and (conflicts := _values_differ(rows.fields, repeats - 1, repeats)).any():
        row = repeats[conflicts][0]
        whose = f" of {rows.entities[rows.entity[row]]!r}" if rows.entities else ""
        raise origin.error(
            f"the bar {rows.grid.name_bar(rows.position[row])}{whose} has another value in "
            f"{origin.describe_row(order[row - 1])}. {_suggest_repair(rows, row, has_known_at)} "
            "keep one with duplicates='first' or 'last'.",
            int(order[row]),
        )
    dropped = repeats - 1 if keep == "last" else repeats
    left_out = LeftOut("duplicate", rows.grid.completions(rows.position[dropped]))
    return replace(rows.take(np.delete(np.arange(len(rows)), dropped)), left_out=left_out)


def _values_differ(fields: Mapping[str, Array], first: Ints, second: Ints) -> Mask:
    """Return, for each pair of rows, whether a field differs. Two missing values are equal."""
    unequal = []
    for array in fields.values():
        a, b = array[first], array[second]
        unequal.append((a != b) & ~(values.is_missing(a) & values.is_missing(b)))
    return np.asarray(np.any(unequal, axis=0))


def _suggest_repair(rows: Rows, row: int, has_known_at: bool) -> str:
    """Return the likely repairs for a conflicting row, as a text that ends in "or"."""
    if has_known_at:
        known = format_moment(rows.known_at[row], rows.grid.tz)
        repair = f"Both are known at {known}; give the correction a later time, or"
    else:
        more = "one more column in " if rows.entities else ""
        repair = (
            f"If they are events to add up, use Events. Set {more}entity= if they belong to "
            "different series, known_at= if one revises the other, or"
        )
    moment = timestamp(rows.grid.label(rows.position[row]))
    if rows.grid.tz == "UTC" and moment.day_name() == "Sunday" and 0 < moment.hour < 4:
        return f"If the clocks went back that night, set tz=. {repair}"
    return repair
