"""Read and write files on a local disk or on S3, through one interface."""

from __future__ import annotations

import codecs
import functools
import os
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

from dataflow_core.errors import DataFlowError

if TYPE_CHECKING:
    from pyarrow import fs


# The longer first, since UTF-32's little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def bom_encoding(content: bytes) -> str | None:
    """Return the encoding that a file's byte-order mark names, or None if it has no mark."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    return None


@dataclass(frozen=True)
class Location:
    """The address of a file or folder: a path, a `file://` URI or an `s3://bucket/key`.

    `location / "name"` is a location inside it. S3 is set up by the usual `AWS_*` variables.
    """

    uri: str

    def __post_init__(self) -> None:
        scheme, separator, rest = self.uri.partition("://")
        if separator and scheme not in ("s3", "file"):
            raise DataFlowError(
                f"Cannot open a {scheme}:// address. Give a path or s3://bucket/key."
            )
        if self.is_s3 and "@" in rest.partition("/")[0]:
            raise DataFlowError(
                "An s3:// address holds credentials. Set AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY instead."
            )

    def __truediv__(self, name: str) -> Location:
        return Location(f"{self.uri.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return self.uri

    @property
    def is_s3(self) -> bool:
        """Whether the location is on S3, and not on a local disk."""
        return self.uri.startswith("s3://")

    @property
    def path(self) -> str:
        """The location as `filesystem` names it: a local path, or `bucket/key`."""
        if self.uri.startswith("file://"):
            return unquote(urlsplit(self.uri).path)
        return self.uri.removeprefix("s3://").rstrip("/")

    @property
    def filesystem(self) -> fs.FileSystem:
        """The pyarrow file system that holds the location."""
        from pyarrow import fs

        if not self.is_s3:
            return fs.LocalFileSystem()
        variables = [(name, value) for name, value in os.environ.items() if name.startswith("AWS_")]
        return _s3_filesystem(os.getpid(), *sorted(variables))

    def info(self) -> Any:
        """Return pyarrow's `FileInfo`, whose type is `NotFound` if nothing is there."""
        return self.filesystem.get_file_info(self.path)

    def read(self) -> bytes:
        """Return the file's bytes as they are stored, without decompressing them."""
        if not self.is_s3:
            return Path(self.path).read_bytes()
        with self.filesystem.open_input_file(self.path) as stream:
            return bytes(stream.read())

    def write(self, content: bytes) -> None:
        """Replace the file atomically: a reader or a crash finds the old one or the new, whole."""
        if self.is_s3:
            # An object appears only when its upload is finished.
            with self.filesystem.open_output_stream(self.path, compression=None) as stream:
                stream.write(content)
            return
        path = Path(self.path)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f".{uuid.uuid4().hex}.draft")
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def delete(self) -> None:
        """Delete the file, if there is one."""
        try:
            self.filesystem.delete_file(self.path)
        except FileNotFoundError:
            return


@functools.lru_cache(maxsize=4)
def _s3_filesystem(process_id: int, *variables: tuple[str, str]) -> fs.FileSystem:
    """Return an S3 client, kept with its connections until a fork or a change of settings.

    `process_id` serves only as part of the cache's key.
    """
    from pyarrow import fs

    environ = dict(variables)
    return fs.S3FileSystem(
        endpoint_override=environ.get("AWS_ENDPOINT_URL_S3") or environ.get("AWS_ENDPOINT_URL"),
        region=environ.get("AWS_REGION") or environ.get("AWS_DEFAULT_REGION"),
    )
