"""Read and write the YAML of a config.

It takes files as editors save them, in UTF-8 or with a byte-order mark, and avoids YAML 1.1's
surprises, such as `NO` becoming false. Errors name the line, and size and depth are limited.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml
from typing_extensions import override

from dataflow_core.errors import DataFlowError
from dataflow_core.storage import bom_encoding

_MAX_BYTES = 1_000_000
_MAX_LEVELS = 40
_MAX_VALUES = 200_000

_TAG_PREFIX = "tag:yaml.org,2002:"
# The unquoted values that are not text, as a pattern for each YAML type. So 1e-6 is a number,
# while 007, 12:30, NO (Norway) and a date stay the text that was written.
_PLAIN_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"[Tt]rue|TRUE|[Ff]alse|FALSE|[Yy]es|[Nn]o|on|off",
    "int": r"[-+]?(?:0|[1-9][0-9_]*)",
    "float": r"[-+]?(?:(?:[0-9][0-9_]*\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
    r"|[0-9]+[eE][-+]?[0-9]+|\.inf)|\.nan",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    """A safe loader that types unquoted values by `_PLAIN_SCALARS`, and limits nesting."""

    yaml_implicit_resolvers = {  # noqa: RUF012
        None: [
            (_TAG_PREFIX + tag, re.compile(f"(?:{pattern})$"))
            for tag, pattern in _PLAIN_SCALARS.items()
        ]
    }
    _level = 0

    @override
    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        self._level += 1
        if self._level > _MAX_LEVELS:
            raise yaml.YAMLError(f"it nests more than {_MAX_LEVELS} levels deep")
        node = super().compose_node(parent, index)
        self._level -= 1
        return node


class _Dumper(yaml.SafeDumper):
    """A dumper that quotes any text which `_Loader`, or YAML 1.1, would read as another type."""


for _tag, _pattern in _PLAIN_SCALARS.items():
    _Dumper.add_implicit_resolver(_TAG_PREFIX + _tag, re.compile(f"(?:{_pattern})$"), None)


def dump_yaml(content: Mapping[str, Any]) -> str:
    """Return a config as a YAML document, with its keys in their given order."""
    return _dump(dict(content), default_flow_style=None, width=100)


def inline_yaml(value: Any) -> str:
    """Return a value as YAML on one line, to follow a key.

    >>> inline_yaml("007"), inline_yaml({"lags": [1, 24]})
    ("'007'", '{lags: [1, 24]}')
    """
    # Dumped inside a list, since a lone scalar would be followed by the end marker `...`.
    return _dump([value], default_flow_style=True, width=10**6).strip()[1:-1]


def _dump(content: Any, **style: Any) -> str:
    return str(yaml.dump(content, None, _Dumper, allow_unicode=True, sort_keys=False, **style))


def read_yaml(path: Path) -> Any:
    """Read and parse a YAML file. Any fault is raised as a `DataFlowError` that names the file."""
    return parse_yaml(read_text(path), str(path))


def read_text(path: Path) -> str:
    """Read a small text file as UTF-8, or in the encoding that its byte-order mark names."""
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise DataFlowError(f"Cannot read {path}: {error.strerror}.") from error
    if len(content) > _MAX_BYTES:
        raise DataFlowError(f"{path} is over {_MAX_BYTES:,} bytes. Keep data in a file of its own.")
    try:
        return content.decode(bom_encoding(content) or "utf-8").removeprefix("\ufeff")
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
        raise DataFlowError(f"In {path}, line {line}: this is not UTF-8. Save it so.") from None


def parse_yaml(text: str, origin: str) -> Any:
    """Parse YAML text into plain Python values. `origin` names the text in errors.

    >>> parse_yaml("{tolerance: 1e-6, entities: [NO, 007], from: 2024-01-01}", "example")
    {'tolerance': 1e-06, 'entities': ['NO', '007'], 'from': '2024-01-01'}
    """
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _check_node(root, 1, itertools.count(1))
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " YAML is indented with spaces, not tabs." if r"'\t'" in str(error.problem) else ""
        if (position := text.find("\xa0")) >= 0:
            number = text.count("\n", 0, position) + 1
            hint += f" Line {number} has a no-break space, which YAML does not take for a space."
        problem = ", ".join(filter(None, [error.context, error.problem]))
        raise DataFlowError(f"In {origin}{line}: {problem}.{hint}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise DataFlowError(f"In {origin}: {str(error).splitlines()[0]}.") from None


def _check_node(node: yaml.Node, level: int, value_counter: Iterator[int]) -> None:
    """Raise if a parsed tree is too large, or has a custom tag or a repeated or compound key.

    It follows aliases, so the limits apply to what they would expand to. It also retags keys such
    as `on` and `no`, so that they stay text.
    """
    if next(value_counter) > _MAX_VALUES or level > _MAX_LEVELS:
        raise yaml.YAMLError(
            f"it expands to more than {_MAX_VALUES:,} values or {_MAX_LEVELS} levels"
        )
    if node.tag.removeprefix(_TAG_PREFIX) not in (*_PLAIN_SCALARS, "str", "seq", "map"):
        raise _error_at(f"the tag {node.tag.replace(_TAG_PREFIX, '!!')} is not allowed", node)
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check_node(item, level + 1, value_counter)
    elif isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _error_at("a key must be plain text", key)
            if key.tag == _TAG_PREFIX + "bool":
                key.tag = _TAG_PREFIX + "str"
            if key.value in seen and key.value != "<<":
                raise _error_at(f"the key {key.value!r} appears twice", key)
            seen.add(key.value)
            _check_node(value, level + 1, value_counter)


def _error_at(problem: str, node: yaml.Node) -> yaml.YAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
