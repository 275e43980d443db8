"""Grids as plain data, for the files that store them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from dataflow_core.errors import DataFlowError
from dataflow_core.timeline.exchange import ExchangeGrid
from dataflow_core.timeline.grid import FixedGrid, Grid
from dataflow_core.timeline.periods import PeriodGrid

_KINDS: dict[str, Any] = {"fixed": FixedGrid, "period": PeriodGrid, "exchange": ExchangeGrid}


def describe_grid(grid: Grid) -> dict[str, Any]:
    if not isinstance(grid, FixedGrid | PeriodGrid | ExchangeGrid):
        raise DataFlowError("Its grid is its own timestamps. Give the source a freq=.")
    kind = next(name for name, cls in _KINDS.items() if type(grid) is cls)
    return {"kind": kind, **asdict(grid)}


def grid_from_description(description: Mapping[str, Any]) -> Grid:
    settings = dict(description)
    grid: Grid = _KINDS[settings.pop("kind")](**settings)
    return grid
