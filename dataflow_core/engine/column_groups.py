"""The groups of entities and of fields in which a tile runs. The planner makes them.

A node's columns are known only when it runs, since a user's node may return any. So the groups
are rules: given a step's columns, they say which of them go together.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.tiles import ColumnCut, Names
from dataflow_core.graph.data.block import Block, Entities, Entity, join_entities
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Step


@dataclass(frozen=True)
class Selection:
    """The columns on which a node is run. None stands for all of them."""

    entities: Entities = None
    fields: tuple[str, ...] | None = None


ALL_COLUMNS = Selection()


@dataclass(frozen=True)
class EntityGroups:
    """Numbered groups of entities, which are the same for every step and tile of a run.

    Attributes:
        numbers: The group of each entity that a source has. One that a node makes up, such as a
            total, belongs to group 0.
    """

    cut: ColumnCut
    numbers: Mapping[Entity, int]
    count: int

    @classmethod
    def of(cls, cut: ColumnCut, entities: Names) -> EntityGroups:
        """Cut the sources' entities into groups."""
        groups = cut.split(entities)
        numbers = {entity: number for number, group in enumerate(groups) for entity in group}
        return cls(cut, numbers, max(len(groups), 1))

    def split(self, entities: Names) -> list[Names]:
        """Sort a step's entities into the groups, of which some may stay empty."""
        groups: list[list[Entity]] = [[] for _ in range(self.count)]
        for entity in entities:
            groups[self.numbers.get(entity, 0)].append(entity)
        return list(map(tuple, groups))

    def subdivide(self, group: Names) -> list[Names]:
        """Cut one group again if entities that a node made up have swollen it."""
        is_as_planned = all(entity in self.numbers for entity in group)
        return [group] if is_as_planned else self.cut.split(group)

    def columns(self, block: Block) -> Names | None:
        """Return a block's entities."""
        return block.entities

    def output_columns(
        self, plan: Plan, step: Step, inputs: Sequence[Names | None]
    ) -> Names | None:
        """Return the entities that a step will give, or None if it must run on all at once."""
        if step.is_source:
            return plan.readers[step.id].entities
        with blame_node(step.id):
            return step.entities(inputs) if step.node.per_entity else None

    def select(self, selection: Selection, group: Names) -> Selection:
        """Narrow a selection to these entities."""
        return replace(selection, entities=group)

    def join(self, parts: Sequence[Block], entities: Names) -> Block:
        """Join the groups' blocks, with the entities in this order."""
        return join_entities(parts).for_entities(entities)


@dataclass(frozen=True)
class FieldGroups:
    """Groups of fields, which are cut from each step's own fields."""

    cut: ColumnCut

    def split(self, fields: Names) -> list[Names]:
        """Cut a step's fields into groups."""
        return self.cut.split(fields)

    def columns(self, block: Block) -> Names | None:
        """Return a block's fields."""
        return tuple(block.fields)

    def output_columns(
        self, plan: Plan, step: Step, inputs: Sequence[Names | None]
    ) -> Names | None:
        """Return the fields that a step will give, or None if it must run on all at once."""
        if step.is_source:
            return tuple(plan.readers[step.id].kinds)
        return inputs[0] if step.node.per_field and len(set(inputs)) == 1 else None

    def select(self, selection: Selection, group: Names) -> Selection:
        """Narrow a selection to these fields."""
        return replace(selection, fields=group)

    def join(self, parts: Sequence[Block], fields: Names) -> Block:
        """Join the groups' blocks, with the fields in this order."""
        arrays = {name: array for part in parts for name, array in part.fields.items()}
        return parts[0].with_fields(arrays).select(fields)


Axis: TypeAlias = EntityGroups | FieldGroups


@dataclass(frozen=True)
class ColumnGroups:
    """How a run's columns are split: by entity, and within that by field. None is no split."""

    entities: EntityGroups | None = None
    fields: FieldGroups | None = None

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The splits that apply, the outer one first."""
        return tuple(axis for axis in (self.entities, self.fields) if axis)


NO_GROUPS = ColumnGroups()
