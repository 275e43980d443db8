"""Settling a table's times once, while the order of its rows is still known."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dataflow_core.graph.data.values import Mask
from dataflow_core.sources.files.columnar import is_times
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.split_dates import date_and_clock
from dataflow_core.sources.parsers.time_formats import (
    RANGE,
    Distinct,
    clock_in_iso,
    in_iso,
    looks_like_clock,
)
from dataflow_core.sources.parsers.times import own_zone, read_times
from dataflow_core.timeline.moments import DAY, HOUR, Ints, time_index


def settled(
    columns: list[pd.Series],
    series: Ints | None,
    tz: str,
    label: str | None,
    options: Options,
    origin: Origin,
) -> pd.Series:
    """One column that `read_times` takes. `series` says whose each row is, if order counts."""
    starts, ends = _in_iso(date_and_clock(columns, options.time_format, origin), options, origin)
    if len(starts) == 1 and ends is None and (tz == "UTC" or own_zone(starts[0])):
        return starts[0]

    def first_pass(wall_clock: Ints, repeated: Mask) -> Mask:
        return _first_pass(wall_clock, repeated, series, options, tz, origin)

    times = read_times(starts, tz, origin, first_pass)
    if times.all_dates or times.written_as_date.any():
        return ends[0] if ends and label == "end" else starts[0]
    moments = times.ns
    if ends and label != "start":
        moments = moments + _lengths(starts, ends, origin)
    return pd.Series(time_index(moments, tz), name=columns[0].name)


def _in_iso(
    columns: list[pd.Series], options: Options, origin: Origin
) -> tuple[list[pd.Series], list[pd.Series] | None]:
    """The times and, if they are written as "from - to", their ends."""
    starts, ends = list(columns), list(columns)
    has_ends = False
    for at, column in enumerate(columns):
        if column.dtype.kind in "mM" or is_times(pd.Index(column[:100])):
            continue
        cells = Distinct.of(column, origin)
        sides = [cells.texts]
        if cells.texts and RANGE.search(cells.texts[0]):
            halves = [RANGE.split(text) for text in cells.texts]
            for odd in (n for n, half in enumerate(halves) if len(half) != 2):
                raise cells.refuse(odd, "is no 'from - to' like the rows above")
            sides, has_ends = [[half[side] for half in halves] for side in (0, 1)], True
        written = [
            [*map(clock_in_iso, texts)]
            if at or (side and looks_like_clock(texts[0]))
            else in_iso(texts, options, cells.refuse)
            for side, texts in enumerate(sides)
        ]
        starts[at], ends[at] = (cells.spread(written[side], column.name) for side in (0, -1))
    return starts, ends if has_ends else None


def _lengths(starts: list[pd.Series], ends: list[pd.Series], origin: Origin) -> Ints:
    if len(ends) == 1 and looks_like_clock(ends[0].iloc[0]):
        ends = [starts[0].str[:10], ends[0]]
    lengths = read_times(ends, "UTC", origin).ns - read_times(starts, "UTC", origin).ns
    # 23:00 - 00:00 ends on the next day.
    lengths = np.where((len(ends) == 2) & (lengths < -HOUR), lengths + DAY, lengths)
    found, counts = np.unique(lengths, return_counts=True)
    usual = found[counts.argmax()]
    # Where the clocks change, the wall clock shows an hour more or less than has passed.
    odd = (lengths != usual) & (abs(lengths - usual) != HOUR)
    if odd.any() or usual <= 0:
        raise origin.error("its 'from - to' is not as long as the other rows'.", int(odd.argmax()))
    return np.full(len(lengths), usual)


def _first_pass(
    wall_clock: Ints, repeated: Mask, series: Ints | None, options: Options, tz: str, origin: Origin
) -> Mask:
    """Which rows in an hour that the clocks repeat are from before they went back."""
    is_first = np.full(len(wall_clock), options.repeated_hour == "first")

    def refuse(row: int, why: str) -> None:
        if not options.repeated_hour:
            raise origin.error(
                f"daylight saving repeats the time {pd.Timestamp(wall_clock[row])} in {tz}, and "
                f"{why}. Give the times UTC offsets, or set repeated_hour='first' or 'second'.",
                row,
            )

    if series is None:
        refuse(int(repeated.argmax()), "nothing says which is meant")
        return is_first
    for one in np.unique(series[repeated]):
        rows = np.flatnonzero(series == one)
        steps = np.diff(wall_clock[rows[~repeated[rows]]])
        if (steps < 0).any() and not (steps > 0).any():
            rows, steps = rows[::-1], -steps
        # To the nearest day, since the repeated hour may lie on either side of midnight.
        nights = (wall_clock[rows] + DAY // 2) // DAY
        for night in np.unique(nights[repeated[rows]]):
            places = np.flatnonzero(repeated[rows] & (nights == night))
            hour, inside = rows[places], np.diff(wall_clock[rows[places]])
            # Equal times mark the turn only where the series has no others.
            back = np.flatnonzero(inside < 0 if (steps == 0).any() else inside <= 0)
            around = nights[max(places[0] - 1, 0) : places[-1] + 2]
            if (steps < 0).any() or (np.diff(around) < 0).any() or len(back) > 1:
                refuse(int(hour[0]), "the rows are not in order of time")
            elif len(back):
                is_first[hour] = np.arange(len(hour)) <= back[0]
            elif places[-1] == len(rows) - 1 and places[0] and (inside > 0).all():
                # A file that is being written has not come to the second pass yet.
                is_first[hour] = options.repeated_hour != "second"
            else:
                refuse(int(hour[0]), "the file has it only once")
    return is_first
