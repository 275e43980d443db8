"""Write new values into a `system.yaml`, keeping its comments and layout where possible."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from dataflow_core.definition import spec
from dataflow_core.definition.overrides import apply_overrides
from dataflow_core.definition.yaml_text import dump_yaml, inline_yaml, parse_yaml, read_text
from dataflow_core.errors import DataFlowError
from dataflow_core.storage import Location


def write_overrides(path: Path, overrides: Mapping[str, Any]) -> Path | None:
    """Set keys of a config file by their dotted paths, and return the backup's path, if any.

    Each value is replaced in the file's text. Where that does not give the wanted config, as for a
    new key, the file is written afresh without its comments, and a backup is saved beside it.
    """
    wanted = apply_overrides(spec.read_content(path), overrides)
    text = read_text(path)
    for key, value in overrides.items():
        text = _replace_value(text, key.split("."), value)
    try:
        is_edit_correct = repr(parse_yaml(text, str(path))) == repr(wanted)
    except DataFlowError:
        is_edit_correct = False
    backup = None
    if not is_edit_correct:
        backup = _back_up(path)
        text = dump_yaml(wanted)
    Location(str(path.resolve())).write(text.encode())
    return backup


def _back_up(path: Path) -> Path:
    """Copy a file to the first free name such as `system.yaml.1.old`, and return that."""
    candidates = (Path(f"{path}.{number}.old") for number in itertools.count(1))
    backup = next(candidate for candidate in candidates if not candidate.exists())
    backup.write_bytes(path.read_bytes())
    return backup


def _replace_value(text: str, keys: list[str], value: Any) -> str:
    """Return YAML text with the value under `keys` replaced, or unchanged if it is not found."""
    try:
        node: Any = yaml.compose(text, yaml.BaseLoader)
    except yaml.YAMLError:
        return text
    for key in keys:
        pairs = node.value if isinstance(node, yaml.MappingNode) else []
        node = next((child for name, child in pairs if name.value == key), None)
        if node is None:
            return text
    start = node.start_mark.index
    # A block value's end mark lies past its last line break, which must stay.
    end = start + len(text[start : node.end_mark.index].rstrip())
    return text[:start] + inline_yaml(value) + text[end:]
