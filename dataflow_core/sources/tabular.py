"""What the sources that read a user's table share."""

from __future__ import annotations

import os
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xxhash

from dataflow_core.errors import DataFlowError, SourceAbsentError
from dataflow_core.graph.data.block import Entities, sorted_entities, width
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Kind
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.source import Reader, resolve_path
from dataflow_core.sources.files.columnar import PARQUET_SUFFIXES, is_times, sheet_of
from dataflow_core.sources.files.discovery import contents_of, files_at
from dataflow_core.sources.files.long_table import long_table, sheets_in
from dataflow_core.sources.parsers.columns import Columns, entity_codes, listed_entities
from dataflow_core.sources.parsers.limits import refuse_vast
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import Sheet, folded
from dataflow_core.sources.parsers.time_columns import settled
from dataflow_core.sources.parsers.times import Times, own_zone, read_times
from dataflow_core.sources.readers.memory import Versioned
from dataflow_core.sources.readers.scan import Scan, ScanReader
from dataflow_core.storage import Location
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration, Ints, duration_ns, zone_name

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
_TIME = "(time)"
_FRAME = Origin.counting("the frame")
# So that a sweep's graphs parse a file once, for as long as one of them has it open.
_parsed: weakref.WeakValueDictionary[object, Reader] = weakref.WeakValueDictionary()


@dataclass(frozen=True)
class Layout:
    """What is settled once for a whole table, so that no tile can read it another way."""

    grid: Grid
    times_are_dates: bool
    stamps_are_dates: bool


class Tabular(Versioned):
    _frequency: Frequency | None
    _options = Options()
    label: str | None = None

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
        if known_at is not None and delay is not None:
            raise DataFlowError(
                "Give known_at= or delay=, not both: each says when a row is known."
            )
        self.time, self.entity, self.fields, self.known_at = time, entity, fields, known_at
        self.tz, self.delay, self.entities = tz, delay, entities
        self._columns = Columns.named(time, entity, known_at, fields)
        self._chosen = None if entities is None else sorted_entities(listed_entities(entities))
        self._zone = zone_name(tz) if tz else None
        self._delay = None if known_at else duration_ns(delay or 0, "delay")

    def _set_data(self, data: Data) -> None:
        self._opened: Reader | None = None
        self._location: Location | None = None
        if isinstance(data, pd.DataFrame | pd.Series):
            frame = data if isinstance(data, pd.DataFrame) else data.to_frame(data.name or "value")
            # pandas copies before it writes to shared values, so later edits cannot reach ours.
            self.path_or_frame: str | pd.DataFrame = frame.copy(deep=False)
            self._opened = self._reader_for(self.path_or_frame)
        elif isinstance(data, str | os.PathLike):
            self.path_or_frame = os.fspath(data)
            self._location = Location(resolve_path(self.path_or_frame))
        else:
            raise DataFlowError(
                f"{self._title} takes a path or a DataFrame, not {type(data).__name__}."
            )

    def _open(self) -> Reader:
        if self._location is not None:
            root, found = files_at(self._location)
            if scan := self._scan(root, found):
                return ScanReader(self, scan)
            files = contents_of(found, root)
            # By content: a file can be rewritten with the same size and time stamp.
            digests = [(file, xxhash.xxh3_128_digest(content)) for file, content in files.items()]
            key = type(self), fingerprint(self._settings()), *digests
            if (reader := _parsed.get(key)) is None:
                sheets = sheets_in(files, self._columns, self._options)
                reader = _parsed[key] = self._read_sheets(self._location.uri, sheets)
            self._opened = reader
        assert self._opened is not None
        return self._opened

    def _scan(self, root: Location, found: Sequence[Any]) -> Scan | None:
        """Parquet that can be read a tile at a time, just as it is."""
        is_parquet = all(info.path.lower().endswith(PARQUET_SUFFIXES) for info in found)
        if not is_parquet or self._options != Options() or self._columns.entity_parts:
            return None
        from dataflow_core.sources.readers.parquet import ParquetScan

        scan = ParquetScan.open(root, found, self._columns)
        named = {*self._columns.keys, *(self._columns.fields or ())}
        is_spelt_otherwise = scan and any(
            folded(name) in map(folded, scan.kinds) for name in named - set(scan.kinds)
        )
        return None if is_spelt_otherwise else scan

    def _reader_for(self, table: pd.DataFrame) -> Reader:
        if not self._columns.entity and table.columns.nlevels == 1 < table.index.nlevels:
            for name, level in zip(table.index.names, table.index.levels, strict=True):
                if name is not None and name not in self._columns.keys and not is_times(level):
                    raise _FRAME.error(f"the index has a level {name!r}. Set entity={name!r}.")
        return self._read_sheets(_FRAME.name, [sheet_of(table, _FRAME)])

    def _read_sheets(self, name: str, sheets: Sequence[Sheet]) -> Reader:
        frame, columns, origin = self._settled(
            *long_table(name, sheets, self._columns, self._options)
        )
        stamps = frame[columns.known_at] if columns.known_at else None
        layout = self._layout([frame[name] for name in columns.time], stamps, origin)
        if self._chosen and not columns.entity:
            raise origin.error("entities= needs an entity= column.")
        rows = self._rows(frame, columns, layout, self._chosen, origin)

        def unsorted() -> Ints:
            return self._positions([frame[name] for name in columns.time], layout, origin)

        refuse_vast(layout.grid, rows.position, width(rows.entities), origin, unsorted)
        return self._reader_of(rows)

    def _settled(
        self, frame: pd.DataFrame, columns: Columns, origin: Origin
    ) -> tuple[pd.DataFrame, Columns, Origin]:
        """With each time in one column, in a form that can be read only one way."""
        times = [frame[name] for name in columns.time]
        tz, options = self._zone_for(times[0]), self._options
        series = (
            pd.factorize(frame[columns.entity])[0] if columns.entity else np.zeros(len(frame), int)
        )
        name = _TIME if columns.time[0] == columns.known_at else columns.time[0]
        found = {name: settled(times, series, tz, self.label, options, origin)}
        if stamp := columns.known_at:
            found[stamp] = settled([frame[stamp]], None, tz, None, options, origin)
        return frame.assign(**found), replace(columns, time=(name,)), origin

    def _layout(self, times: list[pd.Series], stamps: pd.Series | None, origin: Origin) -> Layout:
        if times[0].empty:
            raise SourceAbsentError(f"There are no rows in {origin.name}.")
        tz = self._zone_for(times[0])
        read = read_times(times, tz, origin)
        dated = stamps is not None and read_times([stamps], tz, origin).all_dates
        return Layout(self._grid_for(read, tz), read.all_dates, dated)

    def _entity_codes(
        self, frame: pd.DataFrame, columns: Columns, entities: Entities, origin: Origin
    ) -> tuple[Ints, Entities]:
        """Each row's place among the entities; -1 for a row of some other."""
        if columns.entity is None:
            return np.zeros(len(frame), np.int64), None
        return entity_codes(frame[columns.entity], origin, entities)

    def _known_at(self, frame: pd.DataFrame, layout: Layout, ready: Ints, origin: Origin) -> Ints:
        if self._columns.known_at is None:
            return ready + (self._delay or 0)
        stamps = read_times([frame[self._columns.known_at]], layout.grid.tz, origin)
        return stamps.dates_at_their_end(layout.grid.tz, layout.stamps_are_dates)

    def _grid_for(self, times: Times, tz: str) -> Grid:
        raise NotImplementedError

    def _positions(self, times: list[pd.Series], layout: Layout, origin: Origin) -> Ints:
        raise NotImplementedError

    def _rows(
        self,
        frame: pd.DataFrame,
        columns: Columns,
        layout: Layout,
        entities: Entities,
        origin: Origin,
    ) -> Rows:
        raise NotImplementedError

    def _columns_behind(self, fields: Sequence[str]) -> list[str]:
        return list(fields)

    def _kinds(self, stored: Mapping[str, Kind]) -> dict[str, Kind]:
        return dict(stored)

    def _zone_for(self, times: pd.Series | pd.Index) -> str:
        exchange = self._frequency.zone if self._frequency else None
        return self._zone or exchange or own_zone(times) or "UTC"


def table_columns(source: object) -> Columns | None:
    """Return the columns that a source was told to read from a user's table, else None."""
    return source._columns if isinstance(source, Tabular) else None  # noqa: SLF001
