"""These functions rewrite a table's times as one column that can be read only one way.

It is done once, before the rows are sorted, because only their order tells apart the two passes
of an hour that daylight saving repeats.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from dataflow_core.graph.data.values import Mask
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.split_dates import join_time_parts
from dataflow_core.sources.parsers.time_formats import (
    RANGE_SEPARATOR,
    DistinctTexts,
    clock_to_iso,
    looks_like_clock,
    times_to_iso,
)
from dataflow_core.sources.parsers.times import (
    get_zone,
    holds_times,
    read_times,
    short_period_length,
)
from dataflow_core.timeline.moments import DAY, HOUR, Ints, time_index


def normalize_time_columns(
    columns: list[pd.Series],
    entity_codes: Ints | None,
    tz: str,
    label: str | None,
    options: Options,
    origin: Origin,
) -> pd.Series:
    """Return the times as one column that `read_times` takes.

    Args:
        entity_codes: Each row's series. None if the rows' order says nothing about these times.
        label: Which side of a "from - to", or of a period of hours or less, to keep. By default a
            date's start, and a time's end.
    """
    joined = join_time_parts(columns, options.time_format, origin)
    starts, ends = _columns_to_iso(joined, options, origin)
    period = short_period_length(starts[0])
    if len(starts) == 1 and ends is None and not period and (tz == "UTC" or get_zone(starts[0])):
        return starts[0]

    def find_first_pass(wall_clock: Ints, repeated: Mask) -> Mask:
        return _find_first_pass(wall_clock, repeated, entity_codes, options, tz, origin)

    times = read_times(starts, tz, origin, find_first_pass)
    if not period and (times.all_dates or times.written_as_date.any()):
        return ends[0] if ends and label == "end" else starts[0]
    moments = times.ns
    if label != "start":
        moments = moments + (_measure_ranges(starts, ends, origin) if ends else period)
    return pd.Series(time_index(moments, tz), name=columns[0].name)


def _columns_to_iso(
    columns: list[pd.Series], options: Options, origin: Origin
) -> tuple[list[pd.Series], list[pd.Series] | None]:
    """Return the times in ISO form and, if they are written as "from - to", their ends."""
    starts, ends = list(columns), list(columns)
    has_ends = False
    for index, column in enumerate(columns):
        if column.dtype.kind in "mM" or holds_times(pd.Index(column[:100])):
            continue
        cells = DistinctTexts.from_column(column, origin)
        sides = [cells.texts]
        if cells.texts and RANGE_SEPARATOR.search(cells.texts[0]):
            sides, has_ends = _split_ranges(cells), True
        rewritten = []
        for side, texts in enumerate(sides):
            # A second column is a time of day, and the end of a range may be one.
            if index > 0 or (side > 0 and looks_like_clock(texts[0])):
                rewritten.append([clock_to_iso(text) for text in texts])
            else:
                rewritten.append(times_to_iso(texts, options, cells.error))
        starts[index] = cells.to_column(rewritten[0], column.name)
        ends[index] = cells.to_column(rewritten[-1], column.name)
    return starts, ends if has_ends else None


def _split_ranges(cells: DistinctTexts) -> list[list[str]]:
    """Split texts of the form "from - to" into a list of starts and a list of ends."""
    ranges = [RANGE_SEPARATOR.split(text) for text in cells.texts]
    for index, sides in enumerate(ranges):
        if len(sides) != 2:
            raise cells.error(index, "is no 'from - to' like the rows above")
    return [[start for start, _ in ranges], [end for _, end in ranges]]


def _measure_ranges(starts: list[pd.Series], ends: list[pd.Series], origin: Origin) -> Ints:
    """Return each range's length in nanoseconds. Raise unless all are equally long."""
    if len(ends) == 1 and looks_like_clock(ends[0].iloc[0]):
        ends = [starts[0].str[:10], ends[0]]
    lengths = read_times(ends, "UTC", origin).ns - read_times(starts, "UTC", origin).ns
    # 23:00 - 00:00 ends on the next day.
    lengths = np.where((len(ends) == 2) & (lengths < -HOUR), lengths + DAY, lengths)
    distinct, counts = np.unique(lengths, return_counts=True)
    usual = distinct[counts.argmax()]
    # Where the clocks change, the wall clock shows an hour more or less than has passed.
    odd = (lengths != usual) & (abs(lengths - usual) != HOUR)
    if odd.any() or usual <= 0:
        raise origin.error("its 'from - to' is not as long as the other rows'.", int(odd.argmax()))
    return np.full(len(lengths), usual)


def _find_first_pass(
    wall_clock: Ints,
    repeated: Mask,
    entity_codes: Ints | None,
    options: Options,
    tz: str,
    origin: Origin,
) -> Mask:
    """Return which rows, of those in a `repeated` hour, are from before the clocks went back.

    The order of each series' rows decides. Where it cannot, `repeated_hour=` must.
    """
    is_first = np.full(len(wall_clock), options.repeated_hour == "first")

    def require_option(row: int, why: str) -> None:
        if not options.repeated_hour:
            raise origin.error(
                f"daylight saving repeats the time {pd.Timestamp(wall_clock[row])} in {tz}, and "
                f"{why}. Give the times UTC offsets, or set repeated_hour='first' or 'second'.",
                row,
            )

    if entity_codes is None:
        require_option(int(repeated.argmax()), "nothing says which is meant")
        return is_first
    for code in np.unique(entity_codes[repeated]):
        rows = np.flatnonzero(entity_codes == code)
        steps = np.diff(wall_clock[rows[~repeated[rows]]])
        is_newest_first = (steps < 0).any() and not (steps > 0).any()
        if is_newest_first:
            rows, steps = rows[::-1], -steps
        # To the nearest day, since the repeated hour may lie on either side of midnight.
        nights = (wall_clock[rows] + DAY // 2) // DAY
        for night in np.unique(nights[repeated[rows]]):
            indices = np.flatnonzero(repeated[rows] & (nights == night))
            hour_rows = rows[indices]
            hour_steps = np.diff(wall_clock[hour_rows])
            # Equal times mark the turn only where the series has no others.
            turns = np.flatnonzero(hour_steps < 0 if (steps == 0).any() else hour_steps <= 0)
            nights_around = nights[max(indices[0] - 1, 0) : indices[-1] + 2]
            if (steps < 0).any() or (np.diff(nights_around) < 0).any() or len(turns) > 1:
                require_option(int(hour_rows[0]), "the rows are not in order of time")
            elif len(turns):
                is_first[hour_rows] = np.arange(len(hour_rows)) <= turns[0]
            elif indices[-1] == len(rows) - 1 and indices[0] > 0 and (hour_steps > 0).all():
                # A file that is being written has not come to the second pass yet.
                is_first[hour_rows] = options.repeated_hour != "second"
            else:
                require_option(int(hour_rows[0]), "the file has it only once")
    return is_first
