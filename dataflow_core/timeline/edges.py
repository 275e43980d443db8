"""The edges that bars had in release 0.1, which are kept for whatever that release stored.

Bars that divide a day, such as "6h", now follow the local clock. Before, they kept one length all
year, so in summer they ended at 01:00, 07:00... A checkpoint, a capture or a model version from
then goes on with those *fixed edges*, since a change would count some rows twice, or not at all.
So do bars that are joined to bars of one length, since nothing else would line up with those.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from typing import TypeVar

from dataflow_core.timeline.grid import FixedGrid, Grid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.wall_clock import WallClockGrid, local_grid, reference_offset

AnyNode = TypeVar("AnyNode")


class HasEdges:
    """The base of the nodes and sources that make a grid from a frequency."""

    def _fix_edges(self) -> None:
        """Make the bars keep one length. It is called on a shallow copy of the node."""
        raise NotImplementedError


def node_with_fixed_edges(node: AnyNode) -> AnyNode:
    """Return a copy of a node whose bars ignore the wall clock, or the node if it makes no grid."""
    if not isinstance(node, HasEdges):
        return node
    fixed = copy.copy(node)
    fixed._fix_edges()  # noqa: SLF001
    return fixed


def find_wall_clock_grid(grids: Iterable[Grid]) -> WallClockGrid | None:
    """Return the first of these grids that fixed edges would change, if any."""
    return next((grid for grid in grids if isinstance(grid, WallClockGrid)), None)


def with_equal_bars(grid: Grid) -> Grid:
    """Return the grid itself or, if it follows the wall clock, its twin that does not."""
    return grid.fixed if isinstance(grid, WallClockGrid) else grid


def need_fixed_edges(grids: Sequence[Grid]) -> bool:
    """Return whether these grids do not line up, but would if none followed the wall clock."""

    def line_up(first: Grid, *others: Grid) -> bool:
        return all(map(first.has_bars_of, others))

    if find_wall_clock_grid(grids) is None:
        return False
    return not line_up(*grids) and line_up(*map(with_equal_bars, grids))


def with_other_edges(grid: Grid) -> Grid | None:
    """Return the twin of a grid: equal bars for those on the wall clock, and the reverse.

    A position is the same bar on both, though in summer at another time. Most grids have none.
    """
    if isinstance(grid, FixedGrid):
        twin = local_grid(grid.step, grid.phase + reference_offset(grid.tz), grid.tz)
        return twin if isinstance(twin, WallClockGrid) else None
    return grid.fixed if isinstance(grid, WallClockGrid) else None


def twin_labels(grid: Grid, positions: Ints) -> Ints:
    """Return the label that each bar has on the grid's twin or, without one, on the grid."""
    return (with_other_edges(grid) or grid).labels(positions)
