"""Writing new values into a `system.yaml`, with its comments and layout kept."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from dataflow_core.definition import spec
from dataflow_core.definition.overrides import overridden
from dataflow_core.definition.yaml_text import dump_yaml, inline_yaml, parse_yaml, read_text
from dataflow_core.errors import DataFlowError
from dataflow_core.storage import Location


def write_overrides(path: Path, overrides: Mapping[str, Any]) -> Path | None:
    """If the layout cannot be kept, the old file is saved beside the new. Returns where."""
    wanted, text, backup = overridden(spec.read_content(path), overrides), read_text(path), None
    for key, value in overrides.items():
        text = _with_value(text, key.split("."), value)
    try:
        is_right = repr(parse_yaml(text, str(path))) == repr(wanted)
    except DataFlowError:
        is_right = False
    if not is_right:
        backup = next(p for n in range(1, 10**6) if not (p := Path(f"{path}.{n}.old")).exists())
        backup.write_bytes(path.read_bytes())
        text = dump_yaml(wanted)
    Location(str(path.resolve())).write(text.encode())
    return backup


def _with_value(text: str, keys: list[str], value: Any) -> str:
    try:
        node: Any = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError:
        return text
    for key in keys:
        pairs = node.value if isinstance(node, yaml.MappingNode) else []
        if (node := next((inner for name, inner in pairs if name.value == key), None)) is None:
            return text
    start = node.start_mark.index
    end = start + len(text[start : node.end_mark.index].rstrip())
    return text[:start] + inline_yaml(value) + text[end:]
