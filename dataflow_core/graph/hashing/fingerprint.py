"""Compute a digest of a value's content that is the same in every process."""

from __future__ import annotations

import copyreg
import functools
import logging
import os
import re
import sys
import types
import weakref
from collections.abc import Collection, Iterator, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
import xxhash

from dataflow_core.errors import SYSTEM_PACKAGE
from dataflow_core.graph.hashing.bytecode import analyze_code
from dataflow_core.graph.hashing.libraries import (
    defining_module,
    is_library,
    library_name,
    package_version,
)
from dataflow_core.graph.hashing.pandas_parts import Cells, pandas_parts
from dataflow_core.graph.hashing.reach import Reach, Variable, cell_content, resolve_references

# Values of exactly these types are hashed by their repr, and not taken apart.
_ATOMS = frozenset(
    {type(None), type(...), bool, int, float, complex, str, bytes, range, *np.sctypeDict.values()}
) - {np.void}
_PLAIN = frozenset(
    {dict, list, tuple, set, frozenset, Cells, np.ndarray, pd.DataFrame, pd.Series, types.CodeType}
)
# What Python and libraries put in a class beside its code and constants.
_CLASS_BOOKKEEPING = frozenset({"__hash__", "_abc_impl", "_value2member_map_"})
_DECLARATIONS = ("__annotations__", "__pydantic_decorators__")
_DUNDER_DATA = frozenset({"__pydantic_fields__", "__private_attributes__"})
# A longer list or dict of plain values is data. It is hashed in one go, with no look at its texts.
_LONG = 1000
_GENERATORS = (np.random.RandomState, np.random.Generator)


def fingerprint(value: object) -> str:
    """Return a hex digest of any value.

    Data counts by its content, and users' functions and classes by their code and what it refers
    to. Libraries count by name and version. So does an object that hides its content, like a lock.

    >>> fingerprint({"a": np.ones(3)}) == fingerprint({"a": np.ones(3)})
    True
    """
    return Digest().of(value)


def is_atom(value: object) -> bool:
    """Return whether a value is a plain number, text or the like, which holds no other."""
    return type(value) in _ATOMS or isinstance(value, np.dtype)


class Digest:
    """A maker of fingerprints, which records in `reach` all that the values hold or refer to.

    Args:
        leave_out: Functions that count for nothing, because they will not be called.
        skim: Count a long list, set or dict by its length alone. That is quick, but misses edits.
    """

    def __init__(self, leave_out: Collection[object] = (), skim: bool = False) -> None:
        self.reach, self._skim = Reach(), skim
        # The reference in users' code that is being followed, for messages.
        self._route = ""
        self._in_progress: dict[int, int] = {}
        # Holds each object too, so that its id is not used again.
        self._digests = {id(function): (function, "") for function in leave_out}

    def of(self, value: Any) -> str:
        """Return a value's fingerprint. An object that is met again is not hashed again."""
        if is_atom(value):
            return xxhash.xxh3_128_hexdigest(_atom_text(value).encode())
        if id(value) in self._in_progress:
            return f"cycle {len(self._in_progress) - self._in_progress[id(value)]}"
        if id(value) not in self._digests:
            self._in_progress[id(value)] = len(self._in_progress)
            try:
                self._digests[id(value)] = value, self._digest_parts(value)
            except Exception:
                # Odd objects raise anything, and must not stop a run that does without a cache.
                self._digests[id(value)] = value, ""
                self._note_opaque(value)
            finally:
                del self._in_progress[id(value)]
        return self._digests[id(value)][1]

    def _digest_parts(self, value: Any) -> str:
        digest = xxhash.xxh3_128(type(value).__qualname__.encode())
        if type(value) is np.ndarray and value.dtype.kind in "biufcmM":
            digest.update(repr((value.dtype, value.shape)).encode())
            digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        else:
            for part in self._parts(value):
                if type(part) is str and type(value) is not Cells:
                    self.reach.texts.add(part)
                digest.update((_atom_text(part) if is_atom(part) else self.of(part)).encode())
        return digest.hexdigest()

    def _note_opaque(self, value: object) -> None:
        what = f"a {type(value).__name__}{self._route}"
        self.reach.hide(f"it holds {what}, which hides its content", is_opaque=True)

    def _parts(self, value: Any) -> Iterator[object]:
        """Yield the smaller values that together make up a value's content."""
        if type(value) in _PLAIN or type(value) is types.MappingProxyType:
            yield from self._plain_parts(value)
        elif isinstance(value, pd.Index):
            yield from pandas_parts(value)
        elif named := library_name(value):
            yield self._note_named(*named, value)
        elif isinstance(value, types.ModuleType) and is_library(value.__name__):
            yield self._note_named(value.__name__, "", value)
        elif isinstance(value, types.ModuleType | type):
            yield from self._namespace_parts(value)
        elif isinstance(value, types.FunctionType):
            yield from self._function_parts(value)
        else:
            yield from self._object_parts(value)

    def _note_named(self, module: str, name: str, value: object) -> Cells:
        """Record a library's module, function or class, and return what it counts by."""
        self.reach.named[module, name] = value
        self.reach.routes.setdefault((module, name), self._route)
        return Cells([module, name, package_version(module)])

    def _plain_parts(self, value: Any) -> Iterator[object]:
        if isinstance(value, dict | list | tuple | set | frozenset) and len(value) > _LONG:
            items = [*value, *value.values()] if isinstance(value, dict) else value
            if self._skim or set(map(type, items)) <= {bool, float, int, str, type(None)}:
                ordered = sorted(map(repr, items)) if isinstance(value, Set) else items
                yield len(value) if self._skim else repr(ordered).encode()
                return
        if isinstance(value, np.ndarray):
            yield from (value.dtype, value.shape, Cells(value.ravel().tolist()))
        elif isinstance(value, Mapping):
            items = list(dict(value).items())
            self.reach.unset.update(key for key, item in items if item is None and type(key) is str)
            yield from items
        elif isinstance(value, set | frozenset):
            self.reach.texts.update(item for item in value if type(item) is str)
            yield Cells(sorted(self.of(item) for item in value))
        elif isinstance(value, tuple | list):
            yield from (*value, None)
        elif isinstance(value, types.CodeType):
            yield from (value.co_code, value.co_consts, value.co_exceptiontable, value.co_flags)
            yield from (value.co_argcount, value.co_posonlyargcount, value.co_kwonlyargcount)
            yield Cells([*value.co_names, None, *value.co_varnames, None, *value.co_freevars])
        else:
            yield from pandas_parts(value)

    def _namespace_parts(self, value: Any) -> Iterator[object]:
        """Yield the parts of a user's class, or of a whole module of theirs."""
        name = value.__name__.rpartition(".")[2]
        yield from (Cells([name]), getattr(value, "__bases__", None), type(value))
        members = {
            key: member
            for key, member in dict(vars(value)).items()
            if key not in _CLASS_BOOKKEEPING
            and (not key.startswith("__") or _is_method(member) or key in _DUNDER_DATA)
        }
        # As text, since types in annotations are not called, and need not be pure.
        yield _plain_repr([vars(value).get(key) for key in _DECLARATIONS])
        yield [dict(f.metadata) for f in vars(value).get("__dataclass_fields__", {}).values()]
        for key, member in members.items():
            self.reach.variables.append(Variable(f"{name}.{key}", (id(value), key), member))
            self.reach.unset.update([key] if member is None else [])
            yield Cells([key])
            yield member

    def _function_parts(self, function: types.FunctionType) -> Iterator[object]:
        """Yield a function's bytecode and defaults, and the variables and imports that it uses."""
        reach, code = self.reach, function.__code__
        if is_library(module := defining_module(function)):
            # A library made it, as a decorator makes a wrapper.
            yield self._note_named(module, code.co_qualname, function)
            if module == "functools" and hasattr(function, "registry"):
                # `singledispatch`, whose closure holds a cache as well.
                yield dict(function.registry)
                return
            yield [cell_content(cell) for cell in function.__closure__ or ()]
            yield from (function.__defaults__, function.__kwdefaults__, vars(function))
            return
        usage, defaults = analyze_code(code), _defaults_of(function)
        reach.has_user_code = True
        reach.attributes |= usage.attributes
        reach.methods |= usage.methods
        reach.queries |= usage.queries
        reach.variables += [Variable(n, (id(function), n), v) for n, v in defaults.items()]
        yield from (Cells([function.__qualname__, function.__name__]), code, defaults)
        yield _plain_repr(function.__annotations__)
        yield {name: item for name, item in vars(function).items() if name != "__signature__"}
        for module in usage.imports:
            if not is_library(module):
                reach.hide(
                    f"{function.__name__} imports {module!r} as it runs; import it at the top"
                )
        for resolved in resolve_references(function):
            variable, value = resolved.variable, resolved.variable.value
            reach.calls.append(resolved)
            if resolved.library is None:
                reach.variables.append(variable)
                reach.unset.update([variable.place[1]] if value is None else [])
            if variable.is_read:
                outer, self._route = self._route, f" ({resolved.label} in {function.__name__})"
                yield value
                self._route = outer

    def _object_parts(self, value: Any) -> Iterator[object]:
        """Yield the parts of any other object. For most, that is what pickle would store."""
        if isinstance(value, logging.Logger) or value is sys.stdout or value is sys.stderr:
            return
        if isinstance(value, types.MethodType | types.BuiltinMethodType | types.MethodWrapperType):
            self.reach.attributes.add(name := getattr(value, "__name__", ""))
            self.reach.methods.add(name)
            function = getattr(value, "__func__", None)
            yield from (Cells([name]), value.__self__)
            yield function if isinstance(function, types.FunctionType) else None
        elif hasattr(type(value), "__get__") and hasattr(value, "__objclass__"):
            # A method or attribute of a compiled class, such as `str.upper`, or a slot.
            self.reach.attributes.add(value.__name__)
            yield from (Cells([value.__name__]), value.__objclass__)
        elif isinstance(value, weakref.ref):
            yield value()
        elif isinstance(value, property):
            yield from (value.fget, value.fset)
        elif isinstance(value, functools.cached_property):
            yield value.func
        else:
            self.reach.objects.append(value)
            yield type(value)
            yield from self._instance_parts(value)

    def _instance_parts(self, value: Any) -> Iterator[object]:
        attributes = getattr(value, "__dict__", {})
        if value is os.environ:
            # Hashing all of it would make every key depend on the shell.
            return
        if not is_library(type(value).__module__):
            # A user's `__getstate__` may leave something out.
            yield dict(attributes)
        elif hasattr(value, "__wrapped__") and not isinstance(value, functools.partial):
            # Such as a compiled function, whose other attributes fill as it is called.
            yield value.__wrapped__
            if type(value).__module__.startswith("numba."):
                yield _numba_options(value)
            else:
                yield {name: item for name, item in attributes.items() if is_atom(item)}
            return
        reduce = copyreg.dispatch_table.get(type(value))
        reduced = reduce(value) if reduce else value.__reduce_ex__(4)
        if isinstance(value, np.ufunc) and "(vectorized)" in value.__name__:
            # `np.frompyfunc` made it, and its name says nothing of its function.
            self._note_opaque(value)
        elif isinstance(reduced, str):
            yield Cells([reduced])
        else:
            # The function that would rebuild it comes first. The node never calls that.
            yield Cells([getattr(reduced[0], "__qualname__", None)])
            for part in reduced[1:]:
                yield list(part) if isinstance(part, Iterator) else _lasting_state(value, part)


def _atom_text(atom: object) -> str:
    # Python refuses to write thousands of decimal digits.
    is_huge = type(atom) is int and atom.bit_length() > 4096
    return repr((type(atom).__name__, format(atom, "x") if is_huge else atom))


def _is_method(member: object) -> bool:
    return callable(member) or isinstance(member, classmethod | property)


def _defaults_of(function: types.FunctionType) -> dict[str, object]:
    """Return a function's default arguments by name."""
    code = function.__code__
    names, values = code.co_varnames[: code.co_argcount], function.__defaults__ or ()
    return dict(zip(names[::-1], values[::-1], strict=False)) | (function.__kwdefaults__ or {})


def _plain_repr(value: object) -> bytes:
    """Return a value's repr, without what differs from one process or build to the next."""
    return re.sub(rf"0x[0-9a-f]+|:\d{{9,}}|{SYSTEM_PACKAGE}\d+", "", repr(value)).encode()


def _numba_options(function: Any) -> bytes:
    """Return a numba function's options, and its signatures if the user stated them."""
    # Only what it gives to pickle tells stated signatures from those compiled on demand.
    states = function.__reduce__()[1][0].states
    stated = states.get("siglist") if states.get("frozen") else states.get("sigs")
    return _plain_repr([stated, states.get("targetoptions"), states.get("locals")])


def _lasting_state(owner: object, state: Any) -> object:
    """Return a library object's state, without what differs between two equal fits.

    Searches keep their timings. Fitted estimators and SciPy's distributions keep a random
    generator, but do not draw from it to predict, so it counts as plain data. NumPy's global one
    counts for nothing.
    """
    if type(state) is not dict or not any(
        is_library(c.__module__) for c in type(owner).__mro__[:-1]
    ):
        return state
    state = {name: item for name, item in state.items() if name != "refit_time_"}
    if isinstance(results := state.get("cv_results_"), dict):
        state["cv_results_"] = {n: r for n, r in results.items() if not n.endswith("_time")}
    everyones = np.random.random.__self__  # type: ignore[attr-defined]
    for name, item in state.items():
        if isinstance(item, _GENERATORS):
            state[name] = None if item is everyones else fingerprint(item)
    return state
