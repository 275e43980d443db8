"""Convert grids to and from plain data, for the files and tables that store them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from dataflow_core.errors import DataFlowError
from dataflow_core.timeline.exchange import ExchangeGrid
from dataflow_core.timeline.grid import FixedGrid, Grid
from dataflow_core.timeline.issues import IssueGrid
from dataflow_core.timeline.periods import PeriodGrid
from dataflow_core.timeline.wall_clock import WallClockGrid

_GRID_CLASSES: dict[str, Any] = {
    "fixed": FixedGrid,
    "wall clock": WallClockGrid,
    "period": PeriodGrid,
    "exchange": ExchangeGrid,
}


def describe_grid(grid: Grid) -> dict[str, Any]:
    """Return a grid's kind and fields as a dict for JSON. An `OwnGrid` has none, and raises."""
    if isinstance(grid, IssueGrid):
        return {"kind": "issue", "base": describe_grid(grid.base), "at": list(grid.at)}
    if not isinstance(grid, FixedGrid | WallClockGrid | PeriodGrid | ExchangeGrid):
        raise DataFlowError("Its grid is its own timestamps. Give the source a freq=.")
    kind = next(name for name, cls in _GRID_CLASSES.items() if type(grid) is cls)
    fields = asdict(grid)
    # A grid that the first release had is described as it was then.
    if not fields.get("day_start"):
        fields.pop("day_start", None)
    return {"kind": kind, **fields}


def grid_from_description(description: Mapping[str, Any]) -> Grid:
    """Rebuild the grid that `describe_grid` described."""
    if description["kind"] == "issue":
        return IssueGrid.of(grid_from_description(description["base"]), tuple(description["at"]))
    settings = dict(description)
    grid: Grid = _GRID_CLASSES[settings.pop("kind")](**settings)
    return grid
