"""Take pandas' frames, series and indexes apart into arrays and lists that are quick to hash."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd


class Cells(list[object]):
    """The values of a column or an array. Their texts are data, and not part of any code."""


def pandas_parts(value: Any) -> Iterator[object]:
    """Yield all that makes up a DataFrame, Series or Index."""
    if isinstance(value, pd.DataFrame):
        yield from (value.columns, value.index)
        if (value.dtypes == np.float64).all():
            yield value.to_numpy().T
        else:
            yield from (_column_content(column) for _, column in value.items())
        yield Cells(map(str, value.dtypes))
    else:
        yield from (str(value.dtype), _column_content(value))
        yield Cells([value.name, value.index] if isinstance(value, pd.Series) else value.names)
    if attrs := getattr(value, "attrs", None):
        yield attrs


def _column_content(values: Any) -> object:
    """Return a Series' or an Index's values as lists or arrays, whichever is cheap to hash."""
    if isinstance(values, pd.MultiIndex):
        levels = [(str(level.dtype), _column_content(level)) for level in values.levels]
        return levels, list(values.codes)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.dtype.categories, values.dtype.ordered, values.array.codes
    if values.dtype == object or (values.dtype == "str" and len(values) < 1000):
        return Cells(values.tolist())
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex):
        return values.asi8, values.freq
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy()
    # The hash alone takes NaN and NA for the same.
    return pd.util.hash_pandas_object(values, index=False).to_numpy(), np.asarray(values.isna())
