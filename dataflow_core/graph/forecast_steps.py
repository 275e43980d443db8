"""Tells on which bars a forecast's field counts, where its steps are those of the next period.

With steps="next day", `load+39` exists only before a day of 25 hours. On other bars it is no value
at all, whatever a later node has filled in: nothing stores, compares or misses it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

from dataflow_core.graph.call import ForecastField
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Mask
from dataflow_core.graph.forecasts import FieldForecast
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.issues import is_forecast
from dataflow_core.timeline.moments import Ints

_Forecasts: TypeAlias = Mapping[str, FieldForecast | ForecastField]


def step_masks(forecasts: _Forecasts, grid: Grid, bars: Ints) -> dict[str, Mask]:
    """Return a mask of the bars that have it, for each field that some of these bars lack."""
    steps = {field: (one.horizon, one.period) for field, one in forecasts.items() if one.period}
    masks = {step: is_forecast(grid, bars, *step) for step in set(steps.values())}
    return {field: masks[step] for field, step in steps.items() if not masks[step].all()}


def blank_absent_steps(block: Block, forecasts: _Forecasts) -> Block:
    """Return the block with each field missing on the bars that lack its step."""
    masks = step_masks(forecasts, block.grid, block.span.positions())
    blanked = {
        field: values.keep_where(mask, block.fields[field])
        for field, mask in masks.items()
        if field in block.fields
    }
    return block.with_fields({**block.fields, **blanked}) if blanked else block
