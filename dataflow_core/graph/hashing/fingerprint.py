"""Compute a digest of a value's content that is the same in every process."""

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

from dataflow_core.graph.hashing.bytecode import analyze_code, is_impure_name, is_library

# Values that are hashed by their repr, and not taken apart.
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, PurePath, np.generic, np.dtype)


def fingerprint(value: object) -> str:
    """Return a hex digest of any value.

    Data counts by its content, and users' functions and classes by their code and what it refers
    to. Libraries count by name and version. So does an object that hides its content, like a lock.

    >>> fingerprint({"a": np.ones(3)}) == fingerprint({"a": np.ones(3)})
    True
    """
    return Digest().of(value)


class _UnsoundPart(str):
    """A part that stands in for something that cannot be hashed. Its text says what and why."""


class _OpaquePart(_UnsoundPart):
    """An unsound part that stands in for an object's own content."""


class Digest:
    """A maker of fingerprints, which notes whether they cover all that the values depend on.

    Attributes:
        unsound: Why a value hashed so far could behave differently and keep its digest, or None.
        is_opaque: A value hid its content, so even two values that exist at one moment in one
            process may differ and have the same digest.
    """

    def __init__(self) -> None:
        self.unsound: str | None = None
        self.is_opaque = False
        self._in_progress: set[int] = set()
        # Holds each object too, so that its id is not used again.
        self._digests: dict[int, tuple[object, str]] = {}

    def of(self, value: Any) -> str:
        """Return a value's fingerprint. An object that is met again is not hashed again."""
        if isinstance(value, _ATOMS):
            return xxhash.xxh3_128_hexdigest(_atom_text(value).encode())
        if id(value) in self._in_progress:
            return f"cycle {getattr(value, '__qualname__', '')}"
        if id(value) not in self._digests:
            self._in_progress.add(id(value))
            digest = xxhash.xxh3_128(type(value).__qualname__.encode())
            if isinstance(value, np.ndarray) and value.dtype.kind in "biufcmM":
                digest.update(repr((value.dtype, value.shape)).encode())
                digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            else:
                for part in self._parts(value):
                    if isinstance(part, _UnsoundPart):
                        self.unsound = self.unsound or str(part)
                        self.is_opaque |= isinstance(part, _OpaquePart)
                    text = _atom_text(part) if isinstance(part, _ATOMS) else self.of(part)
                    digest.update(text.encode())
            self._in_progress.discard(id(value))
            self._digests[id(value)] = value, digest.hexdigest()
        return self._digests[id(value)][1]

    def _parts(self, value: Any) -> Iterator[object]:
        """Yield the smaller values that together make up a value's content."""
        if isinstance(value, np.ndarray):
            yield from (value.shape, value.ravel().tolist())
        elif value is os.environ:
            yield _UnsoundPart("it reads the environment")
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


def _atom_text(atom: object) -> str:
    return repr((type(atom).__name__, atom))


def _pandas_parts(value: Any) -> Iterator[object]:
    if isinstance(value, pd.DataFrame):
        yield from (value.columns, value.index)
        if (value.dtypes == np.float64).all():
            yield value.to_numpy().T
        else:
            yield from (_column_content(column) for _, column in value.items())
        yield list(map(str, value.dtypes))
    else:
        yield from (str(value.dtype), _column_content(value))
        yield (value.name, value.index) if isinstance(value, pd.Series) else list(value.names)


def _column_content(values: Any) -> object:
    """Return a Series' or an Index's values as lists or arrays, whichever is cheap to hash."""
    if isinstance(values, pd.MultiIndex):
        levels = [(str(level.dtype), _column_content(level)) for level in values.levels]
        return levels, list(values.codes)
    if values.dtype == object or (values.dtype == "str" and len(values) < 1000):
        return values.tolist()
    if isinstance(values, pd.DatetimeIndex):
        return values.asi8
    return pd.util.hash_pandas_object(values, index=False).to_numpy()


def _code_parts(value: Any) -> Iterator[object]:
    """Yield the parts of a function, class or module: a library's version, or a user's code."""
    is_module = isinstance(value, types.ModuleType)
    module = value.__name__ if is_module else value.__module__ or ""
    name = getattr(value, "__qualname__", module.rpartition(".")[2])
    yield name
    if is_library(module):
        yield module, _package_version(module.partition(".")[0])
        if not is_module and is_impure_name(value.__name__):
            yield _UnsoundPart(f"it uses {name}, whose result can change by itself")
        if "<locals>" in name and isinstance(value, types.FunctionType):
            yield [_cell_content(cell) for cell in value.__closure__ or ()]
    elif isinstance(value, types.FunctionType):
        yield from _function_parts(value)
    else:
        yield getattr(value, "__bases__", None)
        yield {
            key: member
            for key, member in vars(value).items()
            if key != "_abc_impl" and (not key.startswith("__") or callable(member))
        }


def _function_parts(function: types.FunctionType) -> Iterator[object]:
    """Yield a user's function's bytecode and defaults, and the variables and imports it uses."""
    code = function.__code__
    usage = analyze_code(code)
    yield from (code, function.__defaults__, function.__kwdefaults__, vars(function))
    if usage.impure_name:
        yield _UnsoundPart(
            f"{function.__name__} uses {usage.impure_name}, whose result can change by itself"
        )
    variables = {
        name: function.__globals__[name]
        for name in sorted(usage.names & function.__globals__.keys())
    }
    variables |= zip(code.co_freevars, map(_cell_content, function.__closure__ or ()), strict=True)
    # A list that it only appends to, such as a log, cannot change its result.
    yield {
        name: value
        for name, value in variables.items()
        if name not in usage.only_appended or type(value) is not list
    }
    for module, level in usage.imports:
        if not level and _is_installed(module):
            yield _package_version(module.partition(".")[0])
        else:
            yield _UnsoundPart(
                f"{function.__name__} imports {module!r} as it runs; import it at the top"
            )


def _object_parts(value: Any) -> Iterator[object]:
    """Yield the parts of any other object. For most, that is what pickle would store."""
    yield type(value)
    if isinstance(value, property | functools.cached_property):
        yield value.fget if isinstance(value, property) else value.func
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, types.BuiltinFunctionType):
        yield from (value.__name__, value.__self__)
        if is_impure_name(value.__name__) or getattr(value, "__module__", "") == "time":
            yield _UnsoundPart(f"it uses {value.__name__}, whose result can change by itself")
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
            yield _OpaquePart(f"it holds a {type(value).__name__}, which hides its content")
        else:
            yield [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _cell_content(cell: types.CellType) -> object:
    """Return the value of a closure's variable, or None if it has none yet."""
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _is_installed(module: str) -> bool:
    """Return whether a module is in the standard library, or in a library already imported."""
    package = module.partition(".")[0]
    return package in sys.stdlib_module_names or (package in sys.modules and is_library(package))


def _package_version(package: str) -> str:
    """Return a library's version. It is empty for the standard library and for DataFlow."""
    if package in sys.stdlib_module_names or package == "dataflow_core":
        return ""
    return str(
        getattr(sys.modules.get(package), "__version__", "") or _distribution_version(package)
    )


@functools.cache
def _distribution_version(package: str) -> str:
    from importlib import metadata

    return " ".join(map(metadata.version, metadata.packages_distributions().get(package, ())))
