"""The named aggregates, such as "sum" and "last", that turn many values into one bar."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data import integers, values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array, Kind
from dataflow_core.timeline.moments import Ints

AGGREGATE_NAMES = ("sum", "mean", "median", "min", "max", "std", "var", "count", "first", "last")
# Those that can do without floats, for large integers.
_EXACT_AGGREGATES: dict[str, Callable[..., Any]] = {
    "sum": sum,
    "mean": statistics.mean,
    "std": statistics.stdev,
    "var": statistics.variance,
}


def require_known_aggregate(how: object) -> None:
    """Raise unless `how` is the name of an aggregate."""
    if how not in AGGREGATE_NAMES:
        raise DataFlowError(
            f"There is no aggregate {how!r}. There are: {choices(how, AGGREGATE_NAMES)}"
        )


def aggregated_kind(kind: Kind, how: str) -> Kind:
    """Return the kind of an aggregate's result. Only "first" and "last" keep the field's kind."""
    return kind if how in ("first", "last") else "float"


def aggregate(block: Block, field: str, edges: Ints, how: str, min_periods: int) -> Array:
    """Return the aggregate `how` of a field in each bin, as (entities, bins).

    Bin i holds the columns from `edges[i]` up to `edges[i + 1]`. Missing values are skipped, and a
    bin with fewer than `min_periods` values is missing.
    """
    from dataflow_core.kernels import bins

    if statistic := _EXACT_AGGREGATES.get(how):
        floats = bins.aggregate(
            block.rounded_floats(field), edges, bins.AGGREGATES[how], min_periods
        )
        integers.correct_bins(floats, statistic, [block.fields[field]], edges, field, how == "sum")
        return floats
    if how not in ("count", "first", "last"):
        return bins.aggregate(block.floats(field), edges, bins.AGGREGATES[how], min_periods)
    # These three work on any type, so aggregate the column numbers of the values present.
    array = block.field(field)
    columns = np.where(values.is_missing(array), np.nan, np.arange(array.shape[1], dtype=float))
    code = {"count": bins.COUNT, "first": bins.MIN, "last": bins.MAX}[how]
    picked = bins.aggregate(columns, edges, code, min_periods)
    if how == "count":
        return picked
    result = values.blank(picked.shape, values.kind_of(array))
    found = np.nonzero(~np.isnan(picked))
    result[found] = array[found[0], picked[found].astype(np.intp)]
    return result
