"""The files that a path, a folder or a pattern stands for."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Sequence
from typing import Any

from dataflow_core.errors import DataFlowError, ServiceError, SourceAbsentError
from dataflow_core.storage import Location

_WILD = re.compile(r"[*?[]")
# Names like .draft, _SUCCESS and Excel's ~$book.xlsx are writers' own notes.
_HIDDEN = re.compile(r"/(?:[._]|~\$)")


def files_at(location: Location) -> tuple[Location, list[Any]]:
    """The file or folder that was searched, and what the filesystem says of each file, in order."""
    from pyarrow import fs

    root, pattern = location, list[str]()
    try:
        while (info := root.info()).type == fs.FileType.NotFound and _WILD.search(root.path):
            above, _, name = root.uri.rstrip("/").rpartition("/")
            root, pattern = Location(above), [name, *pattern]
        if info.type != fs.FileType.Directory:
            found = [info] if info.is_file and not pattern else []
        else:
            deep = len(pattern) != 1 or pattern == ["**"]
            inside = root.filesystem.get_file_info(fs.FileSelector(root.path, recursive=deep))
            found = [
                file
                for file in inside
                for below in [file.path[len(info.path.rstrip("/")) :]]
                if file.is_file and not _HIDDEN.search(below)
                if _matches(below.split("/")[1:], pattern or ["**"])
            ]
    except OSError as error:
        raise ServiceError(f"Cannot read {location}: {error.strerror or error}.") from error
    if not found:
        how = "like " if pattern else "in " * (info.type == fs.FileType.Directory)
        raise SourceAbsentError(f"There is no file {how}{location}.")
    return root, sorted(found, key=lambda file: file.path)


def _matches(names: Sequence[str], pattern: Sequence[str]) -> bool:
    if not pattern:
        return not names
    if pattern[0] == "**":
        return any(_matches(names[at:], pattern[1:]) for at in range(len(names) + 1))
    is_first = bool(names) and fnmatch.fnmatchcase(names[0], pattern[0])
    return is_first and _matches(names[1:], pattern[1:])


def contents_of(found: Sequence[Any], root: Location) -> dict[str, bytes]:
    files = [Location("s3://" * root.is_s3 + info.path) for info in found]
    return {file.uri: _content(file) for file in files}


def _content(location: Location) -> bytes:
    try:
        return location.read()
    except FileNotFoundError:
        raise SourceAbsentError(f"There is no file {location}.") from None
    except OSError as error:
        raise DataFlowError(f"Cannot read {location}: {error.strerror or error}.") from error
