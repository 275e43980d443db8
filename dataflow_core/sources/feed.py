"""These sources get their rows from the program, and not from a table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Kind
from dataflow_core.graph.source import Reader
from dataflow_core.nodes.columns import parse_field_names
from dataflow_core.sources.parsers.entities import parse_entity_list
from dataflow_core.sources.readers.memory import VersionedSource, block_reader
from dataflow_core.timeline.edges import HasEdges, with_equal_bars
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.moments import Duration, zone_name
from dataflow_core.timeline.span import EMPTY


class Feed(VersionedSource, HasEdges):
    """A source without history, for `Stream.push` or a `System` to fill.

    Args:
        fields: The names of float fields, or each field's type: "float", "integer", "boolean"
            or "text".
        entities: Their order is that of a pushed array. None for a single series.
        ahead: Add the values of so many later bars, as far as they were pushed by each bar's
            decision. See `Table`.
        offset: Shifts the bars, as "30min" does to hours, and "6h" to days.
    """

    ahead: int | None = None
    offset: Duration | None = None

    def __init__(
        self,
        freq: Duration,
        fields: str | Sequence[str] | Mapping[str, Kind],
        entities: Sequence[str | int] | None = None,
        *,
        ahead: int | None = None,
        tz: str | None = None,
        calendar: str | None = None,
        offset: Duration | None = None,
    ) -> None:
        self.freq, self.fields, self.entities = freq, fields, entities
        self.tz, self.calendar, self.offset = tz, calendar, offset
        self._set_ahead(ahead)
        names = parse_field_names(list(fields) if isinstance(fields, Mapping) else fields, "fields")
        kinds: Mapping[str, Kind] = (
            fields if isinstance(fields, Mapping) else dict.fromkeys(names, "float")
        )
        for kind in kinds.values():
            if kind not in values.DTYPES:
                raise DataFlowError(f"There is no type {kind!r}: {choices(kind, values.DTYPES)}")
        frequency = Frequency.parse(freq, calendar, offset)
        grid = frequency.instant_grid(zone_name(tz or frequency.zone or "UTC"))
        listed = None if entities is None else parse_entity_list(entities)
        self._empty = Block.blank(grid, EMPTY, listed, kinds)

    def _open(self) -> Reader:
        return block_reader(self._empty)

    def _fix_edges(self) -> None:
        self._empty = replace(self._empty, grid=with_equal_bars(self._empty.grid))


class ReaderSource(VersionedSource):
    """A source that wraps an open reader, to replace a node with its recorded output.

    Args:
        delay: Nanoseconds from a bar's completion until it is known. None if each row says so.
    """

    def __init__(self, reader: Reader, delay: int | None) -> None:
        self._reader, self._delay = reader, delay

    def _open(self) -> Reader:
        return self._reader
