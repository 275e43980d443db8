"""The rows that a caller pushes into a stream, and the forms in which it may give them."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices, listing
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities, Entity, entity_count
from dataflow_core.graph.data.frames import entity_names
from dataflow_core.graph.data.leads import Lead, own_fields
from dataflow_core.graph.data.tail import Tail
from dataflow_core.graph.data.values import Array, Kind
from dataflow_core.graph.node import Node
from dataflow_core.graph.source import source_embargo, steps_ahead
from dataflow_core.timeline.span import Span

# One bar's values. For each field: the entities that were given, or None for all, and their values.
Cells = dict[str, tuple[Entities, Array]]
# Knowledge time, order of arrival, bar and values. Checkpoints store it, as a plain tuple.
WaitingRow = tuple[int, int, int, Cells]


class Inbox:
    """The data of a source that the caller pushes to.

    With `ahead=`, a row is also written to the earlier bars for whose decisions it came in time.

    Attributes:
        tail: The source's recent bars, as known at the last decision.
        waiting: The rows that no decision has read yet, as a heap with the earliest known first.
        entities: The history's entities, and then those that joined by being pushed.
        kinds: The kind of each field that a row can have.
        ahead: The source's `ahead=`, or 0.
    """

    def __init__(self, source: Node, history: Block) -> None:
        self.ahead, self._embargo = steps_ahead(source), source_embargo(source) or 0
        self.tail = Tail(history)
        self.waiting: list[WaitingRow] = []
        self.entities, kinds = history.entities, history.kinds
        self.kinds = {name: kinds[name] for name in own_fields(kinds, self.ahead)}
        self._arrivals = itertools.count()

    def put(self, bar: int, row: Any, known_at: int) -> Cells:
        """Check, queue and return a row, given in any form that `Stream.push` takes."""
        cells = _parse_row(row, self.entities, self.kinds)
        named = (name for entities, _ in cells.values() for name in entities or ())
        if self.entities is not None:
            self.entities = tuple(dict.fromkeys([*self.entities, *named]))
        self.enqueue(bar, cells, known_at)
        return cells

    def enqueue(self, bar: int, cells: Cells, known_at: int) -> None:
        """Queue values that are already checked. Of two known at once, the last queued wins."""
        heapq.heappush(self.waiting, (known_at, next(self._arrivals), bar, cells))

    def read(self, span: Span, as_of: int, keep_from: int) -> Block:
        """Apply the rows that are known by `as_of`, and return a copy of the bars of `span`.

        A row goes on waiting until the first bar that holds it is complete. One for a bar before
        `keep_from` is dropped, since no decision will read it.
        """
        incomplete = []
        while self.waiting and self.waiting[0][0] <= as_of:
            row = heapq.heappop(self.waiting)
            known_at, _, bar, cells = row
            if self.tail.block.grid.completion(bar - self.ahead) > as_of:
                incomplete.append(row)
            elif bar >= keep_from:
                oldest = self._find_first_to_know(bar, known_at, keep_from)
                self._write(bar, cells, oldest, keep_from)
        for row in incomplete:
            heapq.heappush(self.waiting, row)
        return self.tail.over(span).map(np.copy)

    def _find_first_to_know(self, bar: int, known_at: int, keep_from: int) -> int:
        """Return the first bar that holds a row of `bar`: that one, unless it is known ahead."""
        if not self.ahead:
            return bar
        in_time = self.tail.block.grid.first_incomplete(known_at - self._embargo - 1)
        return min(max(in_time, bar - self.ahead, keep_from), bar)

    def _write(self, bar: int, cells: Cells, oldest: int, keep_from: int) -> None:
        """Write one bar's values into the tail, from `oldest` on, which is `keep_from` or later."""
        # `Tail.write` replaces everything from a block's first bar on, and keeps the earlier bars
        # only if the block follows them with no gap.
        stored = self.tail.span
        is_apart = oldest < stored.start or keep_from > stored.stop
        first = keep_from if is_apart else min(oldest, stored.stop)
        span = Span(first, max(bar + 1, stored.stop))
        block = self.tail.over(span).for_entities(self.entities).map(np.copy)
        for name, (entities, array) in cells.items():
            is_for_all = entities is None or entities == self.entities
            rows = slice(None) if is_for_all else pd.Index(self.entities).get_indexer(entities)
            for steps in range(bar - oldest + 1):
                block.fields[Lead(name, steps).name][rows, bar - steps - first] = array
        self.tail.write(block, keep_from)


def _parse_row(row: Any, entities: Entities, kinds: Mapping[str, Kind]) -> Cells:
    """Convert a pushed row to cells, or raise if it does not fit the source's fields."""
    if isinstance(row, Mapping):
        row = pd.Series(row, dtype=object)
    if isinstance(row, pd.DataFrame) and isinstance(row.index, pd.DatetimeIndex):
        if len(row) != 1:
            raise DataFlowError(f"It takes one bar at a time, and the frame has {len(row)}.")
        row = row.astype(object).iloc[0]
    # Each column is named for its field and indexed by entity.
    if isinstance(row, pd.DataFrame):
        columns = [column for _, column in row.items()]
    elif isinstance(row, pd.Series):
        columns = _split_series(row, entities, kinds)
    else:
        columns = _split_array(row, entities, kinds)
    cells: Cells = {}
    for column in columns:
        if (name := column.name) not in kinds:
            raise DataFlowError(f"It has no field {name!r}, but: {choices(name, kinds)}")
        if column.index.has_duplicates or (entities is None and len(column) != 1):
            raise DataFlowError(f"It was given field {name!r} twice for one series.")
        names = None if entities is None else _match_entities(column.index, entities)
        cells[name] = names, _convert_column(column, kinds[name])
    return cells


def _split_series(row: pd.Series, entities: Entities, kinds: Mapping[str, Kind]) -> list[pd.Series]:
    """Split a Series by (field, entity), by field or by entity into a column for each field."""
    if row.index.nlevels == 2 and entities is not None:
        return [row.xs(name).rename(name) for name in row.index.unique(0)]
    if entities is None:
        return [row.iloc[index : index + 1].rename(name) for index, name in enumerate(row.index)]
    # A field's name among the keys would otherwise be taken for a new entity.
    if len(kinds) > 1 or (set(row.index) & set(kinds)) - set(entities):
        raise DataFlowError(
            f"It has entities, and the fields {listing(kinds)}. Push a frame of entities by "
            "fields, or a Series indexed by (field, entity)."
        )
    return [row.rename(next(iter(kinds)))]


def _split_array(row: Any, entities: Entities, kinds: Mapping[str, Kind]) -> list[pd.Series]:
    """Split unlabelled values, entities by fields, into a column for each field."""
    array = row if isinstance(row, np.ndarray) else np.array(row, object)
    shape = entity_count(entities), len(kinds)
    # With one entity or one field, a flat list or a scalar is clear too.
    if array.shape != shape and not (array.ndim < 2 and 1 in shape and array.size == max(shape)):
        raise DataFlowError(
            f"It takes values of shape {shape}, entities by fields, and was given {array.shape}. "
            "A dict or a Series can name some of them."
        )
    table = array.reshape(shape)
    return [pd.Series(table[:, index], entities, name=name) for index, name in enumerate(kinds)]


def _match_entities(index: pd.Index, entities: tuple[Entity, ...]) -> tuple[Entity, ...]:
    """Return the index's names as the source spells them, so that "7" finds the entity 7."""
    by_text = {str(entity): entity for entity in entities}
    return tuple(by_text.get(str(name), name) for name in entity_names(index.tolist()))


def _convert_column(column: pd.Series, kind: Kind) -> Array:
    """Return a column as an array of its field's kind, or raise if the field cannot hold it.

    Any field takes missing values. A float field takes all but text, and an integer field takes
    floats that are whole numbers.
    """
    array = values.from_pandas(column, str(column.name)).copy()
    given, present = values.kind_of(array), ~values.is_missing(array)
    if given == kind:
        return array
    fits_integers = (given, kind) == ("float", "integer") and (array[present] % 1 == 0).all()
    fits_floats = kind == "float" and given != "text"
    if present.any() and not (fits_integers or fits_floats):
        raise DataFlowError(f"Field {column.name!r} holds {kind} values, and was given {given}.")
    return values.as_kind(array, kind, str(column.name))
