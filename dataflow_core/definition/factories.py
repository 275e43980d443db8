"""Make the objects that a config names under `use:`.

The section `{use: sklearn.linear_model.Ridge, alpha: 1.0}` becomes `Ridge(alpha=1.0)`.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from dataflow_core.definition.importer import SystemPackage
from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.config import USE


def _split_name(name: str) -> tuple[str, str]:
    """Split the value of a `use:` into a dotted module name and the member's name.

    >>> _split_name("sklearn.linear_model.Ridge"), _split_name("features/waves.py:daily")
    (('sklearn.linear_model', 'Ridge'), ('features.waves', 'daily'))
    """
    module, _, member = name.rpartition(":" if ":" in name else ".")
    return module.removesuffix(".py").replace("/", "."), member


def modules_used(content: Any) -> Iterator[str]:
    """Yield the module of every `use:` in a config, at any depth."""
    if isinstance(content, Mapping):
        if isinstance(content.get(USE), str):
            yield _split_name(content[USE])[0]
        for value in content.values():
            yield from modules_used(value)
    elif isinstance(content, list):
        for item in content:
            yield from modules_used(item)


def make_object(package: SystemPackage, name: str, arguments: dict[str, Any], path: str) -> Any:
    """Return an instance of the named class, or the named function with `arguments` bound.

    Args:
        package: The system's own modules, which are searched before installed ones.
        name: The value of `use:`.
        arguments: The section's other keys.
        path: The section's dotted path in the config, for errors.
    """
    module_name, member = _split_name(str(name))
    if not module_name:
        raise DataFlowError(f"{path}.use is {name!r}. Name its module too, as in numpy.tanh.")
    try:
        module = package.load(module_name)
    except ImportError as error:
        raise DataFlowError(
            f"{path}.use is {name!r}, which cannot be imported: {error}."
        ) from error
    target = getattr(module, member, None)
    if not callable(target):
        offered = choices(member, [other for other in dir(module) if not other.startswith("_")])
        raise DataFlowError(f"{path}.use is {name!r}, but {module_name} has: {offered}")
    if not isinstance(target, type):
        return functools.partial(target, **arguments) if arguments else target
    parameters = inspect.signature(target).parameters
    takes_any_keyword = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    unknown = [key for key in arguments if key not in parameters]
    if unknown and not takes_any_keyword:
        key = unknown[0]
        raise DataFlowError(f"{member} has no '{path}.{key}'. It has: {choices(key, parameters)}")
    return target(**arguments)
