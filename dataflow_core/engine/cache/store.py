"""The cache's folder: entries that are whole or absent, within a bound on their size.

An entry is a file named by its key: a checksum, and then the content. Keys begin with the
format's version, so another release's entries are never read, and go as the least recently used.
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
_OURS = re.compile(r"\d+-[0-9a-f]{32}(?:\.[0-9a-f]{32})?")
_CHECKSUM_BYTES = 16
_written: dict[Path, int] = {}


class CacheStore:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if "://" in os.fspath(folder):
            raise DataFlowError("The cache must be a folder on a disk.")
        self.folder = Path(folder).expanduser().absolute()
        size = os.environ.get("DATAFLOW_CACHE_GB") or "5"
        if not re.fullmatch(r"\d*\.?\d+(?:e-?\d+)?", size):
            raise DataFlowError(f"DATAFLOW_CACHE_GB is {size!r}, but must be a number such as 5.")
        self._most_bytes = float(size) * 1e9
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise DataFlowError(
                f"Cannot make the cache {self.folder}: {error.strerror}."
            ) from error

    def get(self, key: str) -> memoryview | None:
        """None if the entry is absent or damaged."""
        path = self.folder / f"{FORMAT}-{key}"
        try:
            whole = memoryview(path.read_bytes())
        except OSError:
            return None
        with suppress(OSError):
            os.utime(path)
        content = whole[_CHECKSUM_BYTES:]
        return content if _checksum(key, content) == whole[:_CHECKSUM_BYTES] else None

    def put(self, key: str, content: bytes) -> None:
        """A full disk costs the entry, and not the run."""
        draft = self.folder / f"{FORMAT}-{key}.{uuid.uuid4().hex}"
        with suppress(OSError):
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                with draft.open("wb") as file:
                    file.writelines([_checksum(key, content), content])
                draft.replace(draft.with_suffix(""))
            finally:
                draft.unlink(missing_ok=True)
        _written[self.folder] = _written.get(self.folder, 0) + len(content)
        if _written[self.folder] > self._most_bytes / 10:
            self.trim()

    def trim(self) -> None:
        _written[self.folder], entries = 0, []
        for entry in os.scandir(self.folder) if self.folder.is_dir() else ():
            with suppress(OSError):
                if _OURS.fullmatch(entry.name):
                    entries.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
        excess = sum(size for _, size, _ in entries) - self._most_bytes
        for _, size, path in sorted(entries):
            if excess <= 0:
                break
            with suppress(OSError):
                os.unlink(path)
            excess -= size


def _checksum(key: str, content: bytes | memoryview) -> bytes:
    return xxhash.xxh3_128_digest(content, int(key[:15], 16))


def dump_blocks(blocks: Sequence[Block]) -> bytes:
    """A line of JSON with the columns and the texts, and then the numbers."""
    arrays = [array for block in blocks for array in block.fields.values()]
    header = {
        "blocks": [[block.entities, list(block.kinds.items())] for block in blocks],
        "texts": [array.ravel().tolist() for array in arrays if array.dtype == object],
    }
    text = json.dumps(header).encode()
    # Padded, so that the numbers are aligned when they are read in place.
    line = text.ljust(len(text) + -(len(text) + 1) % 8) + b"\n"
    numbers = [array.tobytes() for array in arrays if array.dtype != object]
    return b"".join([len(line).to_bytes(8), line, *(n + bytes(-len(n) % 8) for n in numbers)])


def load_blocks(content: memoryview, grid: Grid, span: Span) -> tuple[Block, ...]:
    at = 8 + int.from_bytes(content[:8])
    header = json.loads(bytes(content[8:at]))
    texts, blocks = iter(header["texts"]), []
    for entities, kinds in header["blocks"]:
        fields, shape = {}, (width(entities), len(span))
        for name, kind in kinds:
            if kind == "text":
                array = np.array(next(texts), object)
            else:
                array = np.frombuffer(content, values.DTYPES[kind], shape[0] * shape[1], at)
                at += array.nbytes + -array.nbytes % 8
            fields[name] = array.reshape(shape)
        blocks.append(Block(grid, span, entities and tuple(entities), fields))
    return tuple(blocks)
