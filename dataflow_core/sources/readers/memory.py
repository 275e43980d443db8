"""Readers over data in memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities, width
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Array
from dataflow_core.graph.source import Reader, Source
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import EMPTY, Span


def extent_of(positions: Ints) -> Span:
    return Span(int(positions[0]), int(positions[-1]) + 1) if len(positions) else EMPTY


class VersionsReader(Reader):
    """Long rows. The versions of one cell stand together, the latest known last."""

    in_memory = True

    def __init__(self, rows: Rows) -> None:
        self._rows = rows
        self.grid, self.entities = rows.grid, rows.entities
        self.kinds = {name: values.kind_of(array) for name, array in rows.fields.items()}

    def extent(self, as_of: int | None) -> Span:
        rows = self._rows
        return extent_of(rows.position if as_of is None else rows.position[rows.known_at <= as_of])

    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        rows, places = self._rows.over(span).known_by(as_of).of_entities(entities)
        cells = places * len(span) + (rows.position - span.start)
        latest = np.ones(len(cells), bool)
        latest[:-1] = cells[1:] != cells[:-1]
        block = Block.blank(self.grid, span, entities, {f: self.kinds[f] for f in fields})
        for name, array in block.fields.items():
            array.reshape(-1)[cells[latest]] = rows.fields[name][latest]
        return block

    def rows(self, span: Span) -> Rows:
        return self._rows.over(span)


class Versioned(Source):
    """A source whose rows for one cell are versions of one another, as all but `Events`' are."""

    def _reader_of(self, rows: Rows) -> Reader:
        return VersionsReader(rows)


class PanelReader(Reader):
    """Wide data with one version of each cell, read without a copy where it has no gaps."""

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

    def _known(self, as_of: int | None) -> Ints:
        if as_of is None:
            return self._positions
        stop = self.grid.first_incomplete(as_of - self._delay)
        return self._positions[: np.searchsorted(self._positions, stop)]

    def extent(self, as_of: int | None) -> Span:
        return extent_of(self._known(as_of))

    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        known = self._known(as_of)
        stored = slice(*np.searchsorted(known, [span.start, span.stop]))
        positions = known[stored]
        arrays = {name: self._fields[name][:, stored] for name in fields}
        found = Block(self.grid, Span(0, len(positions)), self.entities, arrays)
        found = found.for_entities(entities)
        if len(positions) == len(span):
            return found.with_fields(found.fields, span)
        if len(extent := extent_of(positions)) == len(positions) > 0:
            return found.with_fields(found.fields, extent).over(span)
        block = Block.blank(self.grid, span, entities, found.kinds)
        for name, array in block.fields.items():
            array[:, positions - span.start] = found.fields[name]
        return block

    def rows(self, span: Span) -> Rows:
        stored = slice(*np.searchsorted(self._positions, [span.start, span.stop]))
        positions, count = self._positions[stored], width(self.entities)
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
    return PanelReader(block.grid, block.span.positions(), block.entities, block.fields, delay)
