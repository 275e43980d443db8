"""A digest of a value's content, the same in every process."""

from __future__ import annotations

import functools
import os
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import xxhash

from dataflow_core.graph.hashing.bytecode import analyze_code, is_library, is_outward

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, PurePath, np.generic, np.dtype)


def fingerprint(value: object) -> str:
    """Data by content; users' functions and classes by their code and what it refers to.

    Libraries count by name and version. So does an object that hides its content, like a lock.

    >>> fingerprint({"a": np.ones(3)}) == fingerprint({"a": np.ones(3)})
    True
    """
    return Digest().of(value)


class _Doubt(str):
    """A part that stands for something which cannot be seen."""


class _Opaque(_Doubt):
    """That something is an object's own content."""


class Digest:
    """`unsound` says why a value seen so far could behave otherwise with the same digest.

    If it `is_opaque`, that can be so at one moment and in one process.
    """

    def __init__(self) -> None:
        self.unsound: str | None = None
        self.is_opaque = False
        self._open: set[int] = set()
        # Holds each object too, so that its id is not used again.
        self._done: dict[int, tuple[object, str]] = {}

    def of(self, value: Any) -> str:
        if isinstance(value, _ATOMS):
            return xxhash.xxh3_128_hexdigest(_spelt(value).encode())
        if id(value) in self._open:
            return f"cycle {getattr(value, '__qualname__', '')}"
        if id(value) not in self._done:
            self._open.add(id(value))
            digest = xxhash.xxh3_128(type(value).__qualname__.encode())
            if isinstance(value, np.ndarray) and value.dtype.kind in "biufcmM":
                digest.update(repr((value.dtype, value.shape)).encode())
                digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            else:
                for part in self._parts(value):
                    if isinstance(part, _Doubt):
                        self.unsound = self.unsound or str(part)
                        self.is_opaque |= isinstance(part, _Opaque)
                    digest.update(
                        (_spelt(part) if isinstance(part, _ATOMS) else self.of(part)).encode()
                    )
            self._open.discard(id(value))
            self._done[id(value)] = value, digest.hexdigest()
        return self._done[id(value)][1]

    def _parts(self, value: Any) -> Iterator[object]:
        if isinstance(value, np.ndarray):
            yield from (value.shape, value.ravel().tolist())
        elif value is os.environ:
            yield _Doubt("it reads the environment")
        elif isinstance(value, Mapping):
            yield from (*value.items(), getattr(value, "default_factory", None))
        elif isinstance(value, set | frozenset):
            yield from sorted(self.of(item) for item in value)
        elif isinstance(value, tuple | list):
            yield from (*value, getattr(value, "_fields", None))
        elif isinstance(value, pd.DataFrame | pd.Series | pd.Index):
            yield from _pandas_parts(value)
        elif isinstance(value, types.CodeType):
            yield from (value.co_code, value.co_consts, value.co_names, value.co_varnames)
            yield from (value.co_exceptiontable, value.co_argcount, value.co_flags)
        elif isinstance(value, types.FunctionType | types.ModuleType | type):
            yield from _code_parts(value)
        else:
            yield from _object_parts(value)


def _spelt(atom: object) -> str:
    return repr((type(atom).__name__, atom))


def _pandas_parts(value: Any) -> Iterator[object]:
    if isinstance(value, pd.DataFrame):
        yield from (value.columns, value.index)
        if (value.dtypes == np.float64).all():
            yield value.to_numpy().T
        else:
            yield from (_hashed(column) for _, column in value.items())
        yield list(map(str, value.dtypes))
    else:
        yield from (str(value.dtype), _hashed(value))
        yield (value.name, value.index) if isinstance(value, pd.Series) else list(value.names)


def _hashed(values: Any) -> object:
    if isinstance(values, pd.MultiIndex):
        return [(str(level.dtype), _hashed(level)) for level in values.levels], list(values.codes)
    if values.dtype == object or (values.dtype == "str" and len(values) < 1000):
        return values.tolist()
    if isinstance(values, pd.DatetimeIndex):
        return values.asi8
    return pd.util.hash_pandas_object(values, index=False).to_numpy()


def _code_parts(value: Any) -> Iterator[object]:
    is_module = isinstance(value, types.ModuleType)
    module = value.__name__ if is_module else value.__module__ or ""
    name = getattr(value, "__qualname__", module.rpartition(".")[2])
    yield name
    if is_library(module):
        yield module, _version(module.partition(".")[0])
        if not is_module and is_outward(value.__name__):
            yield _Doubt(f"it uses {name}, whose result can change by itself")
        if "<locals>" in name and isinstance(value, types.FunctionType):
            yield [_content(cell) for cell in value.__closure__ or ()]
    elif isinstance(value, types.FunctionType):
        yield from _function_parts(value)
    else:
        yield getattr(value, "__bases__", None)
        members = vars(value).items()
        yield {
            k: v for k, v in members if k != "_abc_impl" and (not k.startswith("__") or callable(v))
        }


def _function_parts(function: types.FunctionType) -> Iterator[object]:
    code, use = function.__code__, analyze_code(function.__code__)
    yield from (code, function.__defaults__, function.__kwdefaults__, vars(function))
    if use.reaches_out:
        yield _Doubt(
            f"{function.__name__} uses {use.reaches_out}, whose result can change by itself"
        )
    variables = {
        name: function.__globals__[name] for name in sorted(use.names & function.__globals__.keys())
    }
    variables |= zip(code.co_freevars, map(_content, function.__closure__ or ()), strict=True)
    yield {n: v for n, v in variables.items() if n not in use.only_appended or type(v) is not list}
    for module, level in use.imports:
        if not level and _is_installed(module):
            yield _version(module.partition(".")[0])
        else:
            yield _Doubt(f"{function.__name__} imports {module!r} as it runs; import it at the top")


def _object_parts(value: Any) -> Iterator[object]:
    yield type(value)
    if isinstance(value, property | functools.cached_property):
        yield value.fget if isinstance(value, property) else value.func
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, types.BuiltinFunctionType):
        yield from (value.__name__, value.__self__)
        if is_outward(value.__name__) or getattr(value, "__module__", "") == "time":
            yield _Doubt(f"it uses {value.__name__}, whose result can change by itself")
    elif hasattr(value, "__wrapped__") and is_library(type(value).__module__):
        # Such as a compiled function, whose other attributes fill as it is called.
        yield value.__wrapped__
        yield {k: v for k, v in getattr(value, "__dict__", {}).items() if isinstance(v, _ATOMS)}
    elif isinstance(value, types.MemberDescriptorType | types.GetSetDescriptorType):
        yield value.__name__
    else:
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:
            yield _Opaque(f"it holds a {type(value).__name__}, which hides its content")
        else:
            yield [list(p) if isinstance(p, Iterator) else p for p in reduced]


def _content(cell: types.CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _is_installed(module: str) -> bool:
    package = module.partition(".")[0]
    return package in sys.stdlib_module_names or (package in sys.modules and is_library(package))


def _version(package: str) -> str:
    if package in sys.stdlib_module_names or package == "dataflow_core":
        return ""
    return str(
        getattr(sys.modules.get(package), "__version__", "") or _distribution_version(package)
    )


@functools.cache
def _distribution_version(package: str) -> str:
    from importlib import metadata

    return " ".join(map(metadata.version, metadata.packages_distributions().get(package, ())))
