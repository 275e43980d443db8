"""This check refuses a grid that one stray date has made too large to hold."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.timeline.grid import MAX_BARS, Grid
from dataflow_core.timeline.moments import Ints

MOST_CELLS_IN_A_GAP = 100_000_000


def check_grid_size(
    grid: Grid,
    positions: Ints,
    entity_count: int,
    origin: Origin,
    unsorted_positions: Callable[[], Ints] | None = None,
) -> None:
    """Raise if the rows span too many bars, or if one huge gap is most of their span.

    Args:
        positions: The rows' bars, sorted.
        entity_count: 0 if `positions` may be only the two ends, so that the gaps are unknown.
        unsorted_positions: Gives the bars in the table's own order, to name the stray row.
    """
    bars = int(positions[-1] - positions[0]) + 1 if len(positions) else 0
    if bars <= MAX_BARS and (bars - len(positions)) * entity_count <= MOST_CELLS_IN_A_GAP:
        return
    gaps = np.diff(positions)
    widest = int(gaps.argmax())
    is_stray = int(gaps[widest]) * entity_count > MOST_CELLS_IN_A_GAP and gaps[widest] > 0.75 * bars
    if is_stray or bars > MAX_BARS:
        # The stray time is on the side of the gap that has fewer rows.
        is_after_gap = 2 * widest >= len(positions) - 1
        stray = positions[widest + 1 if is_after_gap else widest]
        raise origin.error(
            f"the time {grid.name_bar(stray)} stretches the grid to {bars:,} of {grid}. The limits "
            f"are {MAX_BARS:,} bars, and {MOST_CELLS_IN_A_GAP:,} cells in one gap that is most of "
            "the grid. Mend that time, or choose a longer freq=.",
            int((unsorted_positions() == stray).argmax()) if unsorted_positions else None,
        )
