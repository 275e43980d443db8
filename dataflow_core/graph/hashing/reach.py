"""Resolve what a function refers to, and record all that a digest meets on its way."""

from __future__ import annotations

import collections
import importlib
import inspect
import types
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dataflow_core.graph.hashing.bytecode import Reference, analyze_code
from dataflow_core.graph.hashing.libraries import defining_module, is_library

_CONTAINERS = (list, dict, set, collections.deque)
# Their methods that change them, and of those the ones that also give something back.
_READS_AND_WRITES = frozenset({"pop", "popitem", "popleft", "setdefault"})
_WRITES = _READS_AND_WRITES | set(
    "add append appendleft clear discard extend insert remove reverse rotate sort update".split()
)
# Those of them that no frame or array has, so that the name alone tells.
_GROWS = frozenset({"append", "appendleft", "extend", "setdefault"})


class Variable(NamedTuple):
    """One use of a variable that outlives a call: a global, a closure's, a default or a class's.

    Attributes:
        place: Tells it from other variables of the same name.
        is_read: The use can affect a result. Adding to a log or to a counter cannot.
    """

    name: str
    place: tuple[int, str]
    value: object
    is_read: bool = True
    is_written: bool = False


class Resolved(NamedTuple):
    """What a reference in a function's code stands for now.

    Attributes:
        label: The reference as it was written, as far as it was followed: `np.linalg.norm`.
        library: The module of a library from which the value was taken, if it was.
    """

    label: str
    variable: Variable
    library: str | None
    reference: Reference


@dataclass
class Reach:
    """All that some values hold or refer to. `purity.py` judges it.

    Attributes:
        named: The modules, functions and classes of libraries, by module and name.
        routes: For each of those, the reference in users' code by which it was first met.
        objects: The instances of classes, other than plain data.
        attributes: The names of the attributes and methods that users' code takes from anything.
        methods: Those of them that it calls.
        texts: The strings in code and settings, but not those in arrays and frames.
        queries: The texts for pandas' `query` whose variables are all known.
        unset: The names of the variables, defaults and keys whose value is None.
        calls: Each use of a library's function or class by users' code.
        hidden: Why the digest may miss a change, whatever the user declares; or None.
        is_opaque: An object hid its content, so even two values that exist at one moment in one
            process may differ and have the same digest.
    """

    named: dict[tuple[str, str], object] = field(default_factory=dict)
    routes: dict[tuple[str, str], str] = field(default_factory=dict)
    objects: list[object] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    attributes: set[str] = field(default_factory=set)
    methods: set[str] = field(default_factory=set)
    texts: set[str] = field(default_factory=set)
    queries: set[str] = field(default_factory=set)
    unset: set[str] = field(default_factory=set)
    calls: list[Resolved] = field(default_factory=list)
    has_user_code: bool = False
    hidden: str | None = None
    is_opaque: bool = False

    def hide(self, why: str, *, is_opaque: bool = False) -> None:
        """Note that something could not be hashed."""
        self.hidden = self.hidden or why
        self.is_opaque |= is_opaque


class _Undefined:
    """The value of a variable or attribute that does not exist."""


UNDEFINED = _Undefined()


def resolve_references(function: types.FunctionType) -> Iterator[Resolved]:
    """Yield what each reference of a function stands for, following attributes through modules."""
    code = function.__code__
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    for reference in analyze_code(code).references:
        name, library = reference.name, None
        if reference.scope == "closure":
            owner, value = id(cells[name]), cell_content(cells[name])
        elif reference.scope == "global":
            fallback = getattr(function, "__builtins__", {}).get(name, UNDEFINED)
            owner, value = id(function.__globals__), function.__globals__.get(name, fallback)
        elif reference.scope == "import" and is_library(name):
            owner, value = 0, _import(name)
        else:
            continue
        label, rest = name, list(reference.attributes)
        while rest and isinstance(value, types.ModuleType):
            module, name = value, rest.pop(0)
            library = module.__name__ if is_library(module.__name__) else None
            label, owner, value = f"{label}.{name}", id(vars(module)), _member(module, name)
        is_written, is_read = _access(value, rest, reference.is_assigned)
        variable = Variable(label, (owner, name), value, is_read, is_written)
        yield Resolved(label, variable, library, reference)


def _access(value: object, attributes: list[str], is_assigned: bool) -> tuple[bool, bool]:
    """Return whether a use of a value writes to it, and whether it reads it."""
    if is_assigned:
        return not callable(value), callable(value) or isinstance(value, types.ModuleType)
    if isinstance(value, _CONTAINERS) and attributes and attributes[0] in _WRITES:
        is_own_class = not is_library(type(value).__module__)
        return True, is_own_class or attributes[0] in _READS_AND_WRITES
    return bool(attributes) and changes_itself(type(value), attributes[0]), True


def changes_itself(cls: type, method: str) -> bool:
    """Return whether a method of a user's class, or one that it calls, plainly changes `self`."""
    pending, seen = [method], set()
    while pending:
        seen.add(name := pending.pop())
        function = inspect.getattr_static(cls, name, None)
        if isinstance(function, types.FunctionType) and not is_library(defining_module(function)):
            for use in analyze_code(function.__code__).references:
                if use.scope != "self":
                    continue
                if use.is_assigned or (len(use.attributes) == 2 and use.attributes[1] in _GROWS):
                    return True
                pending += [called for called in use.attributes[:1] if called not in seen]
    return False


def _member(module: types.ModuleType, name: str) -> object:
    """Return a module's attribute, or a library's submodule that is not imported yet."""
    value = getattr(module, name, UNDEFINED)
    if value is UNDEFINED and is_library(module.__name__):
        return _import(f"{module.__name__}.{name}")
    return value


def _import(module: str) -> object:
    try:
        return importlib.import_module(module)
    except ImportError:
        return UNDEFINED


def cell_content(cell: types.CellType) -> Any:
    """Return the value of a closure's variable, or `UNDEFINED` if it has none yet."""
    try:
        return cell.cell_contents
    except ValueError:
        return UNDEFINED
