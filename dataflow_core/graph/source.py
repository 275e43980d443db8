"""The contracts of a graph's two ends: sources and sinks.

As with `Node`, subclasses override the members with a leading underscore, which keeps them out of
the public classes' surface. Everyone else uses the functions at the end of this file.
"""

# ruff: noqa: SLF001 (The functions call the hooks that this file defines.)

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import cast

import pandas as pd

from dataflow_core.errors import DataFlowError, SourceAbsentError
from dataflow_core.graph.call import Call, Ports
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Kind
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.node import Node
from dataflow_core.timeline.grid import Grid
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
    _is_source = True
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
    _is_sink = True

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


def open_source(source: Node) -> Reader:
    """Open a source on its data as it stands now."""
    return cast(Source, source)._open()


def open_on_rows(source: Node, rows: Rows) -> Reader:
    """Open a source as if `rows` were all of its data."""
    return cast(Source, source)._reader_of(rows)


def open_on_frame(source: Node, table: pd.DataFrame) -> Reader:
    """Open a source as if `table` were what its file holds."""
    return cast(Source, source)._reader_for(table)


def declared_grid(source: Node) -> Grid | None:
    """Return a source's grid while the graph is built, or None if its data is not there yet."""
    return cast(Source, source)._declared_grid()


def source_delay(source: Node) -> int | None:
    """Return the nanoseconds from a bar's completion until its rows are known.

    It is None if each row has a knowledge time of its own.
    """
    return cast(Source, source)._delay


def is_event_source(source: Node) -> bool:
    """Return whether several rows of one bar and entity are events, and not revisions."""
    return cast(Source, source)._of_events


def write_to_sink(sink: Node, block: Block) -> str:
    """Store a block in a sink, and return a digest of what it now holds for those bars."""
    return cast(Sink, sink)._write(block)


def sink_digest(sink: Node, grid: Grid, span: Span) -> str | None:
    """Return a digest of what a sink holds for these bars, or None if it holds nothing."""
    return cast(Sink, sink)._stored(grid, span)
