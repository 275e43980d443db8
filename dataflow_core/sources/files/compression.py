"""From a file's bytes to its content, by what they hold and not by the file's name."""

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
from dataflow_core.storage import bom_encoding

GUESSED_ENCODING = "cp1252"
_MOST_LAYERS = 3


def _zstd(content: bytes) -> bytes:
    import pyarrow as pa

    return bytes(pa.CompressedInputStream(pa.BufferReader(content), "zstd").read())


_CODECS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
    b"\x28\xb5\x2f\xfd": _zstd,
}


def unpacked(name: str, content: bytes, layers: int = _MOST_LAYERS) -> Iterator[tuple[str, bytes]]:
    """Each file inside. A workbook, which is a zip too, stays whole."""
    try:
        inner = _inside(name, content) if layers else None
    except (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError) as error:
        raise DataFlowError(f"Cannot unpack {name}: {error}. Is the file whole?") from error
    except zipfile.BadZipFile as error:
        raise DataFlowError(f"Cannot unpack {name}: it is damaged or cut short.") from error
    if inner is None:
        yield name, content
    for file in inner or ():
        yield from unpacked(*file, layers - 1)


def _inside(name: str, content: bytes) -> list[tuple[str, bytes]] | None:
    for mark, decompress in _CODECS.items():
        if content.startswith(mark):
            return [(name, decompress(content))]
    if not content.startswith(b"PK\x03\x04"):
        return None
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = sorted(archive.namelist())
        if "[Content_Types].xml" in members or "mimetype" in members:
            return None
        wanted = (member for member in members if not re.search(r"(^|/)[._]|/$", member))
        return [(f"{name}/{member}", archive.read(member)) for member in wanted]


def decoded(name: str, content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and its encoding: the marked one, else the stated one, else a guess."""
    known = bom_encoding(content) or encoding
    start = content[:200]
    if known is None and start.count(0) > len(start) // 3:
        known = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        text, used = content.decode(known or "utf-8"), known or "utf-8"
    except UnicodeDecodeError as error:
        if known:
            line = content[: error.start].decode(known, "replace").count("\n") + 1
            raise DataFlowError(
                f"In {name}, line {line}: this is not {known}. Check encoding=."
            ) from None
        text, used = content.decode(GUESSED_ENCODING, "replace"), GUESSED_ENCODING
    # DOS ends a file with Ctrl-Z.
    text = text.replace("\ufeff", "").removesuffix("\x1a")
    if "\0" in text:
        raise DataFlowError(
            f"Cannot read {name}: it is not text, Parquet, Feather or an .xlsx workbook. "
            "Save it as one of those."
        )
    return text, used
