"""Between fields and Arrow columns, with every bit kept."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from dataflow_core.graph.data import values
from dataflow_core.graph.data.values import Array, Kind
from dataflow_core.timeline.moments import Ints

TYPES: dict[Kind, Any] = {
    "float": pa.float64(),
    "integer": pa.int64(),
    "boolean": pa.bool_(),
    "text": pa.string(),
}


def to_arrow(array: Array) -> pa.Array:
    """A float's NaN stays NaN; any other missing value becomes null."""
    kind = values.kind_of(array)
    if kind in ("float", "text"):
        return pa.array(array, TYPES[kind])
    return pa.array(array == 1 if kind == "boolean" else array, mask=values.is_missing(array))


def from_arrow(column: pa.ChunkedArray, kind: Kind) -> Array:
    if kind == "text":
        return np.asarray(column.to_numpy(zero_copy_only=False), object)
    typed = column.cast(pa.from_numpy_dtype(values.DTYPES[kind]))
    filled = typed.fill_null(values.MISSING[kind]) if typed.null_count else typed
    return np.asarray(filled.to_numpy())


def times_to_arrow(ns: Ints, tz: str = "UTC", unit: str = "ns") -> pa.Array:
    zone = tz.removeprefix("UTC") or "UTC"
    return pa.array(ns // 1000 if unit == "us" else ns, pa.timestamp(unit, zone))


def times_from_arrow(column: pa.ChunkedArray) -> Ints:
    return np.asarray(column.cast(pa.timestamp("ns", "UTC")).cast(pa.int64()).to_numpy())
