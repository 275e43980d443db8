"""Taking pandas objects and numpy's arrays of objects apart, and putting them together again.

They come back with their dtypes, zones, frequencies, names and order of categories. To support
another type, add a case to `split_table`, and the way back to `TABLE_BUILDERS`.
"""

from __future__ import annotations

import datetime as dt
import zoneinfo
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.timeline.moments import zone_name

# The kind of a value, and then the arguments with which that kind's builder makes it.
Parts = tuple[Any, ...]
# A datetime in any other kind of zone, such as dateutil's, is saved with that zone's name.
_PLAIN_ZONES = (type(None), dt.timezone, zoneinfo.ZoneInfo)


def split_table(value: Any) -> Parts | None:
    """Return the kind and the parts of a value of pandas or numpy, or None for any other value."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return _split_labelled(value)
    if isinstance(value, pd.Index):
        return _split_index(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _split_array(value)
    if value is pd.NA or value is pd.NaT:
        return "missing", str(value)
    if isinstance(value, pd.Timestamp | pd.Timedelta):
        return "scalar", pd.Index([value]).array
    if isinstance(value, dt.datetime) and not isinstance(value.tzinfo, _PLAIN_ZONES):
        return "datetime", pd.Timestamp(value)
    if isinstance(value, np.ma.MaskedArray):
        return "masked", value.data, value.mask
    if isinstance(value, np.ndarray) and value.dtype == object:
        return "objects", value.ravel().tolist(), value.shape
    return None


def _split_labelled(value: Any) -> Parts:
    if value.attrs:
        bare = value.copy(deep=False)
        bare.attrs = {}
        return "attrs", bare, value.attrs
    if isinstance(value, pd.Series):
        return "series", value.array, value.index, value.name
    if value.shape[1] and (value.dtypes == np.float64).all():
        return "matrix", value.to_numpy(), value.index, value.columns
    return "frame", [column.array for _, column in value.items()], value.index, value.columns


def _split_index(index: Any) -> Parts:
    if isinstance(index, pd.MultiIndex):
        return "coded levels", list(index.levels), list(map(np.array, index.codes)), [*index.names]
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step, index.name
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None:
        return "regular", type(index)(index, freq=None), index.freq
    return "index", index.array, index.name


def _split_array(array: Any) -> Parts:
    if isinstance(array, pd.Categorical):
        return "categories", np.array(array.codes), array.categories, array.ordered
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        return "zoned", np.asarray(array.tz_convert(None)), zone_name(array.tz)
    if isinstance(array.dtype, np.dtype) or type(array) is pd.arrays.NumpyExtensionArray:
        return "plain", np.asarray(array)
    if isinstance(array, pd.arrays.IntervalArray):
        return "intervals", array.left, array.right, array.closed
    items = array.to_numpy(dtype=object, na_value=None).tolist()
    # The name of a dtype says all about it, but for those of text and of sparse arrays.
    is_named = not isinstance(array.dtype, pd.StringDtype | pd.SparseDtype)
    return "items", items, str(array.dtype) if is_named else array.dtype


def _build_series(array: Any, index: Any = None, name: Any = None) -> Any:
    # Without the dtype, pandas would take objects for text or for times.
    return pd.Series(array, index, array.dtype, name)


def _build_frame(arrays: Sequence[Any], index: Any, columns: Any) -> Any:
    frame = pd.DataFrame(dict(enumerate(map(_build_series, arrays))), pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(columns, axis=1)


def _build_objects(items: Sequence[Any], shape: tuple[int, ...]) -> Any:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _with_attrs(value: Any, attrs: dict[Any, Any]) -> Any:
    value.attrs = attrs
    return value


# How to build each kind of value from its parts. The keys are stored in users' files.
TABLE_BUILDERS: Mapping[str, Callable[..., Any]] = {
    "attrs": _with_attrs,
    "categories": pd.Categorical.from_codes,
    "coded levels": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "datetime": pd.Timestamp.to_pydatetime,
    "frame": _build_frame,
    "index": lambda array, name: pd.Index(array, array.dtype, name=name, tupleize_cols=False),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "items": lambda items, dtype: pd.Series(items, dtype=dtype).array,
    "masked": lambda data, mask: np.ma.MaskedArray(data, mask),
    "matrix": lambda array, index, columns: pd.DataFrame(array, index, columns, copy=False),
    "missing": {"<NA>": pd.NA, "NaT": pd.NaT}.__getitem__,
    "objects": _build_objects,
    "plain": lambda array: array,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "regular": lambda index, freq: type(index)(index, freq=freq),
    "scalar": lambda array: pd.array(array)[0],
    "series": _build_series,
    "zoned": lambda utc, tz: pd.DatetimeIndex(utc, tz="UTC").tz_convert(tz).array,
    # Only the first format wrote these.
    "date": dt.date.fromisoformat,
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
}
