"""Saving one node's state as bytes with skops, and never with pickle.

Skops loads only the types that it is told to trust. So that it can hold pandas objects, dates and
dicts with any keys, those are first packed as `{"__dataflow__": kind, "parts": [...]}`. To support
another type, add a case to `_pack`, and the way back to `_BUILDERS`.
"""

from __future__ import annotations

import datetime as dt
import io
import json
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import SYSTEM_PACKAGE, DataFlowError, listing
from dataflow_core.graph.node import Step
from dataflow_core.timeline.moments import zone_name

_TAG = "__dataflow__"
_TRUSTED_PACKAGES = ("sklearn", "scipy", "numpy", "collections")
_TRUSTED_TYPES = ("builtins.int", "builtins.float")


def dumps(step: Step, state: dict[str, Any], verify: bool = True) -> bytes:
    """Return a node's state as a skops file, or raise if skops cannot hold it.

    With `verify` it is loaded again at once, so that a state that cannot load fails now.
    """
    import skops.io

    try:
        content = skops.io.dumps(_pack(state))
        content = _rename_modules(content, _strip_system_package)
        if verify:
            loads(content, step)
    except Exception as error:
        raise DataFlowError(
            f"Its state ({listing(state)}) cannot be saved: {error}. Keep it in numbers, "
            "text, lists, dicts, arrays, frames and scikit-learn estimators, without lambdas; or "
            "allow pickle, with pickle=True or production.pickle_state."
        ) from error
    return content


def loads(content: bytes, step: Step) -> dict[str, Any]:
    """Return the state that `dumps` saved, or raise if it holds a type that is not trusted.

    Only types of the scientific stack, and of the packages that the node itself uses, are trusted.
    """
    import skops.io

    node_packages = {module.partition(".")[0] for module in _modules_used_by(step)}
    node_packages -= sys.stdlib_module_names
    for package in node_packages:
        if package.startswith(SYSTEM_PACKAGE):
            content = _rename_modules(content, partial(_add_system_package, package))
    trusted_packages = {*_TRUSTED_PACKAGES, *node_packages}
    types = skops.io.get_untrusted_types(data=content)
    foreign = [
        name
        for name in types
        if name.partition(".")[0] not in trusted_packages and name not in _TRUSTED_TYPES
    ]
    if foreign:
        raise DataFlowError(f"it holds types that the node does not use: {listing(foreign)}")
    state: dict[str, Any] = _unpack(skops.io.loads(content, trusted=types))
    return state


def _modules_used_by(step: Step) -> Iterator[str]:
    """Yield the modules that define the node, its settings, and their estimators' parameters."""
    for value in (step.node, *step.settings().values()):
        parts = [value]
        if hasattr(value, "get_params") and not isinstance(value, type):
            parts += value.get_params(deep=True).values()
        for part in parts:
            yield getattr(part, "__module__", None) or type(part).__module__


def _strip_system_package(module: str) -> str:
    """Return a module's name without its system's package, which differs at each build."""
    return module.partition(".")[2] if module.startswith(SYSTEM_PACKAGE) else module


def _add_system_package(package: str, module: str) -> str:
    """Return a module's name within a system's package, if that package has such a module."""
    return f"{package}.{module}" if f"{package}.{module}" in sys.modules else module


def _rename_modules(content: bytes, rename: Callable[[str], str]) -> bytes:
    """Return a skops file with `rename` applied to each module name in its schema."""

    def rename_in(entry: dict[str, Any]) -> dict[str, Any]:
        for key in ("__module__", "module_path"):
            if isinstance(entry.get(key), str):
                entry[key] = rename(entry[key])
        return entry

    renamed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(renamed, "w") as new:
        for name in old.namelist():
            member = old.read(name)
            if name == "schema.json":
                member = json.dumps(json.loads(member, object_hook=rename_in)).encode()
            new.writestr(name, member)
    return renamed.getvalue()


def _tag(kind: str, *parts: Any) -> dict[str, Any]:
    """Return the packed form of the value that `_BUILDERS[kind](*parts)` builds."""
    return {_TAG: kind, "parts": [_pack(part) for part in parts]}


def _pack(value: Any) -> Any:
    """Return a value with each dict, date and pandas object replaced by its packed form."""
    if type(value) is dict:
        return _tag("dict", list(value), list(value.values()))
    if type(value) in (list, tuple):
        return type(value)(_pack(item) for item in value)
    if isinstance(value, pd.DataFrame):
        arrays = [column.array for _, column in value.items()]
        return _tag("frame", arrays, value.index, value.columns)
    if isinstance(value, pd.Series):
        return _tag("series", value.array, value.index, value.name)
    if isinstance(value, pd.MultiIndex):
        return _tag("levels", [value.get_level_values(level) for level in range(value.nlevels)])
    if isinstance(value, pd.Index):
        return _tag("index", value.array, value.name)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _pack_array(value)
    if isinstance(value, dt.datetime | dt.timedelta):
        return _tag("scalar", pd.array([value]))
    if type(value) is dt.date:
        return _tag("date", value.isoformat())
    return value


def _pack_array(array: Any) -> Any:
    """Return the packed form of a pandas array, which keeps its dtype."""
    if isinstance(array, pd.Categorical):
        return _tag("categories", np.array(array.codes), array.categories, array.ordered)
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        return _tag("zoned", np.asarray(array.tz_convert(None)), zone_name(array.tz))
    is_numpy = isinstance(array.dtype, np.dtype) or type(array) is pd.arrays.NumpyExtensionArray
    if is_numpy and (plain := np.asarray(array)).dtype != object:
        return _tag("plain", plain)
    items = array.to_numpy(dtype=object, na_value=None).tolist()
    return _tag("items", items, str(array.dtype))


# How to build each kind of packed value from its parts. The keys are stored in users' files.
_BUILDERS: Mapping[str, Callable[..., Any]] = {
    "dict": lambda keys, items: dict(zip(keys, items, strict=True)),
    "frame": lambda arrays, index, columns: pd.DataFrame(dict(enumerate(arrays)), index).set_axis(
        columns, axis=1
    ),
    "series": lambda array, index, name: pd.Series(array, index, name=name),
    "levels": lambda levels: pd.MultiIndex.from_arrays(levels),
    "index": lambda array, name: pd.Index(array, name=name, tupleize_cols=False),
    "scalar": lambda array: pd.array(array)[0],
    "date": dt.date.fromisoformat,
    "categories": pd.Categorical.from_codes,
    "zoned": lambda utc, tz: pd.DatetimeIndex(utc, tz="UTC").tz_convert(tz).array,
    "plain": lambda array: array,
    "items": lambda items, dtype: pd.Series(items, dtype=dtype).array,
}


def _unpack(value: Any) -> Any:
    """Return the value that `_pack` was given."""
    if type(value) is dict and _TAG in value:
        return _BUILDERS[value[_TAG]](*_unpack(value["parts"]))
    if type(value) in (list, tuple):
        return type(value)(_unpack(item) for item in value)
    return value
