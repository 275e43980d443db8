"""One node's fitted state as bytes: skops, taught pandas and any dict key. Never pickle."""

from __future__ import annotations

import datetime as dt
import io
import json
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import SYSTEM_PACKAGE, DataFlowError, listing
from dataflow_core.graph.node import Node
from dataflow_core.timeline.moments import zone_name

_TAG = "__dataflow__"
_TRUSTED_PACKAGES = ("sklearn", "scipy", "numpy", "collections")


def dumps(node: Node, state: dict[str, Any], verify: bool = True) -> bytes:
    import skops.io

    try:
        content = skops.io.dumps(_pack(state))
        content = _rename_modules(content, _without_package)
        if verify:
            loads(content, node)
    except Exception as error:
        raise DataFlowError(
            f"Its state ({listing(state)}) cannot be saved: {error}. Keep it in numbers, "
            "text, lists, dicts, arrays, frames and scikit-learn estimators, without lambdas; or "
            "allow pickle, with pickle=True or production.pickle_state."
        ) from error
    return content


def loads(content: bytes, node: Node) -> dict[str, Any]:
    """Only types of the scientific stack, and of the packages that `node` itself uses, load."""
    import skops.io

    own = {module.partition(".")[0] for module in _modules_of(node)} - sys.stdlib_module_names
    for package in (name for name in own if name.startswith(SYSTEM_PACKAGE)):
        content = _rename_modules(content, lambda m: _inside(package, m))  # noqa: B023
    types = skops.io.get_untrusted_types(data=content)
    foreign = [name for name in types if name.partition(".")[0] not in {*_TRUSTED_PACKAGES, *own}]
    foreign = [name for name in foreign if name not in ("builtins.int", "builtins.float")]
    if foreign:
        raise DataFlowError(f"it holds types that the node does not use: {listing(foreign)}")
    state: dict[str, Any] = _unpack(skops.io.loads(content, trusted=types))
    return state


def _modules_of(node: Node) -> Iterator[str]:
    owners: list[Any] = [node, *node._settings().values()]
    for value in owners:
        is_estimator = hasattr(value, "get_params") and not isinstance(value, type)
        for part in (value, *(value.get_params(deep=True).values() if is_estimator else ())):
            yield getattr(part, "__module__", None) or type(part).__module__


def _without_package(module: str) -> str:
    return module.partition(".")[2] if module.startswith(SYSTEM_PACKAGE) else module


def _inside(package: str, module: str) -> str:
    return f"{package}.{module}" if f"{package}.{module}" in sys.modules else module


def _rename_modules(content: bytes, rename: Callable[[str], str]) -> bytes:
    def hook(entry: dict[str, Any]) -> dict[str, Any]:
        for key in ("__module__", "module_path"):
            if isinstance(entry.get(key), str):
                entry[key] = rename(entry[key])
        return entry

    renamed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(renamed, "w") as new:
        for name in old.namelist():
            member = old.read(name)
            if name == "schema.json":
                member = json.dumps(json.loads(member, object_hook=hook)).encode()
            new.writestr(name, member)
    return renamed.getvalue()


def _tagged(kind: str, *parts: Any) -> dict[str, Any]:
    return {_TAG: kind, "parts": [_pack(part) for part in parts]}


def _pack(value: Any) -> Any:
    if type(value) is dict:
        return _tagged("dict", list(value), list(value.values()))
    if type(value) in (list, tuple):
        return type(value)(_pack(item) for item in value)
    if isinstance(value, pd.DataFrame):
        return _tagged("frame", [c.array for _, c in value.items()], value.index, value.columns)
    if isinstance(value, pd.Series):
        return _tagged("series", value.array, value.index, value.name)
    if isinstance(value, pd.MultiIndex):
        return _tagged("levels", [value.get_level_values(at) for at in range(value.nlevels)])
    if isinstance(value, pd.Index):
        return _tagged("index", value.array, value.name)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _pack_array(value)
    if isinstance(value, dt.datetime | dt.timedelta):
        return _tagged("scalar", pd.array([value]))
    if type(value) is dt.date:
        return _tagged("date", value.isoformat())
    return value


def _pack_array(array: Any) -> Any:
    if isinstance(array, pd.Categorical):
        return _tagged("categories", np.array(array.codes), array.categories, array.ordered)
    if isinstance(array.dtype, pd.DatetimeTZDtype):
        return _tagged("zoned", np.asarray(array.tz_convert(None)), zone_name(array.tz))
    is_numpy = isinstance(array.dtype, np.dtype) or type(array) is pd.arrays.NumpyExtensionArray
    if is_numpy and (plain := np.asarray(array)).dtype != object:
        return _tagged("plain", plain)
    items = array.to_numpy(dtype=object, na_value=None).tolist()
    return _tagged("items", items, str(array.dtype))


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
    if type(value) is dict and _TAG in value:
        return _BUILDERS[value[_TAG]](*_unpack(value["parts"]))
    return type(value)(_unpack(item) for item in value) if type(value) in (list, tuple) else value
