"""Convert fields and times to and from Arrow columns, keeping every bit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pyarrow as pa

from dataflow_core.graph.data import values
from dataflow_core.graph.data.values import Array, Kind
from dataflow_core.timeline.moments import Ints

_ARROW_TYPES: dict[Kind, Any] = {
    "float": pa.float64(),
    "integer": pa.int64(),
    "boolean": pa.bool_(),
    "text": pa.string(),
}


def to_arrow(array: Array) -> pa.Array:
    """Return a 1-D field as an Arrow array. NaN stays NaN; other missing values become null."""
    kind = values.kind_of(array)
    if kind in ("float", "text"):
        return pa.array(array, _ARROW_TYPES[kind])
    return pa.array(array == 1 if kind == "boolean" else array, mask=values.is_missing(array))


def from_arrow(column: pa.ChunkedArray, kind: Kind) -> Array:
    """Return an Arrow column as a field of this kind, with its missing value for each null."""
    if kind == "text":
        return np.asarray(column.to_numpy(zero_copy_only=False), object)
    typed = column.cast(pa.from_numpy_dtype(values.DTYPES[kind]))
    filled = typed.fill_null(values.MISSING[kind]) if typed.null_count else typed
    return np.asarray(filled.to_numpy())


def times_to_arrow(ns: Ints, tz: str = "UTC", unit: str = "ns") -> pa.Array:
    """Return nanoseconds since the epoch as Arrow timestamps, in `unit` "ns" or "us"."""
    # Arrow spells a fixed offset "+02:00", and not "UTC+02:00".
    zone = tz.removeprefix("UTC") or "UTC"
    return pa.array(ns // 1000 if unit == "us" else ns, pa.timestamp(unit, zone))


def times_from_arrow(column: pa.ChunkedArray) -> Ints:
    """Return Arrow timestamps of any unit as nanoseconds since the epoch."""
    return np.asarray(column.cast(pa.timestamp("ns", "UTC")).cast(pa.int64()).to_numpy())
