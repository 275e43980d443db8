"""Finding the values on which a user's function or object depends.

A value that the code itself changes, such as a counter or a memo, is no setting, and is left out.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Collection
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any

from dataflow_core.engine.serialization.provenance.code_summary import summarize_code
from dataflow_core.graph.hashing.libraries import is_library


def is_users_function(value: object) -> bool:
    """Return whether this is a user's function. A wrapper has the module of what it wraps."""
    return isinstance(value, FunctionType) and not is_library(value.__globals__.get("__name__", ""))


def default_arguments(function: object) -> dict[str, Any]:
    """Return the defaults of a Python function's parameters, or {} for anything else."""
    if not isinstance(function, FunctionType):
        return {}
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def constant_variables(function: FunctionType) -> dict[str, Any]:
    """Return the globals and closure variables that a function reads, and does not change."""
    code = summarize_code(function.__code__)
    found = {name: function.__globals__[name] for name in code.variables & {*function.__globals__}}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            found[name] = cell.cell_contents
    for name, module in list(found.items()):
        if isinstance(module, ModuleType):
            used = () if is_library(module.__name__) else code.attributes & {*vars(module)}
            found |= {f"{name}.{key}": vars(module)[key] for key in used}
    return {
        name: value
        for name, value in found.items()
        if not isinstance(value, ModuleType)
        and not name.startswith("__")
        and name not in code.assigned
        and (callable(value) or name.rpartition(".")[2] not in code.mutated)
    }


def own_members(cls: type) -> dict[str, Any]:
    """Return the methods and constants that a user wrote in a class and in its bases."""
    members = {}
    for base in reversed(cls.__mro__):
        for name, member in ({} if is_library(base.__module__) else vars(base)).items():
            if name == "__call__" or not name.startswith(("__", "_abc_")):
                members[name] = _function_behind(member)
    return members


def _function_behind(member: object) -> object:
    """Return the function of a property or of a static or class method, and else the member."""
    if isinstance(member, staticmethod | classmethod):
        return member.__func__
    if isinstance(member, functools.cached_property):
        return member.func
    return member.fget if isinstance(member, property) else member


def constant_attributes(value: Any, learned: Collection[str]) -> dict[str, Any]:
    """Return the methods and attributes of a user's object, but for those that its code changes.

    An estimator that is fitted in place keeps its parameters, so it counts.
    """
    members = own_members(type(value))
    codes = [summarize_code(m.__code__) for m in members.values() if isinstance(m, FunctionType)]
    assigned = {name for code in codes for name in code.assigned}
    changed = {*learned, *(name for code in codes for name in code.mutated)}
    is_tuned = any("set_params" in code.attributes for code in codes)
    attributes = dict(getattr(value, "__dict__", {}))
    # Slots, and the fields of a named tuple, are not in an object's dict.
    slots = [name for name, member in members.items() if inspect.isdatadescriptor(member)]
    attributes |= {name: getattr(value, name, None) for name in slots}
    return {
        name: item
        for name, item in (members | attributes).items()
        if name not in assigned
        and name != "_learned"
        and not (name.endswith("_") and hasattr(value, "get_params"))
        and (
            name not in changed
            or isinstance(item, FunctionType)
            or (hasattr(item, "get_params") and not is_tuned)
        )
    }
