"""The cache on disk: a folder of entries with a limit on its size, and blocks as such entries.

An entry is a file that holds a checksum and then the content, so it is read whole or not at all.
Its name is the format's version and its key. So entries of another format are never read, and are
in time deleted as the least recently used.
"""

from __future__ import annotations

import json
import os
import re
import uuid
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import xxhash

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, width
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span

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


def dump_blocks(blocks: Sequence[Block]) -> bytes:
    """Return blocks as an entry's content. Their grid and span are not stored.

    It is the header's length in 8 bytes; the header, a line of JSON with the columns and the
    values of text fields; and then the raw bytes of each other field.
    """
    arrays = [array for block in blocks for array in block.fields.values()]
    header = {
        "blocks": [[block.entities, list(block.kinds.items())] for block in blocks],
        "texts": [array.ravel().tolist() for array in arrays if array.dtype == object],
    }
    text = json.dumps(header).encode()
    line = text + b" " * _padding(len(text) + 1) + b"\n"
    numbers = [
        array.tobytes() + bytes(_padding(array.nbytes)) for array in arrays if array.dtype != object
    ]
    return b"".join([len(line).to_bytes(8), line, *numbers])


def load_blocks(content: memoryview, grid: Grid, span: Span) -> tuple[Block, ...]:
    """Return the blocks that `dump_blocks` wrote. Their numbers are views of `content`."""
    offset = 8 + int.from_bytes(content[:8])
    header = json.loads(bytes(content[8:offset]))
    texts, blocks = iter(header["texts"]), []
    for entities, kinds in header["blocks"]:
        fields, shape = {}, (width(entities), len(span))
        for name, kind in kinds:
            if kind == "text":
                array = np.array(next(texts), object)
            else:
                array = np.frombuffer(content, values.DTYPES[kind], shape[0] * shape[1], offset)
                offset += array.nbytes + _padding(array.nbytes)
            fields[name] = array.reshape(shape)
        blocks.append(Block(grid, span, entities and tuple(entities), fields))
    return tuple(blocks)


def _padding(size: int) -> int:
    """Return the bytes to add to reach a multiple of 8, so that numbers read in place align."""
    return -size % 8
