"""Reading YAML as editors save it, without YAML 1.1's surprises."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from dataflow_core.errors import DataFlowError
from dataflow_core.storage import bom_encoding

MOST_BYTES = 1_000_000
MOST_LEVELS = 40
MOST_VALUES = 200_000

_TAG = "tag:yaml.org,2002:"
# So 1e-6 is a number, while 007, 12:30, NO (Norway) and a date stay the text that was written.
_PLAIN_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"[Tt]rue|TRUE|[Ff]alse|FALSE|[Yy]es|[Nn]o|on|off",
    "int": r"[-+]?(?:0|[1-9][0-9_]*)",
    "float": r"[-+]?(?:(?:[0-9][0-9_]*\.[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
    r"|[0-9]+[eE][-+]?[0-9]+|\.inf)|\.nan",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {  # noqa: RUF012
        None: [(_TAG + tag, re.compile(f"(?:{form})$")) for tag, form in _PLAIN_SCALARS.items()]
    }
    _level = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        self._level += 1
        if self._level > MOST_LEVELS:
            raise yaml.YAMLError(f"it nests more than {MOST_LEVELS} levels deep")
        node = super().compose_node(parent, index)
        self._level -= 1
        return node


class _Dumper(yaml.SafeDumper):
    """It quotes what the loader above, or YAML 1.1, would not read as text."""


for _tag, _form in _PLAIN_SCALARS.items():
    _Dumper.add_implicit_resolver(_TAG + _tag, re.compile(f"(?:{_form})$"), None)


def dump_yaml(content: Mapping[str, Any]) -> str:
    return _dumped(dict(content), default_flow_style=None, width=100)


def inline_yaml(value: Any) -> str:
    """
    >>> inline_yaml("007"), inline_yaml({"lags": [1, 24]})
    ("'007'", '{lags: [1, 24]}')
    """
    return _dumped([value], default_flow_style=True, width=10**6).strip()[1:-1]


def _dumped(content: Any, **style: Any) -> str:
    return str(yaml.dump(content, None, _Dumper, allow_unicode=True, sort_keys=False, **style))


def read_yaml(path: Path) -> Any:
    return parse_yaml(read_text(path), str(path))


def read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise DataFlowError(f"Cannot read {path}: {error.strerror}.") from error
    if len(content) > MOST_BYTES:
        raise DataFlowError(f"{path} is over {MOST_BYTES:,} bytes. Keep data in a file of its own.")
    try:
        return content.decode(bom_encoding(content) or "utf-8").removeprefix("\ufeff")
    except UnicodeError as error:
        line = content[: getattr(error, "start", 0)].count(b"\n") + 1
        raise DataFlowError(f"In {path}, line {line}: this is not UTF-8. Save it so.") from None


def parse_yaml(text: str, name: str) -> Any:
    """
    >>> parse_yaml("{tolerance: 1e-6, entities: [NO, 007], from: 2024-01-01}", "example")
    {'tolerance': 1e-06, 'entities': ['NO', '007'], 'from': '2024-01-01'}
    """
    try:
        loader = _Loader(text)
        root = loader.get_single_node()
        if root is None:
            return None
        _vet(root, 1, [0])
        return loader.construct_document(root)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " YAML is indented with spaces, not tabs." if r"'\t'" in str(error.problem) else ""
        if (at := text.find("\xa0")) >= 0:
            number = text.count("\n", 0, at) + 1
            hint += f" Line {number} has a no-break space, which YAML does not take for a space."
        said = ", ".join(filter(None, [error.context, error.problem]))
        raise DataFlowError(f"In {name}{line}: {said}.{hint}") from None
    except (yaml.YAMLError, ValueError) as error:
        raise DataFlowError(f"In {name}: {str(error).splitlines()[0]}.") from None


def _vet(node: yaml.Node, level: int, counted: list[int]) -> None:
    """Walks through aliases, so that it meets what they would expand to."""
    counted[0] += 1
    if counted[0] > MOST_VALUES or level > MOST_LEVELS:
        raise yaml.YAMLError(
            f"it expands to more than {MOST_VALUES:,} values or {MOST_LEVELS} levels"
        )
    if node.tag.removeprefix(_TAG) not in (*_PLAIN_SCALARS, "str", "seq", "map"):
        raise _fault(f"the tag {node.tag.replace(_TAG, '!!')} is not allowed", node)
    if isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _vet(item, level + 1, counted)
    elif isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _fault("a key must be plain text", key)
            if key.tag == _TAG + "bool":
                key.tag = _TAG + "str"
            if key.value in seen and key.value != "<<":
                raise _fault(f"the key {key.value!r} appears twice", key)
            seen.add(key.value)
            _vet(value, level + 1, counted)


def _fault(problem: str, node: yaml.Node) -> yaml.YAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
