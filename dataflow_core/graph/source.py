"""The contracts of a graph's two ends: sources and sinks.

As with `Node`, subclasses override the members with a leading underscore, which keeps them out of
the public classes' surface. Everyone else uses the functions at the end of this file.
"""

# ruff: noqa: SLF001 (The functions call the hooks that this file defines.)

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import cast

import pandas as pd

from dataflow_core.errors import DataFlowError, SourceAbsentError
from dataflow_core.graph.call import Call, ForecastField, Ports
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
    """Return a source's or a sink's path made absolute. An address with `://` stays as it is.

    A relative path starts at the folder of `paths_relative_to`, or else at the working directory.
    """
    if "://" in str(path):
        return str(path)
    return str((_base_folder.get() / Path(path).expanduser()).absolute())


class Reader(ABC):
    """An opened source. It enforces knowledge time, so that no node can get round it.

    A subclass sets the attributes, and defines `extent`, `read` and `rows`. An `as_of` is a moment
    in nanoseconds, and only rows known by then count. If it is None, all rows do.

    Attributes:
        grid: The grid of the source's bars.
        entities: All of its entities, or None if it has none.
        kinds: The kind of each of its fields, by name.
        in_memory: Many small reads cost no more than one large one.
    """

    grid: Grid
    entities: Entities
    kinds: Mapping[str, Kind]
    in_memory = False

    @abstractmethod
    def extent(self, as_of: int | None) -> Span:
        """Return the span from the first bar that has a row to the last."""

    @abstractmethod
    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        """Return exactly these bars, entities and fields, as they were known at `as_of`.

        A cell without a row is missing, also where `span` reaches beyond the data.
        """

    @abstractmethod
    def rows(self, span: Span) -> Rows:
        """Return every version of the rows behind these bars, each with its knowledge time.

        For a source with `ahead=`, those include rows of later bars: see `rows_span`.
        """

    def with_embargo(self, embargo: int) -> Reader:
        """Return the reader for bars decided with this embargo. It matters only with `ahead=`."""
        return self

    def count_left_out(self, after: int | None, until: int | None, pieces: int) -> dict[str, int]:
        """Count, by reason, the table's rows with `after < time <= until` that are in no bar.

        None leaves a side open. A reader that has to fetch them does so in this many pieces.
        """
        return {}

    def read_all(self, span: Span, as_of: int | None) -> Block:
        """Return these bars with all the source's entities and fields, as known at `as_of`."""
        return self.read(span, as_of, self.entities, list(self.kinds))

    def stamp(self, span: Span, as_of: int | None) -> object:
        """Return a value that changes when the data of these bars does.

        By default it reads and hashes them. Override it if something cheaper tells a change.
        """
        block = self.read_all(span, as_of)
        return fingerprint([str(self.grid), self.grid.tz, block.entities, block.fields])


class Source(Node):
    """A node without inputs, through which data comes into a graph.

    Building one reads no file; each run opens it anew. A subclass overrides `_open` and
    `_open_on_rows`, and sets `_delay` unless each row is known as soon as its bar is complete.
    """

    per_entity = True
    per_field = True
    _is_builtin = True
    _is_source = True
    # The nanoseconds from a bar's completion until its rows are known. It is None if each row has
    # a knowledge time of its own.
    _delay: int | None = 0
    # Several rows of one bar and entity are separate events, and not revisions of one another.
    _of_events = False
    # The number of later bars whose rows each bar reads: the source's `ahead=`, or 0.
    _steps_ahead = 0
    # The embargo that says when the fields of `ahead=` are read. `Plan` sets it, on a copy.
    _embargo: int | None = None

    def _ports(self) -> Ports:
        return Ports((), 0)

    def _open(self) -> Reader:
        """Return a reader of the source's data as it stands now.

        Raise `SourceAbsentError` if the data is not there yet, so that callers can wait or retry.
        """
        raise NotImplementedError

    def _open_on_rows(self, rows: Rows) -> Reader:
        """Return a reader that has `rows` as all of its data, in place of the source's own.

        Simulations and reconciliation use it to run on rows with other knowledge times or values.
        """
        raise NotImplementedError

    def _open_on_frame(self, table: pd.DataFrame) -> Reader:
        """Return a reader that parses `table` as if it were the content of the source's file.

        This is optional. A served model uses it for the frames that come with a request.
        """
        raise DataFlowError(f"{self._title} cannot take its data from a frame.")

    def _look_ahead(self, reader: Reader, delay: int | None) -> Reader:
        """Return the reader with the fields that `ahead=` adds. By default there are none.

        `delay` is None if the knowledge times of the reader's rows hold as they are.
        """
        return reader

    def _declared_grid(self) -> Grid | None:
        """Return the grid for the checks made while a graph is built, or None if it is unknown.

        By default it opens the source, and the grid is unknown if the data is not there yet.
        Override it if the settings alone tell the grid.
        """
        try:
            return self._open().grid
        except SourceAbsentError:
            return None


class Sink(Node):
    """A node that stores its one input. Writing the same bars again replaces them.

    A subclass overrides `_write` and `_stored_digest`. Computing a sink only passes its input on:
    the engine writes in a separate step.
    """

    _is_builtin = True
    _is_sink = True

    def _ports(self) -> Ports:
        return Ports(("x",), 1)

    def _compute(self, call: Call) -> tuple[Block, ...]:
        return call.inputs

    def _write(self, block: Block, forecasts: Mapping[str, ForecastField]) -> str:
        """Store a block in place of whatever was stored for its bars, and return a digest of it.

        `_stored_digest` must return the same digest for these bars, until they are rewritten.
        `forecasts` says which of the fields are forecasts, and of what.
        """
        raise NotImplementedError

    def _stored_digest(self, grid: Grid, span: Span) -> str | None:
        """Return a digest of what is stored for these bars, or None if it is not there.

        A resumed run compares it with what `_write` returned, to tell if a tile is still intact.
        """
        raise NotImplementedError


def open_source(source: Node) -> Reader:
    """Open a source on its data as it stands now."""
    source = cast(Source, source)
    return source._look_ahead(source._open(), source._delay)


def open_on_rows(source: Node, rows: Rows) -> Reader:
    """Open a source as if `rows` were all of its data."""
    source = cast(Source, source)
    return source._look_ahead(source._open_on_rows(rows), None)


def open_on_frame(source: Node, table: pd.DataFrame) -> Reader:
    """Open a source as if `table` were what its file holds."""
    source = cast(Source, source)
    return source._look_ahead(source._open_on_frame(table), source._delay)


def declared_grid(source: Node) -> Grid | None:
    """Return a source's grid while the graph is built, or None if its data is not there yet."""
    return cast(Source, source)._declared_grid()


def source_delay(source: Node) -> int | None:
    """Return the nanoseconds from a bar's completion until its rows are known.

    It is None if each row has a knowledge time of its own.
    """
    return cast(Source, source)._delay


def steps_ahead(node: Node) -> int:
    """Return a source's `ahead=`, or 0 if it has none or the node is no source."""
    return node._steps_ahead if isinstance(node, Source) else 0


def rows_span(source: Node, span: Span) -> Span:
    """Return the bars whose rows a source reads for `span`: with `ahead=`, some later ones too."""
    return Span(span.start, span.stop + steps_ahead(source)) if span else span


def source_embargo(source: Node) -> int | None:
    """Return the embargo that a source with `ahead=` was given, or None if it has none yet."""
    return cast(Source, source)._embargo


def source_with_embargo(source: Node, embargo: int) -> Source:
    """Return a copy of a source with `ahead=`, whose bars are decided with this embargo."""
    bound = copy.copy(cast(Source, source))
    bound._embargo = embargo
    return bound


def is_event_source(source: Node) -> bool:
    """Return whether several rows of one bar and entity are events, and not revisions."""
    return cast(Source, source)._of_events


def write_to_sink(sink: Node, block: Block, forecasts: Mapping[str, ForecastField]) -> str:
    """Store a block in a sink, and return a digest of what it now holds for those bars."""
    return cast(Sink, sink)._write(block, forecasts)


def sink_digest(sink: Node, grid: Grid, span: Span) -> str | None:
    """Return a digest of what a sink holds for these bars, or None if it holds nothing."""
    return cast(Sink, sink)._stored_digest(grid, span)
