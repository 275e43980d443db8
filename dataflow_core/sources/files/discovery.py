"""These functions find and read the files that a path, a folder or a pattern stands for."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from dataflow_core.errors import DataFlowError, ServiceError, SourceAbsentError
from dataflow_core.storage import Location

if TYPE_CHECKING:
    from pyarrow.fs import FileInfo

_WILDCARD = re.compile(r"[*?[]")
# Names like .draft, _SUCCESS and Excel's ~$book.xlsx are writers' own notes.
_HIDDEN = re.compile(r"/(?:[._]|~\$)")


def find_files(location: Location) -> tuple[Location, list[FileInfo]]:
    """Return the file or folder that was searched, and the files found, sorted by path.

    A name that exists is never taken for a pattern. It raises if there is no file.
    """
    from pyarrow import fs

    root, pattern = location, list[str]()
    try:
        while (info := root.info()).type == fs.FileType.NotFound and _WILDCARD.search(root.path):
            parent, _, name = root.uri.rstrip("/").rpartition("/")
            root, pattern = Location(parent), [name, *pattern]
        is_folder = info.type == fs.FileType.Directory
        if is_folder:
            recursive = len(pattern) != 1 or pattern == ["**"]
            inside = root.filesystem.get_file_info(fs.FileSelector(root.path, recursive=recursive))
            files = [file for file in inside if _is_wanted(file, info.path, pattern or ["**"])]
        else:
            files = [info] if info.is_file and not pattern else []
    except OSError as error:
        raise ServiceError(f"Cannot read {location}: {error.strerror or error}.") from error
    if files:
        return root, sorted(files, key=lambda file: file.path)
    if pattern:
        raise SourceAbsentError(f"There is no file like {location}.")
    if is_folder:
        raise SourceAbsentError(f"There is no file in {location}.")
    raise SourceAbsentError(f"There is no file {location}.")


def _is_wanted(file: FileInfo, folder: str, pattern: Sequence[str]) -> bool:
    relative = file.path[len(folder.rstrip("/")) :]
    if not file.is_file or _HIDDEN.search(relative):
        return False
    return _matches(relative.split("/")[1:], pattern)


def _matches(names: Sequence[str], pattern: Sequence[str]) -> bool:
    """Return whether a path's parts fit a pattern's, where "**" stands for any number of them."""
    if not pattern:
        return not names
    if pattern[0] == "**":
        return any(_matches(names[skipped:], pattern[1:]) for skipped in range(len(names) + 1))
    first_fits = bool(names) and fnmatch.fnmatchcase(names[0], pattern[0])
    return first_fits and _matches(names[1:], pattern[1:])


def locate_file(root: Location, file: FileInfo) -> Location:
    """Return the location of a file that `find_files` found under `root`."""
    return Location(f"s3://{file.path}" if root.is_s3 else file.path)


def read_files(root: Location, files: Sequence[FileInfo]) -> dict[str, bytes]:
    """Return the content of each file that `find_files` found, by its URI."""
    locations = [locate_file(root, file) for file in files]
    return {location.uri: _read_file(location) for location in locations}


def _read_file(location: Location) -> bytes:
    try:
        return location.read()
    except FileNotFoundError:
        raise SourceAbsentError(f"There is no file {location}.") from None
    except OSError as error:
        raise DataFlowError(f"Cannot read {location}: {error.strerror or error}.") from error
