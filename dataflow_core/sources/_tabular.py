"""What the sources that read a user's table share."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd
import xxhash

from dataflow_core.errors import DataFlowError, SourceAbsentError
from dataflow_core.graph.block import Entities, sorted_entities
from dataflow_core.graph.frames import entity_names
from dataflow_core.graph.source import Reader, Rows, Source, resolve_path
from dataflow_core.graph.values import Kind
from dataflow_core.sources._columns import Columns, entity_codes
from dataflow_core.sources._files import (
    PARQUET_SUFFIXES,
    files_at,
    locations_of,
    parse_files,
    read_bytes,
)
from dataflow_core.sources._origin import Origin
from dataflow_core.sources._scanning import ScanReader
from dataflow_core.sources._times import Times, own_zone, read_times
from dataflow_core.storage import Location
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration, Ints, duration_ns, zone_name

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
_INDEX = "(index)"


@dataclass(frozen=True)
class Layout:
    """What is settled once for a whole table, so that no tile can read it another way."""

    grid: Grid
    times_are_dates: bool
    stamps_are_dates: bool


class Tabular(Source):
    _frequency: Frequency | None

    def _set_columns(
        self,
        time: str | Sequence[str] | None,
        entity: str | None,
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
        if entities is not None and (isinstance(entities, str) or not len(entities)):
            raise DataFlowError(f"entities is {entities!r}, but must list one or more names.")
        self.time, self.entity, self.fields, self.known_at = time, entity, fields, known_at
        self.tz, self.delay, self.entities = tz, delay, entities
        self._columns = Columns.named(time, entity, known_at, fields)
        self._chosen = None if entities is None else sorted_entities(set(entity_names(entities)))
        self._zone = zone_name(tz) if tz else None
        self._delay = None if known_at else duration_ns(delay or 0, "delay")

    def _set_data(self, data: Data) -> None:
        self._opened: tuple[object, Reader] | None = None
        self._location: Location | None = None
        if isinstance(data, pd.DataFrame | pd.Series):
            frame = data if isinstance(data, pd.DataFrame) else data.to_frame(data.name or "value")
            # pandas copies before it writes to shared values, so later edits cannot reach ours.
            self.path_or_frame: str | pd.DataFrame = frame.copy(deep=False)
            self._opened = "", self._read_frame(self.path_or_frame, Origin("the frame"))
        elif isinstance(data, str | os.PathLike):
            self.path_or_frame = os.fspath(data)
            self._location = Location(resolve_path(self.path_or_frame))
        else:
            raise DataFlowError(
                f"{self._title} takes a path or a DataFrame, not {type(data).__name__}."
            )

    def _open(self) -> Reader:
        if self._location is not None:
            found = files_at(self._location)
            if all(info.path.lower().endswith(PARQUET_SUFFIXES) for info in found):
                from dataflow_core.sources._parquet import ParquetScan

                if scan := ParquetScan.open(self._location, found, self._columns):
                    return ScanReader(self, scan)
            files = {file: read_bytes(file) for file in locations_of(found, self._location)}
            # By content: a file can be rewritten with the same size and time stamp.
            digests = [(file, xxhash.xxh3_128_digest(content)) for file, content in files.items()]
            if self._opened is None or self._opened[0] != digests:
                frame, origin = parse_files(self._location, files, self._columns.keys)
                self._opened = digests, self._read_frame(frame, origin)
        assert self._opened is not None
        return self._opened[1]

    def _reader_for(self, table: pd.DataFrame) -> Reader:
        return self._read_frame(table, Origin("the frame"))

    def _read_frame(self, frame: pd.DataFrame, origin: Origin) -> Reader:
        frame, columns = self._flattened(frame, origin)
        columns = replace(columns, fields=tuple(columns.fields_among(list(frame.columns), origin)))
        stamps = frame[columns.known_at] if columns.known_at else None
        layout = self._layout([frame[name] for name in columns.time], stamps, origin)
        if self._chosen and not columns.entity:
            raise origin.error("entities= needs an entity= column.")
        return self._reader_of(self._rows(frame, columns, layout, self._chosen, origin))

    def _layout(self, times: list[pd.Series], stamps: pd.Series | None, origin: Origin) -> Layout:
        if times[0].empty:
            raise SourceAbsentError(f"There are no rows in {origin.name}.")
        tz = self._zone_for(times[0])
        read = read_times(times, tz, origin)
        dated = stamps is not None and read_times([stamps], tz, origin).all_dates
        return Layout(self._grid_for(read, tz), read.all_dates, dated)

    def _entity_codes(
        self, frame: pd.DataFrame, entities: Entities, origin: Origin
    ) -> tuple[Ints, Entities]:
        """Each row's place among the entities; -1 for a row of some other."""
        if self._columns.entity is None:
            return np.zeros(len(frame), np.int64), None
        return entity_codes(frame[self._columns.entity], origin, entities)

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

    def _flattened(self, frame: pd.DataFrame, origin: Origin) -> tuple[pd.DataFrame, Columns]:
        """The frame with its time and entity as plain columns, and their names."""
        if frame.columns.nlevels > 1:
            raise origin.error(
                "columns of (field, entity) need the time as their index, and no entity= or "
                "known_at=. Use a long table for those."
            )
        columns = self._columns
        frame = frame.rename(columns=str)
        for level, name in enumerate(frame.index.names):
            index = frame.index.get_level_values(level)
            if not columns.time and is_times(index):
                columns = replace(columns, time=(_INDEX,))
                frame = frame.assign(**{_INDEX: index})
            elif name in columns.keys and name not in frame.columns:
                frame = frame.assign(**{name: index})
            elif name is not None and frame.index.nlevels > 1 and columns.entity is None:
                raise origin.error(f"the index has a level {name!r}. Set entity={name!r}.")
        return frame, columns


def is_times(index: pd.Index) -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "period")
