"""This module unpacks compressed files and zip archives, known by their first bytes."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator

from dataflow_core.errors import DataFlowError

ZIP_MAGIC = b"PK\x03\x04"
_MOST_LAYERS = 3
_HIDDEN_OR_FOLDER = re.compile(r"(^|/)[._]|/$")


def _decompress_zstd(content: bytes) -> bytes:
    import pyarrow as pa

    return bytes(pa.CompressedInputStream(pa.BufferReader(content), "zstd").read())


# By the bytes that a file begins with.
_DECOMPRESSORS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
    b"\x28\xb5\x2f\xfd": _decompress_zstd,
}


def unpack(name: str, content: bytes, layers: int = _MOST_LAYERS) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each file inside, or of the file itself if it is not packed.

    A workbook, which is a zip too, stays whole.
    """
    try:
        inner_files = _unpack_layer(name, content) if layers else None
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError) as error:
        raise DataFlowError(f"Cannot unpack {name}: {error}. Is the file whole?") from error
    except zipfile.BadZipFile as error:
        raise DataFlowError(f"Cannot unpack {name}: it is damaged or cut short.") from error
    if inner_files is None:
        yield name, content
        return
    for inner_name, inner_content in inner_files:
        yield from unpack(inner_name, inner_content, layers - 1)


def _unpack_layer(name: str, content: bytes) -> list[tuple[str, bytes]] | None:
    """Return the files directly inside, or None if the content is not packed."""
    for magic, decompress in _DECOMPRESSORS.items():
        if content.startswith(magic):
            return [(name, decompress(content))]
    if not content.startswith(ZIP_MAGIC):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = sorted(archive.namelist())
        is_office_document = "[Content_Types].xml" in members or "mimetype" in members
        if is_office_document:
            return None
        wanted = (member for member in members if not _HIDDEN_OR_FOLDER.search(member))
        return [(f"{name}/{member}", archive.read(member)) for member in wanted]
