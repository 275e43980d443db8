"""Packing a node's state as a tree of JSON, whose leaves are what skops saves faithfully.

Skops refuses pandas objects and cycles, and turns a dict's keys into text, so that the key False
comes back as True. Such values may lie anywhere inside an estimator. So each container and object
is taken apart here, as `copy.deepcopy` would, into `{"__dataflow__": kind, "parts": [...]}`. The
leaves are arrays, classes and functions. Skops records their names, and `Trust` judges those.
"""

from __future__ import annotations

import copyreg
import enum
import inspect
import json
import sys
import zoneinfo
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.random import Generator, RandomState

from dataflow_core.engine.serialization import distributions
from dataflow_core.engine.serialization.tables import TABLE_BUILDERS, Parts, split_table
from dataflow_core.engine.serialization.trust import (
    Trust,
    require_constructor,
    require_method,
    strip_system_package,
)
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.hashing.fingerprint import fingerprint

_TAG = "__dataflow__"
_JSON_TYPES = (type(None), bool, int, float, str)
_LEAF_TYPES = np.generic | np.dtype | np.ufunc | RandomState | Generator | zoneinfo.ZoneInfo
# The functions that `__reduce_ex__` names for an object that is made without its `__init__`.
_NEW, _NEW_WITH_KEYWORDS = vars(copyreg)["__newobj__"], vars(copyreg)["__newobj_ex__"]
# How to build each kind of packed value from its parts. The keys are stored in users' files.
_BUILDERS: Mapping[str, Callable[..., Any]] = {
    **TABLE_BUILDERS,
    "complex": complex,
    "dict": lambda keys, items: dict(zip(keys, items, strict=True)),
    "tuple": tuple,
}


def pack(state: dict[str, Any], trust: Trust) -> list[Any]:
    """Return what skops is to save for a state: its tree as JSON text, and then its leaves."""
    packer = _Packer(trust)
    tree = json.dumps(packer.pack(state))
    return [tree, *(leaf for _, leaf in packer.leaves.values())]


def unpack(packed: Any, trust: Trust) -> dict[str, Any]:
    """Return the state that `pack` was given. `Trust` must have accepted the names in `packed`."""
    # The first format had skops save the tree itself, with each leaf in its place.
    tree, leaves = (packed, []) if isinstance(packed, dict) else (json.loads(packed[0]), packed[1:])
    state: dict[str, Any] = _Unpacker(trust, leaves).unpack(tree)
    return state


class _Packer:
    """Packs one state. An object that is met again is packed as a reference to the first time.

    Attributes:
        leaves: The number and the value of each leaf, by its id.
    """

    def __init__(self, trust: Trust) -> None:
        self._trust = trust
        self.leaves: dict[int, tuple[int, object]] = {}
        # Holds each object too, so that its id is not used again.
        self._objects: dict[int, tuple[int, object]] = {}

    def pack(self, value: Any) -> Any:
        """Return a value's tree, or raise if it has none."""
        if type(value) in _JSON_TYPES:
            return value
        if type(value) is list:
            return [self.pack(item) for item in value]
        if parts := _split_plain(value) or split_table(value):
            return self._tag(*parts)
        if isinstance(value, np.ndarray):
            # A product's last bits depend on the layout, and skops would put any view in C order.
            return self._leaf(value if value.flags.forc else value.copy(order="K"))
        if _is_leaf(value):
            return self._leaf(value)
        if isinstance(value, type) or (inspect.isroutine(value) and hasattr(value, "__name__")):
            return self._pack_code(value)
        return self._pack_object(value)

    def _tag(self, kind: str, *parts: Any) -> dict[str, Any]:
        return {_TAG: kind, "parts": [self.pack(part) for part in parts]}

    def _leaf(self, value: object) -> dict[str, Any]:
        return self._tag("leaf", self.leaves.setdefault(id(value), (len(self.leaves), value))[0])

    def _pack_code(self, code: Any) -> Any:
        """Pack a function or a class by its name, or else by its place in the node's settings."""
        if _is_importable(code):
            return self._leaf(code)
        if path := self._find_in_settings(code):
            return self._tag("setting", path)
        name = getattr(code, "__qualname__", code.__name__)
        cls = getattr(
            sys.modules.get(getattr(code, "__module__", "")), name.partition(".")[0], None
        )
        if isinstance(cls, type) and getattr(cls, method := code.__name__, None) is code:
            return self._tag("method", cls, method)
        raise DataFlowError(f"{name} cannot be imported by name, and is not one of its settings")

    def _pack_object(self, value: Any) -> Any:
        cls = type(value)
        if id(value) in self._objects:
            return self._tag("again", self._objects[id(value)][0])
        if distributions.is_distribution_class(cls):
            name = strip_system_package(cls.__module__), cls.__name__
            return self._tag("distribution", *name, distributions.distribution_state(value))
        reduced = (cls, (value.value,)) if isinstance(value, enum.Enum) else value.__reduce_ex__(4)
        padded: list[Any] = [*reduced, None, None, None]
        make, arguments, state, items, pairs = padded[:5]
        creation: list[Any]
        if make is cls:
            creation = ["call", cls, arguments, {}]
        elif make is _NEW:
            creation = ["new", cls, arguments[1:], {}]
        elif make is _NEW_WITH_KEYWORDS:
            creation = ["new", *arguments]
        elif cls.__module__.startswith("sklearn.") or value.__getstate__() is not None:
            # Compiled classes, such as the trees of nearest neighbours, name a function that
            # makes them. Skops rebuilds them from their state, without that function.
            return self._leaf(value)
        else:
            raise DataFlowError(f"a {cls.__name__} does not show its content")
        number = len(self._objects)
        self._objects[id(value)] = number, value
        return self._tag("object", number, creation, state, list(items or ()), list(pairs or ()))

    def _find_in_settings(self, code: Any) -> str | None:
        """Return the path at which the node's settings hold a function or a class, if they do."""
        given = self._trust.given.items()
        same = (path for path, part in given if part is code)
        # What comes back from another process is a copy.
        copies = (
            path
            for path, part in given
            if getattr(part, "__name__", None) == code.__name__
            and fingerprint(part) == fingerprint(code)
        )
        return next(same, None) or next(copies, None)


class _Unpacker:
    """Rebuilds one state from its tree and its leaves."""

    def __init__(self, trust: Trust, leaves: Sequence[object]) -> None:
        self._trust = trust
        self._objects: dict[int, object] = {}
        self._builders: dict[str, Callable[..., Any]] = {
            **_BUILDERS,
            "again": self._objects.__getitem__,
            "distribution": self._build_distribution,
            "leaf": leaves.__getitem__,
            "method": _bind_method,
            "setting": self._find_setting,
            "special": lambda name: trust.find("scipy.special", name),
        }

    def unpack(self, value: Any) -> Any:
        """Return the value that a tree stands for."""
        if type(value) in (list, tuple):
            return type(value)([self.unpack(item) for item in value])
        if type(value) is not dict or _TAG not in value:
            return value
        if value[_TAG] == "object":
            return self._build_object(*value["parts"])
        return self._builders[value[_TAG]](*self.unpack(value["parts"]))

    def _build_object(self, number: int, creation: Sequence[Any], *content: Any) -> Any:
        """Make an object, and only then unpack its content, which may refer back to it."""
        how, cls, arguments, keywords = self.unpack(creation)
        if how == "call":
            require_constructor(cls)
            built = cls(*arguments)
        elif isinstance(cls, type):
            built = cls.__new__(cls, *arguments, **keywords)
        else:
            raise DataFlowError("it holds an object without a class")
        self._objects[number] = built
        state, items, pairs = self.unpack(content)
        if state is not None:
            _set_state(built, state)
        for item in items:
            built.append(item)
        for key, item in pairs:
            built[key] = item
        return built

    def _build_distribution(self, module: str, name: str, state: Any) -> Any:
        cls = self._trust.find(self._trust.localize(module), name)
        return distributions.build_distribution(cls, state)

    def _find_setting(self, path: str) -> object:
        found = self._trust.given.get(path)
        if found is None or _is_importable(found):
            raise DataFlowError(
                f"it was fitted with a lambda or local definition as {path}, which is no longer one"
            )
        return found


def _split_plain(value: Any) -> Parts | None:
    """Return the kind and the parts of a value that JSON lacks and that is no object, else None."""
    if type(value) is dict:
        return "dict", list(value), list(value.values())
    if type(value) is tuple:
        return "tuple", list(value)
    if type(value) is complex:
        return "complex", value.real, value.imag
    if inspect.ismethod(value):
        return "method", value.__self__, value.__name__
    special = sys.modules.get("scipy.special")
    if isinstance(value, np.ufunc) and getattr(special, name := value.__name__, None) is value:
        # It does not know its module, and skops would name any module that has imported it.
        return "special", name
    return None


def _is_leaf(value: Any) -> bool:
    """Return whether skops has a faithful form of its own for a value."""
    if type(value).__module__.startswith("scipy.sparse."):
        return getattr(value, "format", None) in ("csr", "csc", "coo", "bsr", "dia")
    return type(value) in (bytes, bytearray) or isinstance(value, _LEAF_TYPES)


def _is_importable(code: Any) -> bool:
    """Return whether a function or a class is what its module holds under its name."""
    if getattr(code, "__qualname__", code.__name__) != code.__name__ or "<" in code.__name__:
        return False
    module = sys.modules.get(getattr(code, "__module__", ""))
    # A worker has the code of users' modules, but not the modules.
    found = code if module is None else getattr(module, code.__name__, None)
    return found is not None and getattr(found, "__code__", 0) == getattr(code, "__code__", 0)


def _bind_method(owner: object, name: str) -> Any:
    require_method(owner if isinstance(owner, type) else type(owner), name)
    return getattr(owner, name)


def _set_state(built: Any, state: Any) -> None:
    """Give an object the state that its `__reduce_ex__` returned."""
    if hasattr(built, "__setstate__"):
        built.__setstate__(state)
        return
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    if attributes:
        vars(built).update(attributes)
    for name, item in slots.items():
        object.__setattr__(built, name, item)
