"""The frozen config that a builder gets."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from dataflow_core.errors import DataFlowError, choices


class MissingKeyError(DataFlowError, KeyError):
    # A KeyError too, so that `config.get` and `in` work as on any mapping.
    __str__ = DataFlowError.__str__


class Config(Mapping[str, Any]):
    """A read-only nested mapping whose errors give the key's whole path.

    >>> Config({"smooth": {"window": 6}}, "dag")["smooth"]["window"]
    6
    """

    def __init__(self, content: Mapping[str, Any], path: str) -> None:
        self._content = content
        self._path = path

    def __getitem__(self, key: str) -> Any:
        if key not in self._content:
            raise MissingKeyError(
                f"The config has no key '{self._path}.{key}'. "
                f"Under {self._path!r} there is: {choices(key, self._content)}"
            )
        return _guard(self._content[key], f"{self._path}.{key}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._content)

    def __len__(self) -> int:
        return len(self._content)

    def __repr__(self) -> str:
        return f"Config({self._content!r})"


def _guard(value: Any, path: str) -> Any:
    if isinstance(value, Mapping):
        return Config(value, path)
    if isinstance(value, list):
        return [_guard(item, f"{path}.{at}") for at, item in enumerate(value)]
    return value


def flatten(content: Mapping[str, Any], path: str = "") -> dict[str, Any]:
    """
    >>> flatten({"smooth": {"window": 6}}, "dag.")
    {'dag.smooth.window': 6}
    """
    flat: dict[str, Any] = {}
    for key, value in content.items():
        if isinstance(value, Mapping) and value:
            flat |= flatten(value, f"{path}{key}.")
        else:
            flat[f"{path}{key}"] = value
    return flat
