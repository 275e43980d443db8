"""`Block`, the arrays that travel between nodes, and the functions that join blocks."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices, listing
from dataflow_core.graph.data import values
from dataflow_core.graph.data.values import Array, Floats, Kind
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span

Entity: TypeAlias = str | int
# A stream's entities in order, or None if it has none.
Entities: TypeAlias = tuple[Entity, ...] | None


@dataclass(frozen=True, eq=False)
class Block:
    """The values of one stream on a span of bars.

    Blocks share their arrays, so an array is never written to once its block is handed on.

    Attributes:
        entities: The entity of each array row. A stream without entities has None, and one row.
        fields: Each field's array, of shape (entities, bars).
        backing: One array that holds all the fields and that nothing else refers to, so that a
            result frame can keep it without a copy. Only `empty_like` sets it.
    """

    grid: Grid
    span: Span
    entities: Entities
    fields: Mapping[str, Array]
    backing: Array | None = dataclasses.field(default=None, init=False, repr=False)

    @classmethod
    def blank(cls, grid: Grid, span: Span, entities: Entities, kinds: Mapping[str, Kind]) -> Block:
        """Return a block in which every value is missing."""
        shape = (entity_count(entities), len(span))
        fields = {name: values.blank(shape, kind) for name, kind in kinds.items()}
        return cls(grid, span, entities, fields)

    @property
    def kinds(self) -> dict[str, Kind]:
        """The kind of each field, by name."""
        return {name: values.kind_of(array) for name, array in self.fields.items()}

    def field(self, name: str) -> Array:
        """Return one field's array, or raise an error that lists the fields there are."""
        if name not in self.fields:
            raise DataFlowError(
                f"It reads field {name!r}, but its input has: {choices(name, self.fields)}"
            )
        return self.fields[name]

    def floats(self, name: str) -> Floats:
        """Return one field as float64, with NaN where it is missing.

        Raise if it holds text, or an integer that a float would round.
        """
        array = self.field(name)
        if array.dtype == np.int64 and (integer := values.find_rounded_integer(array)):
            raise DataFlowError(
                f"It works in floats, which would round the integer {integer} of field {name!r}. "
                f"{values.LARGE_INTEGER_REPAIR}"
            )
        return self.rounded_floats(name)

    def rounded_floats(self, name: str) -> Floats:
        """Return one field as `floats` does, but round a large integer. See `integers.py`."""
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
        """Return a block of other fields on the same grid and entities, and on `span` if given."""
        return Block(self.grid, self.span if span is None else span, self.entities, fields)

    def map(self, change: Callable[[Array], Array], span: Span | None = None) -> Block:
        """Return a block with `change` applied to each field. Give `span` if that changes it."""
        return self.with_fields({name: change(array) for name, array in self.fields.items()}, span)

    def select(self, names: Iterable[str]) -> Block:
        """Return a block of only these fields, in this order."""
        return self.with_fields({name: self.field(name) for name in names})

    def over(self, span: Span) -> Block:
        """Return the block on other bars: a view if it has them all, else padded with missing."""
        if span == self.span:
            return self
        shared = span & self.span
        if len(shared) == len(span):
            return self.map(lambda array: array[:, shared.slice_in(self.span)], span)
        padded = self.empty_like(span)
        inside = shared.slice_in(span) if shared else slice(0, 0)
        for target, source in zip(padded.fields.values(), self.fields.values(), strict=True):
            missing = values.MISSING[values.kind_of(source)]
            target[:, : inside.start] = target[:, inside.stop :] = missing
            values.copy_into(target[:, inside], source[:, shared.slice_in(self.span)])
        # A new block has no `backing`, so no result will take these arrays for its own.
        return padded.with_fields(padded.fields)

    def empty_like(self, span: Span) -> Block:
        """Return a block like this one on other bars, uninitialized, for the caller to fill."""
        shape = entity_count(self.entities), len(span)
        if any(array.dtype != np.float64 for array in self.fields.values()):
            return self.map(lambda array: np.empty(shape, array.dtype), span)
        backing = np.empty((len(self.fields), *shape))
        block = self.with_fields(dict(zip(self.fields, backing, strict=True)), span)
        object.__setattr__(block, "backing", backing)
        return block

    def for_entities(self, entities: Entities) -> Block:
        """Return the block with these entities, in this order. One that it lacks is missing.

        A block without entities is repeated for each. None leaves the block as it is.
        """
        if entities == self.entities or entities is None:
            return self
        if self.entities is None:
            shape = (len(entities), len(self.span))
            return replace(self.map(lambda a: np.broadcast_to(a, shape)), entities=entities)
        row_of = {entity: row for row, entity in enumerate(self.entities)}
        rows = np.array([row_of.get(entity, -1) for entity in entities], np.intp)
        if (rows >= 0).all():
            return replace(self.map(lambda array: array[rows]), entities=entities)
        require_one_spelling([*self.entities, *entities])
        padded = Block.blank(self.grid, self.span, entities, self.kinds)
        for name, array in padded.fields.items():
            array[rows >= 0] = self.fields[name][rows[rows >= 0]]
        return padded


def entity_count(entities: Entities) -> int:
    """Return the number of rows in a field's array: one per entity, or one if there are none."""
    return 1 if entities is None else len(entities)


def sorted_entities(entities: Iterable[Entity]) -> tuple[Entity, ...]:
    """Return entities in their standard order: integers first, and then text."""
    return tuple(sorted(entities, key=lambda entity: (isinstance(entity, str), entity)))


def all_entities(groups: Iterable[Entities]) -> Entities:
    """Return the union of several streams' entities: in their order if all agree, else sorted."""
    distinct = list(dict.fromkeys(group for group in groups if group is not None))
    if len(distinct) <= 1:
        return distinct[0] if distinct else None
    union = sorted_entities({entity for group in distinct for entity in group})
    require_one_spelling(union)
    return union


def require_one_spelling(entities: Sequence[Entity]) -> None:
    """Raise if an entity is both an integer and its text, which would be two empty halves."""
    texts = {entity for entity in entities if isinstance(entity, str)}
    for entity in entities if texts else ():
        if not isinstance(entity, str) and str(entity) in texts:
            raise DataFlowError(
                f"The entity {entity} is a number in one place, and the text '{entity}' in "
                "another. Give it one type. Entities from CSV, Excel and JSON are always text."
            )


def require_shared_entity(left: Entities, right: Entities) -> None:
    """Raise if two inputs that are matched by entity have none in common."""
    if left and right and set(left).isdisjoint(right):
        require_one_spelling([*left, *right])
        raise DataFlowError(
            f"Its inputs have no entity in common: one has {listing(map(repr, left))}, and the "
            f"other {listing(map(repr, right))}. Spell them alike, or read a series that serves "
            "all entities without entity=."
        )


def join_in_time(tiles: Sequence[Block]) -> Block:
    """Join the blocks of consecutive tiles. A field or entity that one lacks is missing there."""
    first = tiles[0]
    if len(tiles) == 1:
        return first
    entities = all_entities(tile.entities for tile in tiles)
    tiles = [tile.for_entities(entities) for tile in tiles]
    span = Span(first.span.start, tiles[-1].span.stop)
    return Block(first.grid, span, entities, _concatenate(tiles, axis=1))


def join_entities(groups: Sequence[Block]) -> Block:
    """Join blocks that hold different entities on the same bars."""
    entities = tuple(entity for group in groups for entity in group.entities or ())
    return Block(groups[0].grid, groups[0].span, entities, _concatenate(groups, axis=0))


def _concatenate(blocks: Sequence[Block], axis: int) -> dict[str, Array]:
    """Concatenate each field along an axis, filling in missing values where a block lacks it."""
    kinds = {name: kind for block in blocks for name, kind in block.kinds.items()}

    def piece(block: Block, name: str) -> Array:
        if name in block.fields:
            return block.fields[name]
        return values.blank((entity_count(block.entities), len(block.span)), kinds[name])

    return {
        name: values.concatenate([piece(block, name) for block in blocks], axis, name)
        for name in kinds
    }
