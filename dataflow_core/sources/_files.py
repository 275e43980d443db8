"""Reading a whole file into a frame."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

import pandas as pd

from dataflow_core.errors import DataFlowError, ServiceError, SourceAbsentError
from dataflow_core.sources._origin import Origin
from dataflow_core.storage import Location

if TYPE_CHECKING:
    import pyarrow as pa

PARQUET_SUFFIXES = (".parquet", ".pq", ".parq")
_COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".zst": "zstd"}


def files_at(location: Location) -> list[Any]:
    """What the filesystem says of the file, or of each file in the folder, in order."""
    from pyarrow import fs

    try:
        info = location.info()
        if info.type != fs.FileType.Directory:
            found = [info] if info.is_file else []
        else:
            inside = location.filesystem.get_file_info(
                fs.FileSelector(location.path, recursive=True)
            )
            # Names like .draft and _SUCCESS are writers' own notes.
            found = [
                i
                for i in inside
                if i.is_file and not re.search("/[._]", i.path[len(info.path.rstrip("/")) :])
            ]
    except OSError as error:
        raise ServiceError(f"Cannot read {location}: {error.strerror or error}.") from error
    if not found:
        raise SourceAbsentError(
            f"There is no file {'in ' * (info.type == fs.FileType.Directory)}{location}."
        )
    return sorted(found, key=lambda info: info.path)


def locations_of(found: Sequence[Any], root: Location) -> list[Location]:
    return [Location("s3://" * root.is_s3 + info.path) for info in found]


def parse_files(
    root: Location, files: Mapping[Location, bytes], as_text: Sequence[str]
) -> tuple[pd.DataFrame, Origin]:
    parsed = [parse_file(file, content, as_text) for file, content in files.items()]
    if "(file)" in as_text:
        for file, (frame, _) in zip(files, parsed, strict=True):
            frame["(file)"] = PurePosixPath(file.path).stem
    if len(parsed) == 1:
        return parsed[0]
    return pd.concat([frame for frame, _ in parsed]), Origin(root.uri, first=None)


def read_bytes(location: Location) -> bytes:
    try:
        return location.read()
    except FileNotFoundError:
        raise SourceAbsentError(f"There is no file {location}.") from None
    except OSError as error:
        raise DataFlowError(f"Cannot read {location}: {error.strerror or error}.") from error


def parse_file(
    location: Location, content: bytes, as_text: Sequence[str]
) -> tuple[pd.DataFrame, Origin]:
    """The file's table. In a CSV, the columns `as_text` are kept exactly as written."""
    import pyarrow as pa
    from pyarrow import feather, parquet

    try:
        if content.startswith(b"PAR1"):
            return arrow_frame(parquet.read_table(pa.BufferReader(content))), Origin(location.uri)
        if content.startswith((b"ARROW1", b"FEA1")):
            return arrow_frame(feather.read_table(pa.BufferReader(content))), Origin(location.uri)
        if compression := _COMPRESSIONS.get(PurePosixPath(location.path).suffix.lower()):
            content = pa.CompressedInputStream(pa.BufferReader(content), compression).read()
        return arrow_frame(_read_csv(content, as_text)), Origin(location.uri, "line", 2)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise DataFlowError(
            f"Cannot read {location} as Parquet, Feather or a UTF-8 CSV with commas and one "
            f"header line: {error}"
        ) from error


def _read_csv(content: bytes, as_text: Sequence[str]) -> pa.Table:
    import pyarrow as pa
    import pyarrow.compute as pc
    from pyarrow import csv

    def read(texts: Sequence[str]) -> pa.Table:
        options = csv.ConvertOptions(column_types=dict.fromkeys(texts, pa.string()))
        lines = csv.ParseOptions(newlines_in_values=True)
        return csv.read_csv(pa.BufferReader(content), parse_options=lines, convert_options=options)

    content.decode()
    table = read(as_text)
    if times := [field.name for field in table.schema if pa.types.is_temporal(field.type)]:
        table = read([*as_text, *times])
    columns = [
        pc.if_else(pc.equal(column, ""), None, column) if column.type == pa.string() else column
        for column in table.columns
    ]
    return pa.table(columns, names=table.column_names)


def arrow_frame(table: pa.Table) -> pd.DataFrame:
    """To pandas, with types that do not depend on whether a column has gaps."""
    import pyarrow as pa

    def nullable(arrow_type: pa.DataType) -> Any:
        if pa.types.is_integer(arrow_type):
            return pd.UInt64Dtype() if arrow_type == pa.uint64() else pd.Int64Dtype()
        return pd.BooleanDtype() if pa.types.is_boolean(arrow_type) else None

    for at, field in enumerate(table.schema):
        if pa.types.is_null(field.type):
            table = table.set_column(at, field.name, table.column(at).cast(pa.float64()))
    return table.to_pandas(types_mapper=nullable)
