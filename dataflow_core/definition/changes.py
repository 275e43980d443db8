"""List what differs between two definitions, by config key and by top-level statement.

Each change comes with a definition in which it alone is undone. Running that one shows what the
change does to the output.
"""

from __future__ import annotations

import ast
import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from dataflow_core.definition.code import parse_source
from dataflow_core.definition.definition import Definition

# Marks a key that a config lacks. None will not do, since it is a valid value.
_ABSENT = object()


@dataclass(frozen=True)
class Change:
    """One config key, or one top-level statement of the code, that differs between definitions.

    Attributes:
        name: The key's path (`dag.smooth.window`), the file and statement (`pipeline.py:build`),
            or `builder` if another function builds the graph.
        old: The old value or source as text. None if it was added.
        new: The new value or source as text. None if it was removed.
        undone: The new definition with only this change reverted.
    """

    name: str
    old: str | None
    new: str | None
    undone: Definition


def with_config_of(definition: Definition, other: Definition) -> Definition:
    """Return a definition with the code and builder of `definition` and the config of `other`."""
    return replace(definition, content={**other.content, "builder": definition.content["builder"]})


def config_changes(old: Definition, new: Definition) -> list[Change]:
    """Return a change for each key that differs, among those that decide what is computed."""
    changes = []
    for path, before, after in _differences(_computation_config(old), _computation_config(new), ()):
        content = copy.deepcopy(dict(new.content))
        section = content
        for key in path[:-1]:
            section[key] = dict(section.get(key) or {})
            section = section[key]
        if before is _ABSENT:
            del section[path[-1]]
        else:
            section[path[-1]] = before
        name, undone = ".".join(map(str, path)), replace(new, content=content)
        changes.append(Change(name, _value_text(before), _value_text(after), undone))
    return changes


def _value_text(value: Any) -> str | None:
    return None if value is _ABSENT else repr(value)


def _computation_config(definition: Definition) -> dict[str, Any]:
    """Return the part of the config that decides what is computed: `dag`, and the outputs."""
    outputs = definition.spec.production.outputs
    return {"dag": definition.spec.dag, "production": {"outputs": outputs} if outputs else {}}


def _differences(old: Any, new: Any, path: tuple[Any, ...]) -> Iterator[tuple[Any, Any, Any]]:
    """Yield the path, old value and new value wherever two nested mappings differ."""
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in {**old, **new}:
            yield from _differences(old.get(key, _ABSENT), new.get(key, _ABSENT), (*path, key))
    # Compared as text, so that 1 differs from 1.0 and NaN equals itself.
    elif repr(old) != repr(new):
        yield path, old, new


def code_changes(old: Definition, new: Definition) -> list[Change]:
    """Return a change for each top-level statement that differs, and for another builder.

    Comments, layout and docstrings are ignored.
    """
    changes = []
    old_builder = f"{old.code.module}:{old.code.function}"
    new_builder = f"{new.code.module}:{new.code.function}"
    if old_builder != new_builder:
        changes.append(Change("builder", old_builder, new_builder, replace(new, code=old.code)))
    for file in {**old.code.files, **new.code.files}:
        before = _statements_by_name(old.code.files.get(file, ""), file)
        after = _statements_by_name(new.code.files.get(file, ""), file)
        for name in {**before, **after}:
            if before.get(name) != after.get(name):
                reverted = "\n".join((after | {name: before.get(name, "")}).values())
                code = replace(new.code, files={**new.code.files, file: reverted})
                undone = replace(new, code=code)
                changes.append(Change(f"{file}:{name}", before.get(name), after.get(name), undone))
    return changes


def _statements_by_name(text: str, file: str) -> dict[str, str]:
    """Return a file's top-level statements as normalized source, without docstrings.

    A name that is defined again gets a prime each time: `x`, `x'`, `x''`.
    """
    tree = parse_source(text, file)
    for scope in ast.walk(tree):
        if (
            isinstance(scope, ast.Module | ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef)
            and ast.get_docstring(scope) is not None
        ):
            scope.body = scope.body[1:] or ([] if scope is tree else [ast.Pass()])
    statements = {}
    for statement in tree.body:
        name = _statement_name(statement)
        while name in statements:
            name += "'"
        statements[name] = ast.unparse(statement)
    return statements


def _statement_name(statement: ast.stmt) -> str:
    """Return the name that a statement defines, or else its first line."""
    if isinstance(statement, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
        return statement.name
    if isinstance(statement, ast.Assign):
        return ast.unparse(statement.targets[0])
    if isinstance(statement, ast.AnnAssign | ast.AugAssign):
        return ast.unparse(statement.target)
    return ast.unparse(statement).splitlines()[0]
