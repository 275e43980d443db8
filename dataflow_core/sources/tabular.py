"""`Tabular` is the base of the sources that read a user's table: `Table`, `Sql` and `Events`.

It decides how the data is opened. A frame is parsed when the source is built. Parquet is scanned
a tile at a time where it can be, and other files are parsed whole. Other modules reach such a
source through the functions at the end of this file.
"""

from __future__ import annotations

import os
import weakref
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd
import xxhash

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import entity_count, sorted_entities
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.source import Reader, resolve_path
from dataflow_core.sources.files.columnar import PARQUET_SUFFIXES, frame_to_sheet
from dataflow_core.sources.files.discovery import find_files, read_files
from dataflow_core.sources.files.formats import read_sheets
from dataflow_core.sources.files.long_table import build_long_table
from dataflow_core.sources.parsers.columns import Columns
from dataflow_core.sources.parsers.entities import parse_entity_list
from dataflow_core.sources.parsers.limits import check_grid_size
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import Sheet, fold_name
from dataflow_core.sources.parsers.table_parser import TableParser
from dataflow_core.sources.parsers.times import holds_times
from dataflow_core.sources.readers.memory import VersionedSource
from dataflow_core.sources.readers.scan import Scan, ScannedSource, ScanReader
from dataflow_core.storage import Location
from dataflow_core.timeline.durations import Length, parse_wait
from dataflow_core.timeline.edges import HasEdges
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.moments import Duration, Ints, zone_name

if TYPE_CHECKING:
    from pyarrow.fs import FileInfo

PathOrFrame: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
FRAME_ORIGIN = Origin.numbered("the frame")
# So that a sweep's graphs parse a file once, for as long as one of them has it open.
_open_readers: weakref.WeakValueDictionary[object, Reader] = weakref.WeakValueDictionary()


class Tabular(VersionedSource, HasEdges):
    """A source that reads a long table. A subclass says, in `_make_parser`, what its rows mean."""

    _frequency: Frequency | None
    _opened: Reader | None
    _options = Options()
    # A delay of months differs from row to row, so it is kept here, and `_delay` is None.
    _delay_in_months: Length | None = None
    _not_in_cache_key = frozenset({"_opened"})
    label: str | None = None

    def _make_parser(self) -> TableParser:
        """Return the rules by which this source turns a long table into rows."""
        raise NotImplementedError

    def _set_columns(
        self,
        time: str | Sequence[str] | None,
        entity: str | Sequence[str] | None,
        fields: str | Sequence[str] | None,
        known_at: str | None,
        tz: str | None,
        delay: Duration | None,
        entities: Sequence[str | int] | None,
    ) -> None:
        """Check the arguments that all such sources take, and keep them as given and as parsed."""
        if known_at is not None and delay is not None:
            raise DataFlowError(
                "Give known_at= or delay=, not both: each says when a row is known."
            )
        self.time, self.entity, self.fields, self.known_at = time, entity, fields, known_at
        self.tz, self.delay, self.entities = tz, delay, entities
        self._columns = Columns.from_arguments(time, entity, known_at, fields)
        self._chosen = None if entities is None else sorted_entities(parse_entity_list(entities))
        self._zone = zone_name(tz) if tz else None
        if (wait := parse_wait(delay or 0, "delay")).months:
            self._delay, self._delay_in_months = None, wait
        else:
            self._delay = None if known_at else wait.nanoseconds

    def _set_ahead(self, ahead: int | None) -> None:
        super()._set_ahead(ahead)
        if self.ahead and self._frequency is None:
            raise DataFlowError("ahead= needs freq=, to tell which bars come next.")
        if self.ahead and self._delay_in_months:
            raise DataFlowError(
                "ahead= takes no delay= of months. For rows that are known later, give a smaller "
                "ahead=, or a known_at= column."
            )

    def _fix_edges(self) -> None:
        self._frequency = self._frequency and replace(self._frequency, on_wall_clock=False)
        if isinstance(data := getattr(self, "path_or_frame", None), pd.DataFrame):
            self._opened = self._open_on_frame(data)

    def _set_data(self, data: PathOrFrame) -> None:
        """Keep a path for later, or parse a frame now. Call it last: it needs the rest."""
        self._opened = None
        self._location: Location | None = None
        if isinstance(data, pd.DataFrame | pd.Series):
            frame = data if isinstance(data, pd.DataFrame) else data.to_frame(data.name or "value")
            # pandas copies before it writes to shared values, so later edits cannot reach ours.
            self.path_or_frame: str | pd.DataFrame = frame.copy(deep=False)
            self._opened = self._open_on_frame(self.path_or_frame)
        elif isinstance(data, str | os.PathLike):
            self.path_or_frame = os.fspath(data)
            self._location = Location(resolve_path(self.path_or_frame))
        else:
            raise DataFlowError(
                f"{self._title} takes a path or a DataFrame, not {type(data).__name__}."
            )

    def _open(self) -> Reader:
        if self._location is not None:
            root, files = find_files(self._location)
            if scan := self._try_parquet_scan(root, files):
                return self._open_scan(scan)
            contents = read_files(root, files)
            # By content: a file can be rewritten with the same size and time stamp.
            digests = [(uri, xxhash.xxh3_128_digest(content)) for uri, content in contents.items()]
            key = type(self), fingerprint(self._settings()), self._frequency, *digests
            if (reader := _open_readers.get(key)) is None:
                sheets = read_sheets(contents, self._columns, self._options)
                reader = _open_readers[key] = self._open_sheets(self._location.uri, sheets)
            self._opened = reader
        assert self._opened is not None
        return self._opened

    def _open_on_frame(self, table: pd.DataFrame) -> Reader:
        if not self._columns.entity and table.columns.nlevels == 1 and table.index.nlevels > 1:
            for name, level in zip(table.index.names, table.index.levels, strict=True):
                if name is not None and name not in self._columns.keys and not holds_times(level):
                    raise FRAME_ORIGIN.error(
                        f"the index has a level {name!r}. Set entity={name!r}."
                    )
        return self._open_sheets(FRAME_ORIGIN.name, [frame_to_sheet(table, FRAME_ORIGIN)])

    def _try_parquet_scan(self, root: Location, files: Sequence[FileInfo]) -> Scan | None:
        """Return a scan if the files are Parquet that can be read just as it is, else None."""
        is_parquet = all(file.path.lower().endswith(PARQUET_SUFFIXES) for file in files)
        if not is_parquet or self._options != Options() or self._columns.entity_parts:
            return None
        from dataflow_core.sources.readers.parquet import ParquetScan

        scan = ParquetScan.open(root, files, self._columns)
        if scan is None:
            return None
        # Only a file that is read whole has its names matched without regard to case and spaces.
        absent = set(self._columns.all_named) - set(scan.kinds)
        is_spelt_otherwise = any(fold_name(name) in map(fold_name, scan.kinds) for name in absent)
        return None if is_spelt_otherwise else scan

    def _open_scan(self, scan: Scan) -> Reader:
        """Return a reader that fetches this source's rows from a stored table, a tile at a time."""
        source = ScannedSource(self._make_parser(), self._open_on_rows, self._settings())
        return ScanReader(source, scan)

    def _open_sheets(self, name: str, sheets: Sequence[Sheet]) -> Reader:
        """Parse the sheets whole, and return a reader that holds their rows in memory."""
        parser = self._make_parser()
        table = parser.normalize_times(build_long_table(name, sheets, self._columns, self._options))
        columns, origin = table.columns, table.origin
        known_at = table.frame[columns.known_at] if columns.known_at else None
        layout = parser.find_layout(table.time_columns, known_at, origin)
        if self._chosen and not columns.entity:
            raise origin.error("entities= needs an entity= column.")
        rows = parser.parse_rows(table, layout, self._chosen)

        def unsorted_positions() -> Ints:
            return parser.find_positions(table.time_columns, layout, origin)

        num_entities = entity_count(rows.entities)
        check_grid_size(layout.grid, rows.position, num_entities, origin, unsorted_positions)
        return self._open_on_rows(rows)


def table_columns(source: object) -> Columns | None:
    """Return the columns that a source was told to read from a user's table, else None."""
    return source._columns if isinstance(source, Tabular) else None  # noqa: SLF001


def table_parser(source: Tabular) -> TableParser:
    """Return the rules by which a source turns a long table into rows."""
    return source._make_parser()  # noqa: SLF001


def read_source_sheets(source: Tabular) -> list[Sheet]:
    """Read the files of a source that was given a path, without parsing their cells."""
    location, parser = source._location, table_parser(source)  # noqa: SLF001
    assert location is not None
    root, files = find_files(location)
    return read_sheets(read_files(root, files), parser.columns, parser.options)


def open_on_sheets(source: Tabular, name: str, sheets: Sequence[Sheet]) -> Reader:
    """Open a source as if its files held these sheets. Errors call them `name`."""
    return source._open_sheets(name, sheets)  # noqa: SLF001
