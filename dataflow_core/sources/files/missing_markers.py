"""Blank the cells that a user's `missing=` marks, in a column of any type."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal

import numpy as np
import pandas as pd

from dataflow_core.sources.parsers.numbers import parse_number


def mask_missing_markers(column: pd.Series, markers: Sequence[object]) -> pd.Series:
    """Blank the cells that match one of the markers: by text in text, by value in numbers."""
    if not markers:
        return column
    if pd.api.types.infer_dtype(column) in ("categorical", "decimal"):
        column = column.astype(object)
    if pd.api.types.infer_dtype(column) == "boolean":
        return column
    texts = [str(marker) for marker in markers]
    parsed = [readings for text in texts if (readings := parse_number(text))]
    numbers = [readings["." if "." in readings else ","] for readings in parsed]
    if column.dtype.kind in "iu":
        return _mask_integers(column, [int(number) for number in numbers if number % 1 == 0])
    if column.dtype.kind == "f":
        # In a column of 32 bits, -999.9 was rounded when it was stored.
        with np.errstate(over="ignore"):
            return column.mask(column.isin(np.array(numbers, column.dtype.type)))
    if column.dtype == object:
        decimals = [Decimal(str(number)) for number in numbers]
        return column.mask(column.isin([*texts, *numbers, *decimals]))
    return column.mask(column.isin(texts))


def _mask_integers(column: pd.Series, markers: Sequence[int]) -> pd.Series:
    """Blank these integers in a column, without turning either into floats, as `isin` may."""
    column = column.convert_dtypes()
    for marker in markers:
        column = column.mask((column == marker).fillna(False))
    return column
