"""What the sources that read a user's table share."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import pandas as pd
import xxhash

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.source import Reader, Source, resolve_path
from dataflow_core.sources._columns import Columns
from dataflow_core.sources._files import parse_file, read_bytes
from dataflow_core.sources._origin import Origin
from dataflow_core.sources._times import own_zone
from dataflow_core.storage import Location
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.moments import Duration, duration_ns, zone_name

Data: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
_INDEX = "(index)"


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
    ) -> None:
        if known_at is not None and delay is not None:
            raise DataFlowError(
                "Give known_at= or delay=, not both: each says when a row is known."
            )
        self.time, self.entity, self.known_at = time, entity, known_at
        self.tz, self.delay = tz, delay
        self._columns = Columns.named(time, entity, known_at, fields)
        self._zone = zone_name(tz) if tz else None
        self._delay = None if known_at else duration_ns(delay or 0, "delay")

    def _set_data(self, data: Data) -> None:
        self._opened: tuple[str, Reader] | None = None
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
            # By content: a file can be rewritten with the same size and time stamp.
            content = read_bytes(self._location)
            digest = xxhash.xxh3_128_hexdigest(content)
            if self._opened is None or self._opened[0] != digest:
                frame, origin = parse_file(self._location, content, self._columns.keys)
                self._opened = digest, self._read_frame(frame, origin)
        assert self._opened is not None
        return self._opened[1]

    def _reader_for(self, table: pd.DataFrame) -> Reader:
        return self._read_frame(table, Origin("the frame"))

    def _read_frame(self, frame: pd.DataFrame, origin: Origin) -> Reader:
        raise NotImplementedError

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
