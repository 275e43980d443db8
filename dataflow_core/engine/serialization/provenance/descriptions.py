"""Describing a node's settings and code as JSON that is the same in every process and version.

A plain value stands for itself, and anything else becomes a `Description`. Whatever could differ
while the numbers stay the same is left out: paths, addresses, secrets, numbers of threads, and the
insides of libraries.
"""

from __future__ import annotations

import datetime as dt
import decimal
import enum
import functools
import inspect
import json
import math
import os
import re
from collections import OrderedDict, defaultdict
from collections.abc import Collection, Mapping
from contextlib import suppress
from types import FunctionType, MappingProxyType, SimpleNamespace
from typing import Any, NotRequired, TypedDict

import numpy as np
import pandas as pd

from dataflow_core.engine.serialization.provenance.code_summary import short_digest, summarize_code
from dataflow_core.engine.serialization.provenance.user_code import (
    constant_attributes,
    constant_variables,
    default_arguments,
    is_users_function,
    own_members,
)
from dataflow_core.graph.config import Config
from dataflow_core.graph.hashing.libraries import is_library
from dataflow_core.redaction import is_secret_name, redact

# Settings that decide how fast or how loudly something runs, and not what it gives.
_WITHOUT_EFFECT = frozenset(
    """copy_X depends_on n_jobs nthread num_threads per_entity per_field pre_dispatch verbose
    verbosity""".split()
)
# Text under such a name may be a secret or not, so only its digest is stored.
_DOUBTFUL_NAME = re.compile(r"(?i)auth|credential|dsn|key|pass|pwd?\b|secret|token")
_WRITTEN_AS_TEXT = (
    *(dt.date, dt.time, dt.tzinfo, np.datetime64, np.timedelta64, pd.Period),
    *(pd.offsets.BaseOffset, pd.Interval, decimal.Decimal, complex, range, slice, np.dtype),
    *(re.Pattern, enum.Enum),
)
# Other mappings, such as a calendar of holidays, may fill themselves as they are read.
_PLAIN_MAPPINGS = (dict, OrderedDict, defaultdict, MappingProxyType, Config)
_MAX_ITEMS, _MAX_DEPTH = 50, 16
# Objects that refer to each other can be reached in countless ways. After so many, the rest of a
# node's objects are only named.
_MAX_OBJECTS = 5_000
# More numbers than this in one container are digested at once, and not described one by one.
_MANY_NUMBERS = 1_000


class Description(TypedDict):
    """An object, a function or a mapping, as a state file records it.

    Attributes:
        type: The name of its class or function.
        settings: Each of its settings, variables and methods, described.
        defaults: The settings that are at a library's default, which an upgrade may change. With
            this key, any other setting that one side lacks counts as changed.
        code: For a user's function, `CodeSummary.digest`.
    """

    type: str
    settings: dict[str, Any]
    defaults: NotRequired[list[str]]
    code: NotRequired[str]


def may_hold_secret(name: str, text: str) -> bool:
    """Return whether a setting, given as JSON text, could hold a password or the like."""
    names = [name, *re.findall(r'"([^"]*)":', text)]
    return redact(text) != text or ('"' in text and any(map(_DOUBTFUL_NAME.search, names)))


class Describer:
    """Describes one node. A function or a class that is met again is only named."""

    def __init__(self) -> None:
        self._seen_code: set[object] = set()
        self._in_progress: set[int] = set()
        self._objects_left = _MAX_OBJECTS

    def settings(self, named: Mapping[Any, Any], hide: bool = False) -> dict[str, Any]:
        """Describe named values. With `hide`, any text in them is stored only as a digest."""
        by_name = {
            key if isinstance(key, str) else json.dumps(self.value(key)): item
            for key, item in named.items()
        }
        return {
            redact(name): self.value(by_name[name], hide or bool(_DOUBTFUL_NAME.search(name)))
            for name in sorted(by_name)
            if name not in _WITHOUT_EFFECT
            and not (is_secret_name(name) and isinstance(by_name[name], str | bytes | None))
        }

    def value(self, value: Any, hide: bool = False) -> Any:
        """Describe any value."""
        if isinstance(value, dt.timedelta):
            days, rest = divmod(value.total_seconds(), 86_400)
            return f"{value.total_seconds():.15g}s" if rest else f"{days:.0f}D"
        if isinstance(value, _WRITTEN_AS_TEXT):
            return str(value)
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, bytes):
            return f"<bytes {short_digest(value)}>"
        if isinstance(value, str | os.PathLike):
            return _describe_text(value, hide)
        if value is None or isinstance(value, int | float):
            return value if not isinstance(value, float) or math.isfinite(value) else str(value)
        is_too_deep = id(value) in self._in_progress or len(self._in_progress) > _MAX_DEPTH
        if is_too_deep or not self._objects_left:
            return f"<a {type(value).__name__}>"
        self._objects_left -= not _is_flat(value)
        self._in_progress.add(id(value))
        try:
            return self._compound(value, hide)
        except Exception:
            # Any attribute of a user's object may raise, and that must not keep a fit from saving.
            return f"<a {type(value).__name__}>"
        finally:
            self._in_progress.discard(id(value))

    def _compound(self, value: Any, hide: bool) -> Any:
        if isinstance(value, pd.DataFrame | pd.Series | pd.Index | np.ndarray):
            is_short = isinstance(value, np.ndarray | pd.Index) and value.size <= _MAX_ITEMS
            return self.value(value.tolist(), hide) if is_short else _describe_table(value)
        if digest := _digest_numbers(value):
            return digest
        if type(value) in _PLAIN_MAPPINGS:
            settings = self.settings(value, hide)
            return _abridge(Description(type="dict", settings=settings, defaults=[]), len(value))
        if type(value) in (list, tuple, set, frozenset):
            items = [self.value(item, hide) for item in value]
            is_set = isinstance(value, set | frozenset)
            return _abridge(sorted(items, key=json.dumps) if is_set else items, len(items))
        if isinstance(value, type) or (callable(value) and not hasattr(value, "get_params")):
            return self.code(value, hide)
        return self.instance(value, hide=hide)

    def code(self, value: Any, hide: bool = False) -> Description:
        """Describe a function, a class or another callable: a library's by name only."""
        if isinstance(value, functools.partial):
            parts = {"func": value.func, "args": value.args, **value.keywords}
            return Description(type="partial", settings=self.settings(parts, hide), defaults=[])
        if inspect.ismethod(value):
            parts = {"method": value.__func__, "of": value.__self__}
            return Description(type=value.__name__, settings=self.settings(parts, hide))
        if hasattr(value, "__wrapped__") and not is_users_function(value):
            # Such as a memoized or compiled function.
            return self.code(value.__wrapped__)
        if not hasattr(value, "__name__"):
            return self.instance(value, hide=hide)
        described = Description(type=value.__name__, settings={})
        if isinstance(value, type | FunctionType) and value not in self._seen_code:
            self._seen_code.add(value)
            if isinstance(value, type):
                described["settings"] = self.settings(own_members(value))
            elif is_users_function(value):
                described["code"] = summarize_code(value.__code__).digest
                described["settings"] = self.settings(constant_variables(value), hide=True)
                described["settings"] |= self.settings(default_arguments(value))
        return described

    def instance(
        self, value: Any, learned: Collection[str] = (), hide: bool = False
    ) -> Description:
        """Describe an object: a user's by its attributes and code, a library's by its arguments.

        `learned` names the attributes that a fit has set or changed.
        """
        cls = type(value)
        if not is_library(cls.__module__) or cls is SimpleNamespace:
            attributes = constant_attributes(value, learned)
            return Description(type=cls.__name__, settings=self.settings(attributes, hide))
        arguments = {k: v for k, v in constructor_arguments(value).items() if k not in learned}
        return self.constructed(cls, arguments, hide)

    def constructed(
        self, cls: type, arguments: Mapping[str, Any], hide: bool = False
    ) -> Description:
        """Describe an object of a library's class by these arguments of its constructor."""
        defaults: dict[str, Any] = {}
        for base in reversed(cls.__mro__):
            defaults |= default_arguments(vars(base).get("__init__"))
        settings = self.settings(arguments, hide)
        at_default = [name for name in settings if _is_same(arguments[name], defaults.get(name))]
        return Description(type=cls.__name__, settings=settings, defaults=at_default)


def constructor_arguments(value: Any) -> dict[str, Any]:
    """Return the arguments of a library's object, where it is known to keep them as attributes."""
    if hasattr(value, "get_params"):
        parameters = dict(value.get_params(deep=False))
        parameters.pop("memory", None)
        for name in ("steps", "estimators", "transformers", "transformer_list"):
            # Its members then go by their names, as in scikit-learn's own parameters.
            if isinstance(members := parameters.get(name), list):
                with suppress(TypeError, ValueError):
                    by_name = {key: rest[0] if len(rest) == 1 else rest for key, *rest in members}
                    parameters |= by_name | {name: list(by_name)}
        return parameters
    packages = {base.__module__.partition(".")[0] for base in type(value).__mro__}
    if not packages & {"dataflow_core", "scipy", "sklearn"}:
        return {}
    attributes = getattr(value, "__dict__", {})
    names = inspect.signature(type(value).__init__).parameters
    kept = {name: next((k for k in (name, f"_{name}") if k in attributes), None) for name in names}
    return {name: attributes[key] for name, key in kept.items() if key}


def _is_same(value: object, default: object) -> bool:
    is_plain = type(value) is type(default) and isinstance(value, str | int | float | tuple)
    return value is default or (is_plain and repr(value) == repr(default))


def _describe_text(text: str | os.PathLike[str], hide: bool) -> str:
    if not isinstance(text, str) or "://" in text or re.match(r"/[\w.]", text):
        return "<a location>"
    if redact(text) != text:
        return "<a secret>"
    return f"<text {short_digest(text.encode(errors='replace'))}>" if hide else str(text)


def _is_flat(value: Any) -> bool:
    """Return whether this is a list or tuple of plain values, as a row of a long table is."""
    return type(value) in (list, tuple) and all(isinstance(v, str | int | float) for v in value)


def _digest_numbers(value: Any) -> str | None:
    """Return a digest of a long list, tuple or dict of plain numbers, and else None."""
    if type(value) not in (list, tuple, dict) or len(value) <= _MANY_NUMBERS:
        return None
    keys, numbers = (value, value.values()) if isinstance(value, dict) else ((), value)
    if not ({*map(type, numbers)} <= {int, float} and {*map(type, keys)} <= {int, str}):
        return None
    text = repr(sorted(map(repr, value.items())) if keys else list(numbers))
    return f"<{len(value):,} values {short_digest(text.encode())}>"


def _describe_table(table: Any) -> str:
    frame = pd.DataFrame(table.ravel() if isinstance(table, np.ndarray) else table)
    try:
        hashes = pd.util.hash_pandas_object(frame)
    except TypeError:
        # Its cells are lists or the like.
        hashes = pd.util.hash_pandas_object(frame.astype(str))
    digest = short_digest(hashes.to_numpy().tobytes() + str(list(map(str, frame))).encode())
    return f"<{table.size:,} values {digest}>"


def _abridge(described: Any, count: int) -> Any:
    """Return the description of a container, or only a digest of it if it has many items."""
    text = json.dumps(described) if count > _MAX_ITEMS else ""
    # The parts of an object are compared one by one, since some of them may differ.
    if not text or '"code":' in text or '"defaults": ["' in text:
        return described
    return f"<{count:,} values {short_digest(text.encode())}>"
