"""A Parquet file, or a folder of them, read by row group."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import dataset, parquet

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Entities
from dataflow_core.graph.data.values import Kind
from dataflow_core.sources.files.columnar import arrow_frame
from dataflow_core.sources.parsers.columns import Columns
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.readers.scan import Between, Scan
from dataflow_core.storage import Location

# One batch at a time: by default Arrow reads many files ahead.
_FRUGAL = {"batch_readahead": 1, "fragment_readahead": 1, "use_threads": False}


@dataclass(frozen=True)
class _File:
    location: Location
    size: int
    changed_at: int | None
    # What a Hive path such as `entity=AAPL/` says of every row.
    keys: tuple[tuple[str, str], ...]


class ParquetScan(Scan):
    def __init__(
        self,
        location: Location,
        files: Sequence[_File],
        footers: Sequence[tuple[pa.Schema, pa.Array]],
        columns: Columns,
    ) -> None:
        self.origin = Origin(location.uri)
        self._files, self._columns, self._filesystem = files, columns, location.filesystem
        self._time = columns.time[0]
        self._is_local = not location.is_s3
        self._ranges = [times for _, times in footers]
        schemas = list(dict.fromkeys(schema for schema, _ in footers))
        stored = pa.unify_schemas(schemas, promote_options="permissive")
        self.named_only = frozenset(key for f in files for key, _ in f.keys) - set(stored.names)
        self._schema = pa.schema(
            [*stored, *((key, pa.string()) for key in sorted(self.named_only))]
        )
        self.named_only |= {name for name in stored.names if name.startswith("__index_level_")}
        self.kinds = {field.name: _kind(field.type) for field in self._schema}

    @classmethod
    def open(cls, location: Location, found: Sequence[Any], columns: Columns) -> ParquetScan | None:
        """None unless the time is one typed column, by which row groups can be passed over."""
        scheme = "s3://" if location.is_s3 else ""
        files = [
            _File(
                Location(scheme + info.path), info.size, info.mtime_ns, _keys(info.path, location)
            )
            for info in found
        ]
        if len(columns.time) != 1:
            return None
        with _reading(location):
            footers = [_footer(file, columns.time[0]) for file in files]
            typed = all(schema is not None for schema, _ in footers)
            return cls(location, files, footers, columns) if typed else None

    def select(self, columns: Sequence[str], times: Between, entities: Entities) -> pd.DataFrame:
        first, last = self._bounds(times)
        wanted = (pc.field(self._time) >= first) & (pc.field(self._time) <= last)
        if entities is not None and self._columns.entity:
            numbered = self.kinds[self._columns.entity] == "integer"
            names = [e for e in entities if isinstance(e, int)] if numbered else map(str, entities)
            wanted &= pc.field(self._columns.entity).isin(
                pa.array(names, None if numbered else pa.string())
            )
        files = self._overlapping(times)
        with _reading(self.origin.name):
            table = self._dataset(files).to_table(list(columns), wanted, **_FRUGAL)
            for file in files if self._is_local else ():
                info = file.location.info()
                if (info.size, info.mtime_ns) != (file.size, file.changed_at):
                    raise DataFlowError(f"{file.location} changed while it was read. Run again.")
        return arrow_frame(table.replace_schema_metadata())

    def distinct(self, column: str, most: int | None = None) -> pd.Series:
        found = pa.array([], self._schema.field(column).type)
        with _reading(self.origin.name):
            for file in self._files:
                own = _distinct(file, column).cast(found.type)
                found = pa.chunked_array([found, own]).unique()
                if most and len(found) >= most:
                    break
        return arrow_frame(pa.table({column: found}))[column]

    def edges(self) -> pd.Series:
        kind = self._schema.field(self._time).type
        times = pa.chunked_array([times.cast(kind) for times in self._ranges], kind)
        return arrow_frame(pa.table({self._time: _extremes(times)}))[self._time]

    def stamp(self, times: Between) -> object:
        return self._overlapping(times)

    def _bounds(self, times: Between) -> list[pa.Scalar]:
        kind = self._schema.field(self._time).type
        first, last = times.aware() if getattr(kind, "tz", None) else times.naive()
        if pa.types.is_date(kind):
            return [pa.scalar(moment.date(), kind) for moment in (first, last)]
        return [pa.scalar(first.floor(kind.unit), kind), pa.scalar(last.ceil(kind.unit), kind)]

    @functools.cached_property
    def _spans(self) -> list[list[int]]:
        kind = self._schema.field(self._time).type
        return [[time.value for time in times.cast(kind)] for times in self._ranges]

    def _overlapping(self, times: Between) -> list[_File]:
        first, last = (bound.value for bound in self._bounds(times))
        spans = zip(self._files, self._spans, strict=True)
        return [file for file, span in spans if span and span[0] <= last and span[-1] >= first]

    def _dataset(self, files: Sequence[_File]) -> dataset.Dataset:
        partitions = [
            functools.reduce(
                lambda known, key: known & (pc.field(key[0]) == key[1]),
                [key for key in file.keys if key[0] in self.named_only],
                pc.scalar(True),
            )
            for file in files
        ]
        options = dataset.ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True)
        return dataset.FileSystemDataset.from_paths(
            [file.location.path for file in files],
            self._schema,
            dataset.ParquetFileFormat(default_fragment_scan_options=options),
            self._filesystem,
            partitions,
        )


@contextmanager
def _reading(name: object) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise DataFlowError(f"Cannot read {name} as Parquet: {error}") from error


def _keys(path: str, root: Location) -> tuple[tuple[str, str], ...]:
    folders = path.removeprefix(root.path).split("/")[:-1]
    pairs = (folder.partition("=") for folder in folders)
    return tuple((unquote(key), unquote(value)) for key, marked, value in pairs if marked)


def _open(file: _File) -> parquet.ParquetFile:
    source = file.location.filesystem.open_input_file(file.location.path)
    return parquet.ParquetFile(source, pre_buffer=False, buffer_size=1 << 20)


def _footer(file: _File, time: str) -> tuple[pa.Schema | None, pa.Array]:
    """The file's schema, None if `time` is no typed time, and its earliest and latest time."""
    opened = _open(file)
    plain = [
        f.with_type(f.type.value_type) if pa.types.is_dictionary(f.type) else f
        for f in opened.schema_arrow
    ]
    schema = pa.schema(plain)
    kind = schema.field(time).type if schema.names.count(time) == 1 else pa.null()
    if not (pa.types.is_timestamp(kind) or pa.types.is_date(kind)):
        return None, pa.array([])
    at = [opened.schema.column(i).path for i in range(len(opened.schema))].index(time)
    times = []
    for group in range(opened.num_row_groups):
        known = opened.metadata.row_group(group).column(at).statistics
        if known is not None and known.has_min_max and known.null_count == 0:
            times.append(pa.array([known.min, known.max]).cast(kind))
            continue
        column = opened.read_row_group(group, [time])[time]
        if column.null_count:
            raise DataFlowError(
                f"In {file.location}: column {time!r} has an empty cell. Fill it in."
            )
        times.append(_extremes(column))
    return schema, _extremes(pa.chunked_array(times, kind))


def _distinct(file: _File, column: str) -> pa.Array:
    opened = _open(file)
    if column not in opened.schema_arrow.names:
        return pa.array([dict(file.keys).get(column)], pa.string())
    batches = opened.iter_batches(columns=[column], use_threads=False)
    found = [batch[0].unique() for batch in batches]
    plain = [f.dictionary_decode() if pa.types.is_dictionary(f.type) else f for f in found]
    return pa.chunked_array(plain).unique() if plain else pa.array([])


def _extremes(times: pa.ChunkedArray) -> pa.Array:
    both = pc.min_max(times)
    return pa.array([both["min"], both["max"]] if len(times) else [], times.type)


def _kind(stored: pa.DataType) -> Kind | None:
    types = pa.types
    if types.is_floating(stored) or types.is_decimal(stored) or types.is_null(stored):
        return "float"
    if types.is_integer(stored):
        return "integer"
    if types.is_boolean(stored):
        return "boolean"
    is_text = (
        types.is_string(stored) or types.is_large_string(stored) or types.is_string_view(stored)
    )
    return "text" if is_text else None
