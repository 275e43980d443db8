"""Classes and functions that a config names under `use:`."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from dataflow_core.definition.importer import Package
from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.config import USE


def split_name(name: str) -> tuple[str, str]:
    """
    >>> split_name("sklearn.linear_model.Ridge"), split_name("features/waves.py:daily")
    (('sklearn.linear_model', 'Ridge'), ('features.waves', 'daily'))
    """
    module, _, member = name.rpartition(":" if ":" in name else ".")
    return module.removesuffix(".py").replace("/", "."), member


def modules_used(content: Any) -> Iterator[str]:
    if isinstance(content, Mapping) and isinstance(content.get(USE), str):
        yield split_name(content[USE])[0]
    if isinstance(content, Mapping | list):
        for item in content.values() if isinstance(content, Mapping) else content:
            yield from modules_used(item)


def make(package: Package, name: str, arguments: dict[str, Any], path: str) -> Any:
    """A class is called with the arguments. A function gets them bound."""
    module, member = split_name(str(name))
    try:
        loaded = package.load(module) if module else None
    except ImportError as error:
        raise DataFlowError(
            f"{path}.use is {name!r}, which cannot be imported: {error}."
        ) from error
    if loaded is None:
        raise DataFlowError(f"{path}.use is {name!r}. Name its module too, as in numpy.tanh.")
    if not callable(chosen := getattr(loaded, member, None)):
        public = [other for other in dir(loaded) if not other.startswith("_")]
        raise DataFlowError(f"{path}.use is {name!r}, but {module} has: {choices(member, public)}")
    if not isinstance(chosen, type):
        return functools.partial(chosen, **arguments) if arguments else chosen
    parameters = inspect.signature(chosen).parameters
    if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        for key in arguments.keys() - parameters.keys():
            raise DataFlowError(
                f"{member} has no '{path}.{key}'. It has: {choices(key, parameters)}"
            )
    return chosen(**arguments)
