"""The read-only config that is given to a builder, the user's function that makes a `Dag`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from dataflow_core.errors import (
    DataFlowError,
    MissingKeyError,
    choices,
    closest_name,
    listing,
    warn,
)

# A section with this key stands for an object: the class or function, and its arguments.
USE = "use"


@dataclass
class ConfigUsage:
    """What all the sections of one config share while a builder reads it.

    Attributes:
        make: A function that builds the object for a section with a `use` key, from that key's
            value, the other keys and the section's path. Without it, no object is built.
        asked: The keys that the builder asked for, by the path of their section.
    """

    make: Callable[[str, dict[str, Any], str], Any] | None = None
    asked: dict[str, set[Any]] = field(default_factory=dict)


class Config(Mapping[str, Any]):
    """A read-only nested mapping whose errors give the key's whole path.

    >>> Config({"smooth": {"window": 6}}, "dag")["smooth"]["window"]
    6
    """

    def __init__(
        self, content: Mapping[str, Any], path: str, usage: ConfigUsage | None = None
    ) -> None:
        self._content = content
        self._path = path
        self._usage = usage or ConfigUsage()

    def __getitem__(self, key: str) -> Any:
        self._usage.asked.setdefault(self._path, set()).add(key)
        if key not in self._content:
            closest = closest_name(key, self._content)
            hint = ""
            if closest:
                hint = f" Spell {closest!r} and {key!r} alike, in the config and the code."
            raise MissingKeyError(
                f"The config has no key '{self._path}.{key}'. "
                f"Under {self._path!r} there is: {listing(self._content)}.{hint}"
            )
        return self._wrap(self._content[key], f"{self._path}.{key}")

    def __iter__(self) -> Iterator[str]:
        return iter(self._content)

    def __len__(self) -> int:
        return len(self._content)

    def __repr__(self) -> str:
        return f"Config({self._content!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the values without the usage, which belongs to one call of the builder."""
        return Config, (dict(self), self._path)

    def _wrap(self, value: Any, path: str) -> Any:
        """Return a value as the builder gets it: a section as a `Config`, or as its object."""
        if isinstance(value, list):
            return [self._wrap(item, f"{path}.{index}") for index, item in enumerate(value)]
        if not isinstance(value, Mapping):
            return value
        section = Config(value, path, self._usage)
        if USE not in value or self._usage.make is None:
            return section
        arguments = {key: dict(v) if isinstance(v, Config) else v for key, v in section.items()}
        return self._usage.make(str(arguments.pop(USE)), arguments, path)

    def require_all_read(self) -> None:
        """Raise if the config has a key that the builder never read, such as a misspelt one.

        A section that the builder took but never looked into passes, since it was handed on whole.
        For a key inside a list it only warns, since configs with such keys are in use.
        """
        for problem, is_in_list in _find_unread(self._content, self._path, self._usage):
            if not is_in_list:
                raise DataFlowError(problem)
            warn(problem)


def _find_unread(value: Any, path: str, usage: ConfigUsage) -> Iterator[tuple[str, bool]]:
    """Yield a message for each unread key below `path`, and whether that key is inside a list."""
    if isinstance(value, list):
        for index, item in enumerate(value):
            for problem, _ in _find_unread(item, f"{path}.{index}", usage):
                yield problem, True
    elif isinstance(value, Mapping) and (path in usage.asked or "." not in path):
        asked = usage.asked.get(path, set())
        for key, item in value.items():
            if key in asked:
                yield from _find_unread(item, f"{path}.{key}", usage)
            else:
                problem = (
                    f"The builder never reads '{path}.{key}', so it has no effect. Remove it. "
                    f"Under {path!r} it reads: {choices(key, sorted(map(str, asked)))}"
                )
                yield problem, False


def flatten(content: Mapping[str, Any], path: str = "") -> dict[str, Any]:
    """Return a nested mapping as a flat one with dotted keys, each beginning with `path`.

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
