"""Lays out a block's forecasts for a sink, with a row for each time of issue, entity and step.

The columns are those of `Backtest.forecasts()`, without `actual`: a sink writes a forecast when it
is issued, and must write the same in a batch as in production.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
import pyarrow as pa

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import ForecastField
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, entity_count
from dataflow_core.graph.data.values import Array
from dataflow_core.sources.sinks.long_rows import entities_to_arrow, labels_to_arrow, to_column
from dataflow_core.timeline.issues import target_bars, target_grid

# With these, a row of such a table is unique.
FORECAST_KEYS = ("time", "entity", "field", "horizon")


def is_forecast_table(columns: Collection[str]) -> bool:
    """Return whether a stored table with these columns has this file's layout."""
    return all(name in columns for name in (*FORECAST_KEYS, "target_time", "forecast"))


def written_fields(
    rows: pa.Table, block: Block, forecasts: Mapping[str, ForecastField]
) -> list[str]:
    """Return the columns of a block's rows in either layout and, for forecasts, their targets."""
    targets = {one.field for name, one in forecasts.items() if name in block.fields and one.field}
    return [*rows.column_names, *(targets if is_forecast_table(rows.column_names) else ())]


def forecasts_to_arrow(block: Block, forecasts: Mapping[str, ForecastField]) -> pa.Table:
    """Return the forecasts among a block's fields, in order of time. An empty one has no row."""
    arrays = _arrays_by_meaning(block, forecasts)
    steps = sorted({(target, horizon) for target, horizon, _ in arrays})
    levels = sorted({level for _, _, level in arrays if level is not None})
    kind = values.common_kind(arrays.values(), "forecast")
    blank = values.blank((entity_count(block.entities), len(block.span)), kind)

    def cube(level: float | None) -> Array:
        """Return the point forecast or one quantile as (bars, entities, steps)."""
        pieces = [arrays.get((*step, level), blank).T[:, :, None] for step in steps]
        return values.concatenate(pieces, 2, "forecast")

    cubes = {"forecast": cube(None)} | {f"q{float(level)}": cube(level) for level in levels}
    is_listed = ~np.logical_and.reduce([values.is_missing(one) for one in cubes.values()])
    bar, entity, step = np.nonzero(is_listed)
    targets, horizons = zip(*steps, strict=True)
    bars = block.span.positions()
    target = target_bars(block.grid, bars)[:, None] + np.array(horizons)
    columns = {
        "entity": entities_to_arrow(block.entities or ("",)).take(entity),
        "time": labels_to_arrow(block.grid, bars).take(bar),
        "target_time": labels_to_arrow(target_grid(block.grid), target.ravel()).take(
            bar * len(steps) + step
        ),
        "horizon": pa.array(horizons, pa.int64()).take(step),
        "field": pa.array(targets, pa.string()).take(step),
    }
    return pa.table(columns | {name: to_column(one[is_listed]) for name, one in cubes.items()})


def _arrays_by_meaning(
    block: Block, forecasts: Mapping[str, ForecastField]
) -> dict[tuple[str, int, float | None], Array]:
    """Return each forecast's array by its target, horizon and quantile, or raise."""
    names: dict[tuple[str, int, float | None], str] = {}
    for name, one in forecasts.items():
        if name in block.fields and one.field is not None:
            other = names.setdefault((one.field, one.horizon, one.quantile), name)
            if other != name:
                raise DataFlowError(
                    f"Its fields {other!r} and {name!r} forecast the same values, so they would "
                    "share a row. Give each forecast a sink of its own."
                )
    if not names:
        raise DataFlowError(
            "It has forecasts=True, but its input holds no forecast. Give it the output of a "
            "Forecaster or a Model, or of a node that keeps their fields, such as Clip."
        )
    return {meaning: block.fields[name] for meaning, name in names.items()}
