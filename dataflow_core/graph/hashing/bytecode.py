"""Find the variables, modules and attributes that a function uses, by reading its bytecode."""

from __future__ import annotations

import dis
import functools
import itertools
import re
import sys
import types
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

Scope: TypeAlias = Literal["global", "closure", "import", "self"]
_Path: TypeAlias = tuple[str, ...]
_Root: TypeAlias = tuple[Scope, _Path]

_LOADS_ATTRIBUTE = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")
_LOADS_GLOBAL = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
_LOADS_CELL = ("LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF")
_ASSIGNS_GLOBAL = ("STORE_GLOBAL", "DELETE_GLOBAL")
_ASSIGNS_CELL = ("STORE_DEREF", "DELETE_DEREF")
_ASSIGNS_PART = ("STORE_SUBSCR", "STORE_SLICE", "STORE_ATTR", "DELETE_SUBSCR", "DELETE_ATTR")
# How the text of a pandas query names a variable, as in "v > @limits.upper".
_QUERY_VARIABLE = re.compile(r"@([A-Za-z_][\w.]*)")


@dataclass(frozen=True)
class Reference:
    """One use of something outside a function, such as `np.linalg.norm` or `LIMIT`.

    Attributes:
        name: A variable's name or, for a module that the function imports, its package's.
            The scope "self" is that of a function's first parameter.
        attributes: The attributes that are taken from it, one after another.
        is_assigned: The statement assigns to it, or to an item or attribute of it.
        arguments: The names and constants from here to the next call: its arguments, if called.
    """

    scope: Scope
    name: str
    attributes: tuple[str, ...] = ()
    is_assigned: bool = False
    arguments: tuple[object, ...] = ()


@dataclass(frozen=True)
class CodeUsage:
    """What a function's code refers to, its nested functions included.

    Attributes:
        attributes: The names of the attributes and methods that it takes from anything.
        methods: Those of them that it calls at once.
        imports: The modules that it imports as it runs. A relative one begins with dots.
        queries: The texts for pandas' `query` and `eval` whose `@` variables were all found.
    """

    references: tuple[Reference, ...]
    attributes: frozenset[str]
    methods: frozenset[str]
    imports: tuple[str, ...]
    queries: frozenset[str]


@functools.lru_cache(maxsize=4096)
def analyze_code(code: types.CodeType) -> CodeUsage:
    """Return what a code object refers to, without running it."""
    nested = list(_walk_code(code))
    bodies = [[i for i in dis.get_instructions(c) if i.opname != "EXTENDED_ARG"] for c in nested]
    instructions = list(itertools.chain(*bodies))
    imports, imported = _find_imports(instructions)
    references = [r for body in bodies for r in _find_references(body, code, imported)]
    takes_attribute = (*_LOADS_ATTRIBUTE, "IMPORT_FROM")
    attributes = frozenset(i.argval for i in instructions if i.opname in takes_attribute)
    methods = frozenset(i.argval for i in instructions if _loads_method(i))
    queries = set()
    if attributes & {"query", "eval"}:
        for part in nested:
            own = {*part.co_varnames, *part.co_cellvars, *part.co_freevars} - imported.keys()
            for text in (c for c in part.co_consts if isinstance(c, str) and "@" in c):
                paths = [found.split(".") for found in _QUERY_VARIABLE.findall(text)]
                references += [
                    Reference("global", p[0], (*p[1:],)) for p in paths if p[0] not in own
                ]
                if len(paths) == text.count("@") and not any(p[0] in imported for p in paths):
                    queries.add(text)
    return CodeUsage(tuple(references), attributes, methods, tuple(imports), frozenset(queries))


def _walk_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a code object, and those of all the functions and classes nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _walk_code(constant)


def _find_imports(
    instructions: Sequence[dis.Instruction],
) -> tuple[list[str], dict[str, list[_Path]]]:
    """Return the imported modules, and what each name that an import binds may stand for."""
    modules, imported = [], defaultdict(list)
    module: _Path = ()
    path: _Path = ()
    for index, current in enumerate(instructions):
        if current.opname == "IMPORT_NAME":
            # An import first loads its level, and then the names after `from ... import`.
            level, names = instructions[index - 2].argval, instructions[index - 1].argval
            modules.append("." * level + current.argval)
            parts = tuple(modules[-1].split("."))
            module, path = (parts, ()) if names else ((), parts[:1])
        elif current.opname == "IMPORT_FROM":
            path = (*(module or path), current.argval)
        elif path and current.opname.startswith("STORE_"):
            imported[_names_in(current)[0]].append(path)
            path = ()
    return modules, dict(imported)


def _find_references(
    body: Sequence[dis.Instruction], function: types.CodeType, imported: Mapping[str, list[_Path]]
) -> Iterator[Reference]:
    """Yield each use that one code object in a function makes of what is not its own."""
    # In `counts[key] += 1`, the load of `counts` and the assignment begin at the same column.
    assigning = (*_ASSIGNS_GLOBAL, *_ASSIGNS_CELL, *_ASSIGNS_PART)
    targets = {_start_of(i) for i in body if i.opname in assigning} - {None}
    # What each local variable stands for, as after `params = PARAMS`.
    aliases: dict[str, list[_Root]] = {n: [("import", p) for p in imported[n]] for n in imported}
    for name in function.co_varnames[: min(function.co_argcount, 1)]:
        aliases.setdefault(name, []).append(("self", (name,)))
    for index, current in enumerate(body):
        operation, roots = current.opname, list[_Root]()
        if operation in (*_LOADS_GLOBAL, *_ASSIGNS_GLOBAL):
            roots.append(("global", (current.argval,)))
        elif operation in (*_LOADS_CELL, *_ASSIGNS_CELL) and current.argval in function.co_freevars:
            roots.append(("closure", (current.argval,)))
        if operation in assigning:
            yield from (Reference(scope, path[0], is_assigned=True) for scope, path in roots)
            continue
        if "LOAD_FAST" in operation or operation in (*_LOADS_GLOBAL, *_LOADS_CELL):
            # From Python 3.13 on, one instruction may handle two variables.
            *first, last = _names_in(current)
            if first and operation.startswith("LOAD"):
                yield from (Reference(s, p[0], p[1:]) for s, p in aliases.get(first[0], ()))
            roots += aliases.get(last, ())
        if not roots:
            continue
        chain = [i.argval for i in itertools.takewhile(_loads_attribute, body[index + 1 :])]
        following = body[index + 1 + len(chain) :]
        is_assigned, arguments = _start_of(current) in targets, tuple(_arguments_in(following))
        for scope, (name, *attributes) in roots:
            yield Reference(scope, name, (*attributes, *chain), is_assigned, arguments)
            if following[0].opname.startswith("STORE_FAST") and scope in ("global", "closure"):
                alias = scope, (name, *attributes, *chain)
                aliases.setdefault(_names_in(following[0])[0], []).append(alias)


def _loads_method(instruction: dis.Instruction) -> bool:
    # From Python 3.12 on, the lowest bit of LOAD_ATTR's argument says so.
    is_flagged = sys.version_info >= (3, 12) and bool((instruction.arg or 0) & 1)
    return instruction.opname == "LOAD_METHOD" or (instruction.opname == "LOAD_ATTR" and is_flagged)


def _loads_attribute(instruction: dis.Instruction) -> bool:
    return instruction.opname in _LOADS_ATTRIBUTE


def _arguments_in(following: Sequence[dis.Instruction]) -> Iterator[object]:
    """Yield the names and constants that are loaded before the next call."""
    for instruction in itertools.takewhile(lambda i: "CALL" not in i.opname, following):
        if instruction.opname.startswith("LOAD_"):
            yield from _names_in(instruction)


def _names_in(instruction: dis.Instruction) -> tuple[str, ...]:
    return instruction.argval if isinstance(instruction.argval, tuple) else (instruction.argval,)


def _start_of(instruction: dis.Instruction) -> tuple[int | None, int] | None:
    """Return the line and column at which an instruction's expression begins, if they are known."""
    at = instruction.positions
    return None if at is None or at.col_offset is None else (at.lineno, at.col_offset)
