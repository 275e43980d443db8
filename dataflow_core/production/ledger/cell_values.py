"""How a value of any kind is stored in the columns `kind`, `bits`, `value` and `text`.

Text goes in `text`. A number or a boolean goes in `bits`, which is its exact copy: SQLite keeps
neither a NaN nor the sign of a zero. `value` repeats it as a float, for people who write SQL.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from dataflow_core.errors import warn
from dataflow_core.graph.data import arrow, values
from dataflow_core.graph.data.values import Array, Kind


def encode_values(array: Array) -> dict[str, Any]:
    """Return the columns that store a 1-D array, by name, for `pyarrow.table`."""
    kind = values.kind_of(array)
    if kind == "text":
        return {"kind": pa.repeat(kind, len(array)), "text": arrow.to_arrow(array)}
    return {
        "kind": pa.repeat(kind, len(array)),
        "bits": array.view(np.int64) if kind == "float" else array.astype(np.int64),
        "value": pa.array(values.as_floats(array), from_pandas=True),
    }


def decode_values(kinds: Array, bits: Array, texts: Array, field: str) -> Array:
    """Return stored values as one array, of a kind that can hold them all.

    Args:
        bits: It must be 0 where the column is NULL.
        field: The name to show in the error if the kinds cannot be mixed.
    """
    pieces = []
    for kind in pd.unique(kinds):
        mask = kinds == kind
        pieces.append((mask, _decode_kind(kind, bits[mask], texts[mask])))
    common = values.common_kind((piece for _, piece in pieces), field)
    array = values.blank(len(kinds), common)
    for mask, piece in pieces:
        array[mask] = widen_stored(piece, common, field)
    return array


def widen_stored(array: Array, kind: Kind, field: str) -> Array:
    """Convert stored values to their field's kind, with a warning if that rounds an integer.

    Stored rows cannot be changed, so an error would shut the user out of them for good.
    """
    if kind == "float" and (integer := values.find_rounded_integer(array)):
        warn(
            f"The ledger has both floats and integers in field {field!r}, so it is read as "
            f"floats, which round {integer}. Its column `bits` has every digit."
        )
        return values.as_floats(array)
    return values.as_kind(array, kind, field)


def _decode_kind(kind: Kind, bits: Array, texts: Array) -> Array:
    if kind == "text":
        return texts
    return bits.view(np.float64) if kind == "float" else bits.astype(values.DTYPES[kind])


def rows_to_columns(rows: Sequence[Sequence[Any]], names: Sequence[str]) -> dict[str, Array]:
    """Return the rows of a query as an array of objects for each column, under these names."""
    return {
        name: np.fromiter((row[index] for row in rows), object, len(rows))
        for index, name in enumerate(names)
    }
