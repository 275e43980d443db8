"""A digest of a value's content, the same in every process."""

from __future__ import annotations

import functools
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xxhash

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, PurePath, np.generic, np.dtype)
_LIBRARY_FOLDERS = (sysconfig.get_path("stdlib"), *site.getsitepackages())


def fingerprint(value: object) -> str:
    """Data by content; users' functions and classes by their code and what it refers to.

    Libraries count by name and version. So does an object that hides its content, like a lock.

    >>> fingerprint({"a": np.ones(3)}) == fingerprint({"a": np.ones(3)})
    True
    """
    return _Digest().of(value)


class _Digest:
    def __init__(self) -> None:
        self._open: set[int] = set()
        # Holds each object too, so that its id is not used again.
        self._done: dict[int, tuple[object, str]] = {}

    def of(self, value: Any) -> str:
        if isinstance(value, _ATOMS):
            return xxhash.xxh3_128_hexdigest(repr((type(value).__name__, value)).encode())
        if id(value) in self._open:
            return "cycle"
        if id(value) not in self._done:
            self._open.add(id(value))
            digest = xxhash.xxh3_128(type(value).__qualname__.encode())
            if isinstance(value, np.ndarray) and value.dtype.kind in "biufcmM":
                digest.update(repr((value.dtype, value.shape)).encode())
                digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            else:
                for part in self._parts(value):
                    digest.update(self.of(part).encode())
            self._open.discard(id(value))
            self._done[id(value)] = value, digest.hexdigest()
        return self._done[id(value)][1]

    def _parts(self, value: Any) -> Iterator[object]:
        if isinstance(value, np.ndarray):
            yield from (value.shape, value.ravel().tolist())
        elif isinstance(value, Mapping):
            yield from value.items()
        elif isinstance(value, set | frozenset):
            yield from sorted(self.of(item) for item in value)
        elif isinstance(value, tuple | list):
            yield from value
        elif isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            yield from _pandas_parts(value)
        elif isinstance(value, types.CodeType):
            yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
        elif isinstance(value, types.FunctionType | types.ModuleType | type):
            yield from _code_parts(value)
        else:
            yield from _object_parts(value)


def _pandas_parts(value: Any) -> Iterator[object]:
    if isinstance(value, pd.DataFrame):
        yield from (value.columns, value.index)
        yield from (_hashed(column) for _, column in value.items())
        yield list(map(str, value.dtypes))
    else:
        yield from (str(value.dtype), _hashed(value))
        yield (value.name, value.index) if isinstance(value, pd.Series) else list(value.names)


def _hashed(values: Any) -> object:
    if values.dtype == object and not isinstance(values, pd.MultiIndex):
        return values.tolist()
    return pd.util.hash_pandas_object(values, index=False).to_numpy()


def _code_parts(value: Any) -> Iterator[object]:
    is_module = isinstance(value, types.ModuleType)
    module = value.__name__ if is_module else value.__module__ or ""
    yield getattr(value, "__qualname__", module.rpartition(".")[2])
    if _is_library(module):
        yield module, str(getattr(sys.modules.get(module.partition(".")[0]), "__version__", ""))
    elif isinstance(value, types.FunctionType):
        yield from (value.__code__, value.__defaults__, value.__kwdefaults__)
        yield [_content(cell) for cell in value.__closure__ or ()]
        names = sorted(_names(value.__code__) & value.__globals__.keys())
        yield {name: value.__globals__[name] for name in names}
    else:
        yield getattr(value, "__bases__", None)
        members = vars(value).items()
        yield {k: v for k, v in members if not k.startswith("__") or callable(v)}


def _object_parts(value: Any) -> Iterator[object]:
    yield type(value)
    if isinstance(value, property):
        yield value.fget
    elif hasattr(value, "__wrapped__"):
        yield value.__wrapped__
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    else:
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:
            return
        yield [list(p) if isinstance(p, Iterator) else p for p in reduced]


def _names(code: types.CodeType) -> set[str]:
    inner = (const for const in code.co_consts if isinstance(const, types.CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _content(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return None


@functools.cache
def _is_library(module: str) -> bool:
    package = module.partition(".")[0]
    if package in sys.stdlib_module_names or package == "dataflow_core":
        return True
    return str(getattr(sys.modules.get(package), "__file__", "")).startswith(_LIBRARY_FOLDERS)
