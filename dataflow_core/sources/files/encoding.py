"""This module decodes a text file, in the encoding that it marks or that the user states."""

from __future__ import annotations

from dataflow_core.errors import DataFlowError
from dataflow_core.storage import bom_encoding

# For a file that is not Unicode, if the user names no code page.
GUESSED_ENCODING = "cp1252"


def decode_text(name: str, content: bytes, encoding: str | None) -> tuple[str, str]:
    """Return a file's text and its encoding. Raise if the file is not text.

    The encoding is that of a byte order mark, else the stated one, else UTF-16 or UTF-8 if the
    bytes fit, else `GUESSED_ENCODING`.
    """
    known = bom_encoding(content) or encoding
    start = content[:200]
    # In UTF-16, every second byte of a digit or a Latin letter is zero.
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
