"""The rows that a caller pushes into a stream."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices, listing
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities, Entity, width
from dataflow_core.graph.data.frames import entity_names
from dataflow_core.graph.data.tail import Tail
from dataflow_core.graph.data.values import Array, Kind
from dataflow_core.timeline.span import Span

# For each field, the entities that were given, or None for all, and their values.
Cells = dict[str, tuple[Entities, Array]]


class Inbox:
    """A source's window as known at the last decision, and the rows that wait to be known."""

    def __init__(self, history: Block) -> None:
        self.tail = Tail(history)
        self.waiting: list[tuple[int, int, int, Cells]] = []
        self.entities, self.kinds = history.entities, history.kinds
        self._count = itertools.count()

    def put(self, bar: int, given: Any, known_at: int) -> None:
        cells = _cells(given, self.entities, self.kinds)
        named = (name for entities, _ in cells.values() for name in entities or ())
        if self.entities is not None:
            self.entities = tuple(dict.fromkeys([*self.entities, *named]))
        self.wait_for(bar, cells, known_at)

    def wait_for(self, bar: int, cells: Cells, known_at: int) -> None:
        heapq.heappush(self.waiting, (known_at, next(self._count), bar, cells))

    def read(self, span: Span, as_of: int, keep_from: int) -> Block:
        early = []
        while self.waiting and self.waiting[0][0] <= as_of:
            _, _, bar, cells = entry = heapq.heappop(self.waiting)
            if self.tail.block.grid.completion(bar) > as_of:
                early.append(entry)
            elif bar >= keep_from:
                self._write(bar, cells, keep_from)
        for entry in early:
            heapq.heappush(self.waiting, entry)
        return self.tail.over(span).map(np.copy)

    def _write(self, bar: int, cells: Cells, keep_from: int) -> None:
        held = self.tail.span
        first = bar if bar < held.stop or keep_from > held.stop else held.stop
        first = min(first, keep_from) if bar < held.start or keep_from > held.stop else first
        span = Span(first, max(bar + 1, held.stop))
        block = self.tail.over(span).for_entities(self.entities).map(np.copy)
        for name, (entities, array) in cells.items():
            whole = entities is None or entities == self.entities
            rows = slice(None) if whole else pd.Index(self.entities).get_indexer(entities)
            block.fields[name][rows, bar - first] = array
        self.tail.write(block, keep_from)


def _cells(given: Any, entities: Entities, kinds: Mapping[str, Kind]) -> Cells:
    if isinstance(given, Mapping):
        given = pd.Series(given, dtype=object)
    if isinstance(given, pd.DataFrame) and isinstance(given.index, pd.DatetimeIndex):
        if len(given) != 1:
            raise DataFlowError(f"It takes one bar at a time, and the frame has {len(given)}.")
        given = given.astype(object).iloc[0]
    if isinstance(given, pd.DataFrame):
        columns = [column for _, column in given.items()]
    elif isinstance(given, pd.Series):
        columns = _columns_of(given, entities, kinds)
    else:
        columns = _columns_in_order(given, entities, kinds)
    cells: Cells = {}
    for column in columns:
        if (name := column.name) not in kinds:
            raise DataFlowError(f"It has no field {name!r}, but: {choices(name, kinds)}")
        if column.index.has_duplicates or (entities is None and len(column) != 1):
            raise DataFlowError(f"It was given field {name!r} twice for one series.")
        names = None if entities is None else _spelled_as(entities, column.index)
        cells[name] = names, _typed(column, kinds[name])
    return cells


def _columns_of(row: pd.Series, entities: Entities, kinds: Mapping[str, Kind]) -> list[pd.Series]:
    if row.index.nlevels == 2 and entities is not None:
        return [row.xs(name).rename(name) for name in row.index.unique(0)]
    if entities is None:
        return [row.iloc[at : at + 1].rename(name) for at, name in enumerate(row.index)]
    if len(kinds) > 1 or (set(row.index) & set(kinds)) - set(entities):
        raise DataFlowError(
            f"It has entities, and the fields {listing(kinds)}. Push a frame of entities by "
            "fields, or a Series indexed by (field, entity)."
        )
    return [row.rename(next(iter(kinds)))]


def _columns_in_order(given: Any, entities: Entities, kinds: Mapping[str, Kind]) -> list[pd.Series]:
    array = given if isinstance(given, np.ndarray) else np.array(given, object)
    shape = width(entities), len(kinds)
    if array.shape != shape and not (array.ndim < 2 and 1 in shape and array.size == max(shape)):
        raise DataFlowError(
            f"It takes values of shape {shape}, entities by fields, and was given {array.shape}. "
            "A dict or a Series can name some of them."
        )
    table = array.reshape(shape)
    return [pd.Series(table[:, at], entities, name=name) for at, name in enumerate(kinds)]


def _spelled_as(entities: tuple[Entity, ...], index: pd.Index) -> tuple[Entity, ...]:
    known = {str(entity): entity for entity in entities}
    return tuple(known.get(str(name), name) for name in entity_names(index.tolist()))


def _typed(column: pd.Series, kind: Kind) -> Array:
    array = values.from_pandas(column, str(column.name)).copy()
    given, present = values.kind_of(array), ~values.is_missing(array)
    if given == kind:
        return array
    whole = (given, kind) == ("float", "integer") and (array[present] % 1 == 0).all()
    if present.any() and not whole and (kind != "float" or given == "text"):
        raise DataFlowError(f"Field {column.name!r} holds {kind} values, and was given {given}.")
    return values.as_kind(array, kind)
