"""The frozen config that a builder gets."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from dataflow_core.errors import DataFlowError, MissingKeyError, choices, closest_name, listing

# A section with this key stands for an object: the class or function, and its arguments.
USE = "use"


@dataclass
class ConfigUsage:
    """`asked` has the keys that a builder asked for, by the path of their section."""

    make: Callable[[str, dict[str, Any], str], Any] | None = None
    asked: dict[str, set[Any]] = field(default_factory=dict)


class Config(Mapping[str, Any]):
    """A read-only nested mapping whose errors give the key's whole path.

    >>> Config({"smooth": {"window": 6}}, "dag")["smooth"]["window"]
    6
    """

    def __init__(
        self, content: Mapping[str, Any], path: str, reading: ConfigUsage | None = None
    ) -> None:
        self._content, self._path, self._reading = content, path, reading or ConfigUsage()

    def __getitem__(self, key: str) -> Any:
        self._reading.asked.setdefault(self._path, set()).add(key)
        if key not in self._content:
            near = closest_name(key, self._content)
            hint = f" Spell {near!r} and {key!r} alike, in the config and the code." if near else ""
            raise MissingKeyError(
                f"The config has no key '{self._path}.{key}'. "
                f"Under {self._path!r} there is: {listing(self._content)}.{hint}"
            )
        return self._guard(self._content[key], f"{self._path}.{key}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._content)

    def __len__(self) -> int:
        return len(self._content)

    def __repr__(self) -> str:
        return f"Config({self._content!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Config, (dict(self), self._path)

    def _guard(self, value: Any, path: str) -> Any:
        if isinstance(value, list):
            return [self._guard(item, f"{path}.{at}") for at, item in enumerate(value)]
        if not isinstance(value, Mapping):
            return value
        section = Config(value, path, self._reading)
        if USE not in value or self._reading.make is None:
            return section
        arguments = {key: dict(v) if isinstance(v, Config) else v for key, v in section.items()}
        return self._reading.make(str(arguments.pop(USE)), arguments, path)

    def refuse_unused(self) -> None:
        """A section that was taken but never looked into was handed on whole."""
        asked = self._reading.asked.get(self._path)
        if asked is None and "." in self._path:
            return
        for key, value in self._content.items():
            if key not in (asked or ()):
                read = sorted(map(str, asked or ()))
                raise DataFlowError(
                    f"The builder never reads '{self._path}.{key}', so it has no effect. Remove "
                    f"it. Under {self._path!r} it reads: {choices(key, read)}"
                )
            if isinstance(value, Mapping):
                Config(value, f"{self._path}.{key}", self._reading).refuse_unused()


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
