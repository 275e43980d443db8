"""Digest the files and versions that a node declares in `depends_on`."""

from __future__ import annotations

import glob
import hashlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import xxhash

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.hashing.fingerprint import fingerprint


def digest_dependencies(declared: object) -> dict[str, str]:
    """Return a digest of each file and of each version, by name.

    `declared` is a path, a dict of versions, or a list of these. Text is always a path, so that a
    misspelt file cannot pass for a version.
    """
    digests: dict[str, str] = {}
    for item in declared if isinstance(declared, list | tuple) else [declared]:
        if isinstance(item, Mapping):
            digests |= {f"the version {name!r}": fingerprint(v) for name, v in item.items()}
        elif isinstance(item, str | os.PathLike):
            digests |= {str(file): _digest_file(file) for file in _files_at(os.fsdecode(item))}
        else:
            raise DataFlowError(
                f"depends_on holds {item!r}, but takes paths and dicts such as {{'version': 2}}"
            )
    return digests


def _files_at(path: str) -> Iterator[Path]:
    """Yield a file, the files below a folder, or those that match a pattern, in a fixed order."""
    found = [path] if os.path.exists(path) else glob.glob(os.path.expanduser(path), recursive=True)
    if not found:
        raise DataFlowError(
            f"depends_on names {path!r}, but there is no such file on this machine; "
            "a version is written as {'version': 2}"
        )
    for match in sorted(found):
        if not os.path.isdir(match):
            yield Path(match)
        for folder, _, names in sorted(os.walk(match, followlinks=True)):
            yield from (Path(folder, name) for name in sorted(names))


def _digest_file(path: Path) -> str:
    # By content: a file can be rewritten with the same size and time stamp.
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, xxhash.xxh3_128).hexdigest()
    except OSError as error:
        raise DataFlowError(f"it depends on {path}, which cannot be read: {error}") from error
