"""Saving one node's state as bytes with skops, and never with pickle.

`packing.py` first takes the state apart into what skops saves faithfully. A skops file is a zip
whose `schema.json` has an entry for each value, which names its class or function and the *loader*
that rebuilds it. Each entry is checked here before skops builds anything.
"""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from dataflow_core.engine.serialization.distributions import (
    build_distribution,
    is_distribution_class,
)
from dataflow_core.engine.serialization.packing import pack, unpack
from dataflow_core.engine.serialization.trust import (
    Trust,
    require_constructor,
    require_method,
    strip_system_package,
    untrusted_error,
)
from dataflow_core.errors import DataFlowError, describe_error, listing
from dataflow_core.graph.node import Step

_Entry: TypeAlias = dict[str, Any]

# These loaders call the class that the entry names, so it must be of the kind that they are for.
_LOADER_BASES: Mapping[str, type | tuple[type, ...]] = {
    "DictNode": dict,
    "ListNode": list,
    "NdArrayNode": (np.ndarray, np.generic),
    "RandomGeneratorNode": np.random.Generator,
    "RandomStateNode": np.random.RandomState,
    "SetNode": set,
    "TupleNode": tuple,
}
_CONSTRUCTOR_LOADERS = ("ConstructorFromReduceNode", "LossNode")


def dumps(step: Step, state: dict[str, Any], verify: bool = True) -> bytes:
    """Return a node's state as a skops file, or raise if skops cannot hold it.

    With `verify` it is loaded again at once, so that a state that cannot load fails now.
    """
    import skops.io

    try:
        content = skops.io.dumps(pack(state, Trust(step)))
        content = _edit_schema(content, _strip_system_package)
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
    """Return the state that `dumps` saved, or raise if it names something that is not trusted."""
    import skops.io

    trust = Trust(step)
    audit = _Audit(trust)
    try:
        packed = skops.io.loads(_edit_schema(content, audit.check), trusted=sorted(audit.accepted))
        return unpack(packed, trust)
    except DataFlowError:
        raise
    except Exception as error:
        raise DataFlowError(describe_error(error)) from error


class _Audit:
    """The check of one file's schema.

    Attributes:
        accepted: The names that have passed, which are all that skops is then told to trust.
    """

    def __init__(self, trust: Trust) -> None:
        self._trust = trust
        self._found: dict[tuple[str, str], Any] = {}
        self.accepted: set[str] = set()

    def check(self, entry: _Entry) -> _Entry:
        """Return an entry as skops is to load it, or raise if it may not be loaded."""
        loader = entry["__loader__"]
        if loader == "JsonNode":
            return entry
        entry["__module__"] = self._trust.localize(entry["__module__"])
        key = entry["__module__"], entry["__class__"]
        if key not in self._found:
            self._found[key] = self._trust.find(*key)
        found, name = self._found[key], ".".join(key)
        self.accepted.add(name)
        if loader == "MethodNode":
            require_method(found, entry["content"]["func"])
            self.accepted.add(f"{name}.{entry['content']['func']}")
        elif is_distribution_class(found):
            if loader != "ObjectNode":
                raise untrusted_error(f"the class {name}")
            return self._guard_distribution(entry)
        elif loader in _CONSTRUCTOR_LOADERS:
            require_constructor(found)
        elif loader not in ("FunctionNode", "TypeNode") and not (
            isinstance(found, type) and issubclass(found, _LOADER_BASES.get(loader, object))
        ):
            raise untrusted_error(f"a call of {name}")
        return entry

    def _guard_distribution(self, entry: _Entry) -> _Entry:
        """Return an entry that has `build_distribution` load one that the first format saved."""
        module, name = build_distribution.__module__, build_distribution.__name__
        self.accepted.add(f"{module}.{name}")
        cls = _make_entry("TypeNode", entry["__module__"], entry["__class__"])
        arguments = _make_entry("ListNode", "builtins", "list", [cls, entry["content"]])
        return _make_entry("ConstructorFromReduceNode", module, name, arguments)


def _make_entry(loader: str, module: str, name: str, content: object = None) -> _Entry:
    return {"__loader__": loader, "__module__": module, "__class__": name, "content": content}


def _strip_system_package(entry: _Entry) -> _Entry:
    return entry | {"__module__": strip_system_package(entry["__module__"])}


def _edit_schema(content: bytes, edit: Callable[[_Entry], _Entry]) -> bytes:
    """Return a skops file with `edit` applied to each entry of its schema, the inner ones first."""

    def edit_if_entry(item: dict[str, Any]) -> dict[str, Any]:
        return edit(item) if isinstance(item.get("__loader__"), str) else item

    edited = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(edited, "w") as new:
        for name in old.namelist():
            member = old.read(name)
            if name == "schema.json":
                schema = json.loads(member, object_hook=edit_if_entry)
                # Earlier protocols have other loaders. No release of DataFlow wrote them.
                if schema["protocol"] < 2:
                    raise untrusted_error(f"skops' protocol {schema['protocol']}")
                member = json.dumps(schema).encode()
            new.writestr(name, member)
    return edited.getvalue()
