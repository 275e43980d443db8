"""The arrays that travel between nodes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data import values
from dataflow_core.graph.data.values import Array, Floats, Kind
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span

Entity: TypeAlias = str | int
Entities: TypeAlias = tuple[Entity, ...] | None


@dataclass(frozen=True, eq=False)
class Block:
    """A span of one stream. Each field is an array of (entities, bars), never written to.

    A stream without entities has `entities=None` and one row per array.
    """

    grid: Grid
    span: Span
    entities: Entities
    fields: Mapping[str, Array]
    # One array of all the fields that nothing else refers to, so that a result can keep it.
    backing: Array | None = dataclasses.field(default=None, init=False, repr=False)

    @classmethod
    def blank(cls, grid: Grid, span: Span, entities: Entities, kinds: Mapping[str, Kind]) -> Block:
        shape = (width(entities), len(span))
        return cls(grid, span, entities, {f: values.blank(shape, k) for f, k in kinds.items()})

    @property
    def kinds(self) -> dict[str, Kind]:
        return {name: values.kind_of(array) for name, array in self.fields.items()}

    def field(self, name: str) -> Array:
        if name not in self.fields:
            raise DataFlowError(
                f"It reads field {name!r}, but its input has: {choices(name, self.fields)}"
            )
        return self.fields[name]

    def floats(self, name: str) -> Floats:
        array = self.field(name)
        if array.dtype == object and not values.is_missing(array).all():
            texts = array[~values.is_missing(array)]
            example = texts[np.argmax(pd.isna(pd.to_numeric(texts, errors="coerce")))]
            raise DataFlowError(
                f"It needs numbers, but field {name!r} holds text such as {example!r}. "
                "Leave the field out with nodes.Select or fields=, or mend the data."
            )
        return values.as_floats(array)

    def with_fields(self, fields: Mapping[str, Array], span: Span | None = None) -> Block:
        return Block(self.grid, self.span if span is None else span, self.entities, fields)

    def map(self, change: Callable[[Array], Array], span: Span | None = None) -> Block:
        return self.with_fields({name: change(a) for name, a in self.fields.items()}, span)

    def select(self, names: Iterable[str]) -> Block:
        return self.with_fields({name: self.field(name) for name in names})

    def over(self, span: Span) -> Block:
        """These bars: a view where the block has them all, else padded with missing rows."""
        if span == self.span:
            return self
        shared = span & self.span
        if len(shared) == len(span):
            return self.map(lambda array: array[:, shared.within(self.span)], span)
        padded, inside = self.empty_like(span), shared.within(span) if shared else slice(0, 0)
        for array, own in zip(padded.fields.values(), self.fields.values(), strict=True):
            array[:, : inside.start] = array[:, inside.stop :] = values.MISSING[values.kind_of(own)]
            values.copy_into(array[:, inside], own[:, shared.within(self.span)])
        return padded.with_fields(padded.fields)

    def empty_like(self, span: Span) -> Block:
        """A block like this one on other bars, for the caller to fill."""
        shape = width(self.entities), len(span)
        if any(array.dtype != np.float64 for array in self.fields.values()):
            return self.map(lambda array: np.empty(shape, array.dtype), span)
        backing = np.empty((len(self.fields), *shape))
        block = self.with_fields(dict(zip(self.fields, backing, strict=True)), span)
        object.__setattr__(block, "backing", backing)
        return block

    def for_entities(self, entities: Entities) -> Block:
        """These entities, in this order. A block without entities repeats for each."""
        if entities == self.entities or entities is None:
            return self
        if self.entities is None:
            shape = (len(entities), len(self.span))
            return replace(self.map(lambda a: np.broadcast_to(a, shape)), entities=entities)
        row_of = {entity: row for row, entity in enumerate(self.entities)}
        rows = np.array([row_of.get(entity, -1) for entity in entities], np.intp)
        if (rows >= 0).all():
            return replace(self.map(lambda array: array[rows]), entities=entities)
        padded = Block.blank(self.grid, self.span, entities, self.kinds)
        for name, array in padded.fields.items():
            array[rows >= 0] = self.fields[name][rows[rows >= 0]]
        return padded


def width(entities: Entities) -> int:
    return 1 if entities is None else len(entities)


def sorted_entities(entities: Iterable[Entity]) -> tuple[Entity, ...]:
    return tuple(sorted(entities, key=lambda entity: (isinstance(entity, str), entity)))


def all_entities(groups: Iterable[Entities]) -> Entities:
    """The entities of several streams: as they stand if they agree, else sorted."""
    distinct = list(dict.fromkeys(group for group in groups if group is not None))
    if len(distinct) <= 1:
        return distinct[0] if distinct else None
    return sorted_entities({entity for group in distinct for entity in group})


def join_in_time(tiles: Sequence[Block]) -> Block:
    """Join consecutive tiles. One that lacks a field or an entity has it missing."""
    first = tiles[0]
    if len(tiles) == 1:
        return first
    entities = all_entities(tile.entities for tile in tiles)
    tiles = [tile.for_entities(entities) for tile in tiles]
    span = Span(first.span.start, tiles[-1].span.stop)
    return Block(first.grid, span, entities, _concatenate(tiles, axis=1))


def join_entities(groups: Sequence[Block]) -> Block:
    entities = tuple(entity for group in groups for entity in group.entities or ())
    return Block(groups[0].grid, groups[0].span, entities, _concatenate(groups, axis=0))


def _concatenate(blocks: Sequence[Block], axis: int) -> dict[str, Array]:
    kinds = {name: kind for block in blocks for name, kind in block.kinds.items()}

    def piece(block: Block, name: str) -> Array:
        if name in block.fields:
            return block.fields[name]
        return values.blank((width(block.entities), len(block.span)), kinds[name])

    return {f: values.concatenate([piece(b, f) for b in blocks], axis, f) for f in kinds}
