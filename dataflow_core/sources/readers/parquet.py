"""`ParquetScan` fetches rows by time from a Parquet file, or from a folder of them."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import dataset, fs, parquet
from typing_extensions import override

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Entities
from dataflow_core.graph.data.values import Kind
from dataflow_core.sources.files.columnar import arrow_to_frame
from dataflow_core.sources.files.discovery import locate_file
from dataflow_core.sources.parsers.columns import Columns
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.readers.scan import Scan, TimeRange
from dataflow_core.storage import Location

# By default Arrow reads many files ahead, which takes memory.
_ONE_BATCH_AT_A_TIME = {"batch_readahead": 1, "fragment_readahead": 1, "use_threads": False}


@dataclass(frozen=True)
class _File:
    """One Parquet file, as it was when the source was opened."""

    location: Location
    size: int
    changed_at: int | None
    # What a Hive path such as `entity=AAPL/` says of every row.
    keys: tuple[tuple[str, str], ...]


class _Footer(NamedTuple):
    """A file's schema, and its earliest and latest time (no times if it has no rows)."""

    schema: pa.Schema
    time_bounds: pa.Array


class ParquetScan(Scan):
    """Parquet files as one table. A read passes over the files and row groups of other times."""

    def __init__(
        self,
        location: Location,
        files: Sequence[_File],
        footers: Sequence[_Footer],
        columns: Columns,
    ) -> None:
        self.origin = Origin(location.uri)
        self._files, self._columns, self._filesystem = files, columns, location.filesystem
        self._time = columns.time[0]
        self._is_local = not location.is_s3
        self._ranges = [footer.time_bounds for footer in footers]
        schemas = list(dict.fromkeys(footer.schema for footer in footers))
        stored = pa.unify_schemas(schemas, promote_options="permissive")
        hive_keys = frozenset(key for file in files for key, _ in file.keys) - set(stored.names)
        self._schema = pa.schema([*stored, *((key, pa.string()) for key in sorted(hive_keys))])
        # pandas stores an index that has no name under such a one.
        unnamed_indexes = {name for name in stored.names if name.startswith("__index_level_")}
        self.named_only = hive_keys | unnamed_indexes
        self.kinds = {field.name: _kind_of(field.type) for field in self._schema}

    @classmethod
    def open(
        cls, root: Location, found: Sequence[fs.FileInfo], columns: Columns
    ) -> ParquetScan | None:
        """Read the files' footers, and return a scan of them.

        It returns None unless the time is one typed column, by which row groups can be passed over.
        """
        if len(columns.time) != 1:
            return None
        files = [
            _File(locate_file(root, info), info.size, info.mtime_ns, _hive_keys(info.path, root))
            for info in found
        ]
        with _explain_read_errors(root):
            footers = [_read_footer(file, columns.time[0]) for file in files]
            typed = [footer for footer in footers if footer is not None]
            return cls(root, files, typed, columns) if len(typed) == len(files) else None

    @override
    def select(self, columns: Sequence[str], times: TimeRange, entities: Entities) -> pd.DataFrame:
        first, last = self._to_scalars(times)
        wanted = (pc.field(self._time) >= first) & (pc.field(self._time) <= last)
        if entities is not None and self._columns.entity:
            if self.kinds[self._columns.entity] == "integer":
                names = pa.array([entity for entity in entities if isinstance(entity, int)])
            else:
                names = pa.array(map(str, entities), pa.string())
            wanted &= pc.field(self._columns.entity).isin(names)
        files = self._find_overlapping(times)
        with _explain_read_errors(self.origin.name):
            table = self._to_dataset(files).to_table(list(columns), wanted, **_ONE_BATCH_AT_A_TIME)
            if self._is_local:
                _require_unchanged(files)
        return arrow_to_frame(table.replace_schema_metadata())

    @override
    def distinct(self, column: str, limit: int | None = None) -> pd.Series:
        found = pa.array([], self._schema.field(column).type)
        with _explain_read_errors(self.origin.name):
            for file in self._files:
                in_file = _read_distinct(file, column).cast(found.type)
                found = pa.chunked_array([found, in_file]).unique()
                if limit and len(found) >= limit:
                    break
        return arrow_to_frame(pa.table({column: found}))[column]

    @override
    def time_bounds(self) -> pd.Series:
        time_type = self._schema.field(self._time).type
        times = pa.chunked_array([bounds.cast(time_type) for bounds in self._ranges], time_type)
        return arrow_to_frame(pa.table({self._time: _min_and_max(times)}))[self._time]

    @override
    def stamp(self, times: TimeRange) -> object:
        return self._find_overlapping(times)

    def _to_scalars(self, times: TimeRange) -> list[pa.Scalar]:
        """Return both ends of a range in the time column's own type."""
        time_type = self._schema.field(self._time).type
        first, last = times.aware() if getattr(time_type, "tz", None) else times.naive()
        if pa.types.is_date(time_type):
            ends = first.date(), last.date()
        else:
            ends = first.floor(time_type.unit), last.ceil(time_type.unit)
        return [pa.scalar(end, time_type) for end in ends]

    @functools.cached_property
    def _spans(self) -> list[list[int]]:
        """Each file's earliest and latest time, as integers in the time column's unit."""
        time_type = self._schema.field(self._time).type
        return [[time.value for time in bounds.cast(time_type)] for bounds in self._ranges]

    def _find_overlapping(self, times: TimeRange) -> list[_File]:
        first, last = (end.value for end in self._to_scalars(times))
        spans = zip(self._files, self._spans, strict=True)
        return [file for file, span in spans if span and span[0] <= last and span[-1] >= first]

    def _to_dataset(self, files: Sequence[_File]) -> dataset.Dataset:
        """Return the files as an Arrow dataset, in which the keys of their paths are columns."""
        partitions = []
        for file in files:
            partition = pc.scalar(True)
            for key, value in file.keys:
                if key in self.named_only:
                    partition &= pc.field(key) == value
            partitions.append(partition)
        options = dataset.ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True)
        return dataset.FileSystemDataset.from_paths(
            [file.location.path for file in files],
            self._schema,
            dataset.ParquetFileFormat(default_fragment_scan_options=options),
            self._filesystem,
            partitions,
        )


@contextmanager
def _explain_read_errors(name: object) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError) as error:
        raise DataFlowError(f"Cannot read {name} as Parquet: {error}") from error


def _require_unchanged(files: Sequence[_File]) -> None:
    for file in files:
        info = file.location.info()
        if (info.size, info.mtime_ns) != (file.size, file.changed_at):
            raise DataFlowError(f"{file.location} changed while it was read. Run again.")


def _hive_keys(path: str, root: Location) -> tuple[tuple[str, str], ...]:
    """Return the key and value of each folder like `entity=AAPL` between `root` and the file."""
    folders = path.removeprefix(root.path).split("/")[:-1]
    pairs = (folder.partition("=") for folder in folders)
    return tuple((unquote(key), unquote(value)) for key, equals, value in pairs if equals)


def _open_file(file: _File) -> parquet.ParquetFile:
    source = file.location.filesystem.open_input_file(file.location.path)
    return parquet.ParquetFile(source, pre_buffer=False, buffer_size=1 << 20)


def _read_footer(file: _File, time: str) -> _Footer | None:
    """Return a file's schema and time bounds, or None if `time` is no typed column of times."""
    opened = _open_file(file)
    decoded = [
        field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field
        for field in opened.schema_arrow
    ]
    schema = pa.schema(decoded)
    time_type = schema.field(time).type if schema.names.count(time) == 1 else pa.null()
    if not (pa.types.is_timestamp(time_type) or pa.types.is_date(time_type)):
        return None
    time_index = [opened.schema.column(i).path for i in range(len(opened.schema))].index(time)
    bounds = []
    for group in range(opened.num_row_groups):
        statistics = opened.metadata.row_group(group).column(time_index).statistics
        if statistics is not None and statistics.has_min_max and statistics.null_count == 0:
            bounds.append(pa.array([statistics.min, statistics.max]).cast(time_type))
            continue
        column = opened.read_row_group(group, [time])[time]
        if column.null_count:
            raise DataFlowError(
                f"In {file.location}: column {time!r} has an empty cell. Fill it in."
            )
        bounds.append(_min_and_max(column))
    return _Footer(schema, _min_and_max(pa.chunked_array(bounds, time_type)))


def _read_distinct(file: _File, column: str) -> pa.Array:
    """Return a column's distinct values in one file, or the value that the file's path gives it."""
    opened = _open_file(file)
    if column not in opened.schema_arrow.names:
        return pa.array([dict(file.keys).get(column)], pa.string())
    batches = opened.iter_batches(columns=[column], use_threads=False)
    parts = [batch[0].unique() for batch in batches]
    decoded = [p.dictionary_decode() if pa.types.is_dictionary(p.type) else p for p in parts]
    return pa.chunked_array(decoded).unique() if decoded else pa.array([])


def _min_and_max(times: pa.ChunkedArray) -> pa.Array:
    extremes = pc.min_max(times)
    return pa.array([extremes["min"], extremes["max"]] if len(times) else [], times.type)


def _kind_of(stored: pa.DataType) -> Kind | None:
    """Return the kind of field that an Arrow type is read as, or None if there is none."""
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
