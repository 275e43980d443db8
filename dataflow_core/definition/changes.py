"""What differs between two definitions, and how to undo one difference at a time."""

from __future__ import annotations

import ast
import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dataflow_core.definition.code import parse
from dataflow_core.definition.definition import Definition

_ABSENT = object()


@dataclass(frozen=True)
class Change:
    """One config key or one top-level piece of code. `undone` is the new definition without it."""

    name: str
    old: str | None
    new: str | None
    undone: Definition


def with_config_of(definition: Definition, other: Definition) -> Definition:
    return replace(definition, content={**other.content, "builder": definition.content["builder"]})


def config_changes(old: Definition, new: Definition) -> list[Change]:
    changes = []
    for path, before, after in _differing(_deciding(old), _deciding(new), ()):
        content = copy.deepcopy(dict(new.content))
        section = content
        for key in path[:-1]:
            section[key] = dict(section.get(key) or {})
            section = section[key]
        if before is _ABSENT:
            del section[path[-1]]
        else:
            section[path[-1]] = before
        texts = [None if value is _ABSENT else repr(value) for value in (before, after)]
        name = ".".join(map(str, path))
        changes.append(Change(name, texts[0], texts[1], replace(new, content=content)))
    return changes


def _deciding(definition: Definition) -> dict[str, Any]:
    outputs = definition.spec.production.outputs
    return {"dag": definition.spec.dag, "production": {"outputs": outputs} if outputs else {}}


def _differing(old: Any, new: Any, path: tuple[Any, ...]) -> Iterator[tuple[Any, Any, Any]]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in {**old, **new}:
            yield from _differing(old.get(key, _ABSENT), new.get(key, _ABSENT), (*path, key))
    elif repr(old) != repr(new):
        yield path, old, new


def code_changes(old: Definition, new: Definition) -> list[Change]:
    """Comments, layout and docstrings are no change."""
    changes = []
    entries = [f"{d.code.module}:{d.code.function}" for d in (old, new)]
    if entries[0] != entries[1]:
        changes.append(Change("builder", entries[0], entries[1], replace(new, code=old.code)))
    for file in {**old.code.files, **new.code.files}:
        before, after = (_pieces(d.code.files.get(file, ""), file) for d in (old, new))
        for name in {**before, **after}:
            if before.get(name) != after.get(name):
                text = "\n".join((after | {name: before.get(name, "")}).values())
                code = replace(new.code, files={**new.code.files, file: text})
                undone = replace(new, code=code)
                changes.append(Change(f"{file}:{name}", before.get(name), after.get(name), undone))
    return changes


def _pieces(text: str, file: str) -> dict[str, str]:
    tree = parse(text, file)
    for holder in ast.walk(tree):
        documentable = isinstance(holder, ast.Module | ast.FunctionDef | ast.ClassDef)
        if documentable and ast.get_docstring(holder) is not None:  # type: ignore[arg-type]
            holder.body = holder.body[1:] or [ast.Pass()]  # type: ignore[attr-defined]
    pieces = {}
    for statement in tree.body:
        name = _name_of(statement)
        while name in pieces:
            name += "'"
        pieces[name] = ast.unparse(statement)
    return pieces


def _name_of(statement: ast.stmt) -> str:
    if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
        return statement.name
    if isinstance(statement, ast.Assign):
        return ast.unparse(statement.targets[0])
    if isinstance(statement, ast.AnnAssign | ast.AugAssign):
        return ast.unparse(statement.target)
    return ast.unparse(statement).splitlines()[0]
