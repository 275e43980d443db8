"""These readers hold all their data in memory: as long rows, or as wide arrays."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from typing_extensions import override

from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities, entity_count
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Array
from dataflow_core.graph.source import Reader, Source
from dataflow_core.sources.readers.ahead import AheadReader, check_ahead
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import EMPTY, Span


def _span_covering(positions: Ints) -> Span:
    """Return the span from the first of these sorted positions to the last."""
    return Span(int(positions[0]), int(positions[-1]) + 1) if len(positions) else EMPTY


class VersionsReader(Reader):
    """A reader of long rows, in which a cell (one bar of one entity) may have several versions.

    The versions of a cell must stand together, the latest known last. A read returns the latest
    that was known by then.
    """

    in_memory = True

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.grid, self.entities = rows.grid, rows.entities
        self.kinds = {name: values.kind_of(array) for name, array in rows.fields.items()}

    @override
    def extent(self, as_of: int | None) -> Span:
        rows = self._rows
        return _span_covering(
            rows.position if as_of is None else rows.position[rows.known_at <= as_of]
        )

    @override
    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        rows, entity_indices = self._rows.over(span).known_by(as_of).of_entities(entities)
        cells = entity_indices * len(span) + (rows.position - span.start)
        is_latest = np.ones(len(cells), bool)
        is_latest[:-1] = cells[1:] != cells[:-1]
        block = Block.blank(self.grid, span, entities, {f: self.kinds[f] for f in fields})
        for name, array in block.fields.items():
            array.reshape(-1)[cells[is_latest]] = rows.fields[name][is_latest]
        return block

    @override
    def rows(self, span: Span) -> Rows:
        return self._rows.over(span)

    @override
    def count_left_out(self, after: int | None, until: int | None, pieces: int) -> dict[str, int]:
        left_out = self._rows.left_out
        return left_out.count_between(after, until) if left_out else {}


class VersionedSource(Source):
    """The base of sources in which a later row for a bar and entity revises an earlier one.

    That is so for every source with data but `Events`, which aggregates such rows.
    """

    def _set_ahead(self, ahead: int | None) -> None:
        """Check and keep the argument `ahead`, in a source that takes it."""
        self.ahead = check_ahead(ahead)
        self._steps_ahead = self.ahead or 0

    def _open_on_rows(self, rows: Rows) -> Reader:
        return VersionsReader(rows)

    def _look_ahead(self, reader: Reader, delay: int | None) -> Reader:
        steps = self._steps_ahead
        return AheadReader(reader, steps, self._embargo or 0, delay) if steps else reader


class PanelReader(Reader):
    """A reader of wide arrays, with one version of each cell. It copies only to fill gaps.

    Args:
        positions: The bar of each column of the arrays, in order.
        fields: For each field, an array with a row for each entity.
        delay: Nanoseconds from a bar's completion until it is known.
    """

    in_memory = True

    def __init__(
        self,
        grid: Grid,
        positions: Ints,
        entities: Entities,
        fields: Mapping[str, Array],
        delay: int,
    ) -> None:
        self.grid, self.entities = grid, entities
        self.kinds = {name: values.kind_of(array) for name, array in fields.items()}
        self._positions, self._fields, self._delay = positions, fields, delay

    def _known_positions(self, as_of: int | None) -> Ints:
        if as_of is None:
            return self._positions
        stop = self.grid.first_incomplete(as_of - self._delay)
        return self._positions[: np.searchsorted(self._positions, stop)]

    @override
    def extent(self, as_of: int | None) -> Span:
        return _span_covering(self._known_positions(as_of))

    @override
    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        known = self._known_positions(as_of)
        stored = slice(*np.searchsorted(known, [span.start, span.stop]))
        positions = known[stored]
        arrays = {name: self._fields[name][:, stored] for name in fields}
        found = Block(self.grid, Span(0, len(positions)), self.entities, arrays)
        found = found.for_entities(entities)
        if len(positions) == len(span):
            return found.with_fields(found.fields, span)
        extent = _span_covering(positions)
        if len(positions) and len(extent) == len(positions):
            return found.with_fields(found.fields, extent).over(span)
        block = Block.blank(self.grid, span, entities, found.kinds)
        for name, array in block.fields.items():
            array[:, positions - span.start] = found.fields[name]
        return block

    @override
    def rows(self, span: Span) -> Rows:
        stored = slice(*np.searchsorted(self._positions, [span.start, span.stop]))
        positions, count = self._positions[stored], entity_count(self.entities)
        rows = Rows(
            self.grid,
            self.entities,
            position=np.repeat(positions, count),
            entity=np.tile(np.arange(count), len(positions)),
            known_at=np.repeat(self.grid.completions(positions) + self._delay, count),
            fields={name: array[:, stored].T.ravel() for name, array in self._fields.items()},
        )
        # A wide table marks an absent row with an empty cell.
        return rows.take(~np.all([values.is_missing(a) for a in rows.fields.values()], axis=0))


def block_reader(block: Block, delay: int = 0) -> Reader:
    """Return a reader of a block, whose bars are known `delay` nanoseconds after completion."""
    return PanelReader(block.grid, block.span.positions(), block.entities, block.fields, delay)
