"""Lays out forecasts as one tidy table, with a row for each entity, time of issue and step."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data import values
from dataflow_core.graph.data.values import Array
from dataflow_core.scoring.pairing import Pairing
from dataflow_core.timeline.issues import target_grid
from dataflow_core.timeline.moments import time_index

_LEADING_COLUMNS = ["entity", "time", "target_time", "horizon", "field", "forecast"]


def forecast_table(pairings: Sequence[Pairing], name: str | None = None) -> pd.DataFrame:
    """Return the table of these forecasts, of which there must be one or more.

    Its columns are entity ("" if there are none), time, target_time, horizon, field, forecast, one
    such as "q0.1" for each quantile, and actual. A row without any forecast is left out. If the
    forecasts have several names, a last column "name" tells them apart.

    Args:
        pairings: Those with one name, as of several folds or model versions, are one forecast.
        name: Give only the forecasts that have this name, or this node as their output or model.
    """
    if name is not None:
        pairings = _select(pairings, name)
    by_name: dict[str, list[pd.DataFrame]] = {}
    for pairing in pairings:
        by_name.setdefault(pairing.forecast.name, []).append(_rows(pairing))
    tables = {key: _join_in_order(parts) for key, parts in by_name.items()}
    levels = sorted({level for pairing in pairings for level in pairing.forecast.quantiles})
    columns = [*_LEADING_COLUMNS, *map(quantile_column, levels), "actual"]
    if len(tables) == 1:
        return next(iter(tables.values()))[columns]
    named = [table.assign(name=key) for key, table in tables.items()]
    tz = named[0]["time"].dt.tz
    for table in named:
        for column in ("time", "target_time"):
            table[column] = table[column].dt.tz_convert(tz)
    return pd.concat(named, ignore_index=True)[[*columns, "name"]]


def table_to_parquet(table: pd.DataFrame) -> bytes:
    """Return a table of forecasts as Parquet. A column that mixes numbers and text becomes text."""
    mixed = table.select_dtypes("object", exclude="string")
    return bytes(table.astype(dict.fromkeys(mixed, "str")).to_parquet(index=False))


def quantile_column(level: float) -> str:
    """Return the name of a quantile's column, such as "q0.1"."""
    return f"q{float(level)}"


def _select(pairings: Sequence[Pairing], name: str) -> list[Pairing]:
    for attribute in ("name", "output", "model"):
        if chosen := [one for one in pairings if getattr(one.forecast, attribute) == name]:
            return chosen
    names = dict.fromkeys(one.forecast.name for one in pairings)
    raise DataFlowError(f"There is no forecast {name!r}. There are: {choices(name, names)}")


def _join_in_order(parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Join the tables of one forecast, by entity in the order of the first, and then by time."""
    if len(parts) == 1:
        return parts[0]
    table = pd.concat(parts, ignore_index=True)
    order = np.lexsort((table["time"].array.asi8, pd.factorize(table["entity"])[0]))
    return table.take(order).reset_index(drop=True)


def _rows(pairing: Pairing) -> pd.DataFrame:
    """Return one pairing's rows, by entity, time and horizon."""
    forecast, horizons = pairing.forecast, pairing.forecast.horizons
    levels = {"forecast": None} | {quantile_column(q): q for q in forecast.quantiles}
    # These have the shape (entities, bars, steps).
    cubes = {
        column: _stack([pairing.values(horizon, level) for horizon in horizons], column)
        for column, level in levels.items()
    }
    is_listed = ~np.logical_and.reduce([values.is_missing(cube) for cube in cubes.values()])
    is_listed &= np.stack([pairing.has_step(horizon) for horizon in horizons], axis=1)
    cubes["actual"] = _stack([pairing.actual(horizon) for horizon in horizons], "actual")
    entity, bar, step = np.nonzero(is_listed)
    grid, origins = target_grid(pairing.grid), pairing.origins
    targets = (origins[:, None] + horizons).ravel()
    # Without a frequency, nothing tells when the bars after the last one will be.
    target_times = time_index(grid.labels(targets), grid.tz, grid.unit).where(
        grid.contains(targets)
    )
    columns = {
        "entity": pd.Index(pairing.issued.entities or [""]).take(entity),
        "time": time_index(grid.labels(origins)[bar], grid.tz, grid.unit),
        "target_time": target_times.take(bar * len(horizons) + step),
        "horizon": np.array(horizons)[step],
        "field": pd.Index([forecast.target]).repeat(len(step)),
    }
    cells = {column: values.to_pandas(cubes.pop(column)[is_listed]) for column in list(cubes)}
    return pd.DataFrame(columns | cells, copy=False)


def _stack(steps: Sequence[Array], column: str) -> Array:
    return values.concatenate([array[:, :, None] for array in steps], 2, column)
