"""Changing a config by the paths of its keys."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from dataflow_core.definition.yaml_text import parse_yaml
from dataflow_core.errors import DataFlowError


def overridden(content: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A key that is new must be one that the spec or the builder reads, or they refuse it.

    >>> overridden({"dag": {"smooth": {"window": 6}}}, {"dag.smooth.window": 12})
    {'dag': {'smooth': {'window': 12}}}
    """
    changed = copy.deepcopy(dict(content))
    for path, value in overrides.items():
        *above, last = str(path).split(".")
        section = changed
        for key in above:
            inner = {} if section.get(key) is None else section[key]
            if not isinstance(inner, dict):
                raise DataFlowError(f"Cannot set {path!r}: {key!r} is a value, not a section.")
            # A YAML alias shares one section between keys, and only this one is meant.
            section[key] = dict(inner)
            section = section[key]
        section[last] = _plain(value, path)
    return changed


def _plain(value: Any, path: str) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item, path) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, path) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise DataFlowError(
        f"{path!r} is set to a {type(value).__name__}, but a config holds only text, numbers and "
        "lists. Choose a class or a function with `use:`."
    )


def parse_settings(texts: Iterable[str], option: str = "--set") -> dict[str, Any]:
    """
    >>> parse_settings(["dag.smooth.window=12", "dag.lags.lags=[1, 24]"])
    {'dag.smooth.window': 12, 'dag.lags.lags': [1, 24]}
    """
    settings = {}
    for text in texts:
        path, marked, value = text.partition("=")
        if not marked or not path.strip():
            raise DataFlowError(f"{option} takes KEY=VALUE, such as dag.smooth.window=12.")
        settings[path.strip()] = parse_yaml(value, f"{option} {path}")
    return settings
