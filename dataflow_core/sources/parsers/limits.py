"""Refusing a grid that one stray date has made too large to hold."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.timeline.grid import MOST_BARS, Grid
from dataflow_core.timeline.moments import Ints

MOST_CELLS_IN_A_GAP = 100_000_000


def refuse_vast(
    grid: Grid,
    positions: Ints,
    entities: int,
    origin: Origin,
    unsorted: Callable[[], Ints] | None = None,
) -> None:
    """`positions` are sorted. With no `entities` they are only the ends, and gaps are unknown."""
    bars = int(positions[-1] - positions[0]) + 1 if len(positions) else 0
    if bars <= MOST_BARS and (bars - len(positions)) * entities <= MOST_CELLS_IN_A_GAP:
        return
    gaps = np.diff(positions)
    at = int(gaps.argmax())
    is_stray = int(gaps[at]) * entities > MOST_CELLS_IN_A_GAP and gaps[at] > 0.75 * bars
    if is_stray or bars > MOST_BARS:
        stray = positions[at + (2 * at >= len(positions) - 1)]
        raise origin.error(
            f"the time {grid.name_bar(stray)} stretches the grid to {bars:,} of {grid}. The limits "
            f"are {MOST_BARS:,} bars, and {MOST_CELLS_IN_A_GAP:,} cells in one gap that is most of "
            "the grid. Mend that time, or choose a longer freq=.",
            int((unsorted() == stray).argmax()) if unsorted else None,
        )
