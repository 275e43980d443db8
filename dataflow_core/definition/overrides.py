"""Override a config's values by the dotted paths of their keys, such as `dag.smooth.window`."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dataflow_core.definition.yaml_text import parse_yaml
from dataflow_core.errors import DataFlowError


def apply_overrides(content: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a config with each override set, creating sections as needed.

    New keys are not checked here: the spec or the builder later refuses one that it does not read.

    >>> apply_overrides({"dag": {"smooth": {"window": 6}}}, {"dag.smooth.window": 12})
    {'dag': {'smooth': {'window': 12}}}
    """
    changed = copy.deepcopy(dict(content))
    for path, value in overrides.items():
        *parents, last = str(path).split(".")
        section = changed
        for name in parents:
            key = _find_key(section, name)
            subsection = {} if section.get(key) is None else section[key]
            if not isinstance(subsection, dict):
                raise DataFlowError(f"Cannot set {path!r}: {key!r} is a value, not a section.")
            # A YAML alias shares one section between keys, and only this one is meant.
            section[key] = dict(subsection)
            section = section[key]
        section[_find_key(section, last)] = _to_plain_value(value, path)
    return changed


def _find_key(section: Mapping[Any, Any], name: str) -> Any:
    """Return the key that a part of a path names. YAML makes a number of a key such as 24."""
    return name if name in section else next((key for key in section if str(key) == name), name)


def _to_plain_value(value: Any, path: str) -> Any:
    """Convert a value to the types that YAML holds, so that the config can be stored."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _to_plain_value(item, path) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_to_plain_value(item, path) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise DataFlowError(
        f"{path!r} is set to a {type(value).__name__}, but a config holds only text, numbers and "
        "lists. Choose a class or a function with `use:`."
    )


def parse_overrides(texts: Iterable[str], option: str = "--set") -> dict[str, Any]:
    """Parse `KEY=VALUE` texts into overrides, reading each value as YAML.

    `option` is the command-line option that errors name.

    >>> parse_overrides(["dag.smooth.window=12", "dag.lags.lags=[1, 24]"])
    {'dag.smooth.window': 12, 'dag.lags.lags': [1, 24]}
    """
    overrides = {}
    for text in texts:
        path, separator, value = text.partition("=")
        if not separator or not path.strip():
            raise DataFlowError(f"{option} takes KEY=VALUE, such as dag.smooth.window=12.")
        overrides[path.strip()] = parse_yaml(value, f"{option} {path}")
    return overrides
