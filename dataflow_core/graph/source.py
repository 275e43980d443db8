"""The contracts of a graph's two ends: sources and sinks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, SourceAbsentError
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities, all_entities
from dataflow_core.graph.data.values import Array, Kind, Mask
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.node import Call, Node, Ports
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span

_base_folder: ContextVar[Path] = ContextVar("base_folder", default=Path())


@contextmanager
def paths_relative_to(folder: Path) -> Iterator[None]:
    """Make the sources and sinks that are built inside resolve their paths against `folder`."""
    token = _base_folder.set(folder)
    try:
        yield
    finally:
        _base_folder.reset(token)


def resolve_path(path: str | Path) -> str:
    if "://" in str(path):
        return str(path)
    return str((_base_folder.get() / Path(path).expanduser()).absolute())


@dataclass(frozen=True, eq=False)
class Rows:
    """A source's rows with their knowledge times, sorted by bar and then entity.

    `entity` counts into `entities`, and is 0 throughout where there are none.
    """

    grid: Grid
    entities: Entities
    position: Ints
    entity: Ints
    known_at: Ints
    fields: Mapping[str, Array]

    def __len__(self) -> int:
        return len(self.position)

    def take(self, which: Array | slice) -> Rows:
        fields = {name: array[which] for name, array in self.fields.items()}
        position, entity, known_at = self.position[which], self.entity[which], self.known_at[which]
        return Rows(self.grid, self.entities, position, entity, known_at, fields)

    def over(self, span: Span) -> Rows:
        return self.take(slice(*np.searchsorted(self.position, [span.start, span.stop])))

    def of_entities(self, entities: Entities) -> tuple[Rows, Ints]:
        """The rows of these entities, and each row's place among them."""
        if entities == self.entities or entities is None:
            return self, self.entity
        place_of = {entity: place for place, entity in enumerate(entities)}
        places = np.array([place_of.get(e, -1) for e in self.entities or ()], np.int64)[self.entity]
        return self.take(places >= 0), places[places >= 0]

    def of_entity(self, name: str | None) -> Rows:
        if self.entities is None:
            return self
        return self.take(np.array([str(entity) == name for entity in self.entities])[self.entity])

    @classmethod
    def joined(cls, parts: Sequence[Rows]) -> Rows:
        """Rows of one shape, one part after another."""
        first = parts[0]
        return cls(
            first.grid,
            first.entities,
            position=np.concatenate([part.position for part in parts]),
            entity=np.concatenate([part.entity for part in parts]),
            known_at=np.concatenate([part.known_at for part in parts]),
            fields={f: np.concatenate([part.fields[f] for part in parts]) for f in first.fields},
        )

    @classmethod
    def merged(cls, parts: Sequence[Rows]) -> Rows:
        """Rows of one grid and any shapes, sorted. Of equal keys, the later part's stand last."""
        entities = all_entities(part.entities for part in parts)
        kinds = {f: values.kind_of(array) for part in parts for f, array in part.fields.items()}
        fields = {
            name: values.concatenate(
                [part.fields.get(name, values.blank(len(part), kind)) for part in parts], 0, name
            )
            for name, kind in kinds.items()
        }
        position = np.concatenate([part.position for part in parts])
        entity = np.concatenate([part.of_entities(entities)[1] for part in parts])
        known_at = np.concatenate([part.known_at for part in parts])
        rows = cls(parts[0].grid, entities, position, entity, known_at, fields)
        return rows.take(np.lexsort((known_at, entity, position)))

    def latest_by_bar(self) -> tuple[Ints, Ints]:
        """The bars that have rows, and when the last row of each was known."""
        if not len(self):
            return self.position, self.known_at
        firsts = np.append(0, np.flatnonzero(self.position[1:] != self.position[:-1]) + 1)
        return self.position[firsts], np.maximum.reduceat(self.known_at, firsts)

    def begins_cell(self) -> Mask:
        """Which rows are the first of their bar and entity."""
        begins = np.ones(len(self), bool)
        begins[1:] = (np.diff(self.position) != 0) | (np.diff(self.entity) != 0)
        return begins

    def at_bars(self, bars: Ints) -> Rows:
        firsts, stops = np.searchsorted(self.position, [bars, bars + 1])
        counts = stops - firsts
        return self.take(np.repeat(stops - counts.cumsum(), counts) + np.arange(counts.sum()))

    def known_by(self, moment: int | None) -> Rows:
        if moment is None or (known := self.known_at <= moment).all():
            return self
        return self.take(known)


class Reader(ABC):
    """An opened source. It enforces knowledge time, so that no node can get round it."""

    grid: Grid
    entities: Entities
    kinds: Mapping[str, Kind]
    # Many small reads cost no more than one large one.
    in_memory = False

    @abstractmethod
    def extent(self, as_of: int | None) -> Span:
        """From the first bar with a row to the last."""

    @abstractmethod
    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        """Exactly these bars, entities and fields, as known at a moment."""

    @abstractmethod
    def rows(self, span: Span) -> Rows:
        """Every version of the rows behind these bars."""

    def read_all(self, span: Span, as_of: int | None) -> Block:
        return self.read(span, as_of, self.entities, list(self.kinds))

    def stamp(self, span: Span, as_of: int | None) -> object:
        """A value that changes when these bars do."""
        block = self.read_all(span, as_of)
        return fingerprint([str(self.grid), self.grid.tz, block.entities, block.fields])


class Source(Node):
    """A node without inputs. Building one reads no file; each run opens it anew."""

    per_entity = True
    per_field = True
    _is_builtin = True
    # How long after its bar is complete a row is known; None if each row says so itself.
    _delay: int | None = 0
    # Its rows are events, several to a cell, and not versions of one another.
    _of_events = False

    def _ports(self) -> Ports:
        return Ports((), 0)

    def _open(self) -> Reader:
        raise NotImplementedError

    def _reader_of(self, rows: Rows) -> Reader:
        """This source, were `rows` all of its data."""
        raise NotImplementedError

    def _reader_for(self, table: pd.DataFrame) -> Reader:
        """This source, were `table` what its file holds."""
        raise DataFlowError(f"{self._title} cannot take its data from a frame.")

    def _declared_grid(self) -> Grid | None:
        """The grid, for checks while the graph is built; None if the data is not there yet."""
        try:
            return self._open().grid
        except SourceAbsentError:
            return None


class Sink(Node):
    """A node that stores its input. Writing the same bars again replaces them."""

    _is_builtin = True

    def _ports(self) -> Ports:
        return Ports(("x",), 1)

    def _compute(self, call: Call) -> tuple[Block, ...]:
        return call.inputs

    def _write(self, block: Block) -> str:
        """Returns what `_stored` will, while nothing else writes these bars."""
        raise NotImplementedError

    def _stored(self, grid: Grid, span: Span) -> str | None:
        """A digest of what it holds for these bars."""
        raise NotImplementedError
