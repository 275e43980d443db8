"""The cache on disk: a folder of entries with a limit on its size, and blocks as such entries.

An entry is a file that holds a checksum and then the content, so it is read whole or not at all.
Its name is the format's version and its key. So entries of another format are never read, and are
in time deleted as the least recently used.
"""

from __future__ import annotations

import os
import re
import uuid
from contextlib import suppress
from pathlib import Path

import xxhash

from dataflow_core.errors import DataFlowError

FORMAT = 1
# An entry of any format, or an unfinished draft of one. No other file is ever deleted.
_ENTRY_NAME = re.compile(r"\d+-[0-9a-f]{32}(?:\.[0-9a-f]{32})?")
_CHECKSUM_BYTES = 16
# What this process has written to each folder. It outlives any one `CacheStore`.
_bytes_since_trim: dict[Path, int] = {}


class CacheStore:
    """A folder of bytes by key, which processes can share. A key is 32 hexadecimal digits.

    `DATAFLOW_CACHE_GB` limits its size, by default to 5 GB.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if "://" in os.fspath(folder):
            raise DataFlowError("The cache must be a folder on a disk.")
        self.folder = Path(folder).expanduser().absolute()
        size = os.environ.get("DATAFLOW_CACHE_GB") or "5"
        if not re.fullmatch(r"\d*\.?\d+(?:e-?\d+)?", size):
            raise DataFlowError(f"DATAFLOW_CACHE_GB is {size!r}, but must be a number such as 5.")
        self._max_bytes = float(size) * 1e9
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataFlowError(
                f"Cannot make the cache {self.folder}: {error.strerror}."
            ) from error

    def get(self, key: str) -> memoryview | None:
        """Return an entry's content and mark it as used, or None if it is absent or damaged."""
        path = self.folder / f"{FORMAT}-{key}"
        try:
            stored = memoryview(path.read_bytes())
        except OSError:
            return None
        with suppress(OSError):
            os.utime(path)
        content = stored[_CHECKSUM_BYTES:]
        return content if _checksum(key, content) == stored[:_CHECKSUM_BYTES] else None

    def put(self, key: str, content: bytes) -> None:
        """Write an entry atomically, and trim the cache after each tenth of its limit.

        A failure to write is ignored: a full disk costs the entry, and not the run.
        """
        draft = self.folder / f"{FORMAT}-{key}.{uuid.uuid4().hex}"
        with suppress(OSError):
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                with draft.open("wb") as file:
                    file.writelines([_checksum(key, content), content])
                draft.replace(draft.with_suffix(""))
            finally:
                draft.unlink(missing_ok=True)
        _bytes_since_trim[self.folder] = _bytes_since_trim.get(self.folder, 0) + len(content)
        if _bytes_since_trim[self.folder] > self._max_bytes / 10:
            self.trim()

    def trim(self) -> None:
        """Delete the least recently used entries until the cache is within its limit."""
        _bytes_since_trim[self.folder] = 0
        if not self.folder.is_dir():
            return
        entries = []
        for entry in os.scandir(self.folder):
            with suppress(OSError):
                if _ENTRY_NAME.fullmatch(entry.name):
                    entries.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
        excess = sum(size for _, size, _ in entries) - self._max_bytes
        for _, size, path in sorted(entries):
            if excess <= 0:
                break
            with suppress(OSError):
                os.unlink(path)
            excess -= size


def _checksum(key: str, content: bytes | memoryview) -> bytes:
    """Return the content's checksum, seeded by the key so that a misnamed entry fails it."""
    return xxhash.xxh3_128_digest(content, int(key[:15], 16))
