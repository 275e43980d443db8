"""Running one tile of time in groups of entities or fields.

Nodes that can be split run together, one group at a time. A node that needs all columns is a
meeting point: the groups are joined for it, and what follows is split again.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

from dataflow_core.engine.batch.step_runner import WHOLE, Selection, run_step
from dataflow_core.engine.batch.strips import in_strips, run_strips
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data.block import Block, join_entities
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Step
from dataflow_core.timeline.span import Span

Names = tuple[Any, ...]


@dataclass(frozen=True)
class Axis:
    """`groups` is a size, or the groups by name; what they leave out makes one more."""

    kind: Literal["entities", "fields"]
    groups: int | tuple[Names, ...]

    def split(self, names: Sequence[Hashable]) -> list[set[Hashable]]:
        if isinstance(self.groups, int):
            return [set(names[at : at + self.groups]) for at in range(0, len(names), self.groups)]
        left, groups = set(names), []
        for group in self.groups:
            groups.append(left & set(group))
            left -= groups[-1]
        return [group for group in (*groups, left) if group]

    def of(self, block: Block) -> Names | None:
        return block.entities if self.kind == "entities" else tuple(block.fields)

    def through(self, plan: Plan, step: Step, inputs: Sequence[Names | None]) -> Names | None:
        """The columns that the step will give, if it can be run on some of them."""
        if self.kind == "entities":
            if step.is_source:
                return plan.readers[step.id].entities
            return step.entities(inputs) if step.node.per_entity else None
        if step.is_source:
            return tuple(plan.readers[step.id].kinds)
        return inputs[0] if step.node.per_field and len(set(inputs)) == 1 else None

    def join(self, parts: Sequence[Block], names: Names) -> Block:
        if self.kind == "entities":
            return join_entities(parts).for_entities(names)
        fields = {name: array for part in parts for name, array in part.fields.items()}
        return parts[0].with_fields(fields).select(names)


@dataclass(frozen=True)
class TileRun:
    """`spans` are the bars that each step must give. `chosen` is each step's group so far."""

    plan: Plan
    spans: Mapping[str, Span]
    axes: tuple[Axis, ...] = ()
    chosen: Mapping[str, Selection] | None = None

    def run(
        self, steps: Sequence[Step], given: Mapping[str, Block], keep: Collection[str]
    ) -> dict[str, Block]:
        streams, left = dict(given), list(steps)
        while left:
            batch, size = (
                ([], 0)
                if self.axes or self.chosen
                else in_strips(self.plan, left, self.spans, streams)
            )
            if batch:
                read = _needed(left[len(batch) :], keep)
                streams |= run_strips(self.plan, batch, self.spans, streams, read, size)
            elif not self.axes:
                batch = left[:1]
                columns = (self.chosen or {}).get(batch[0].id, WHOLE)
                streams |= run_step(self.plan, batch[0], self.spans[batch[0].id], streams, columns)
            elif names := self._splittable(left, streams):
                batch = [step for step in left if step.id in names]
                later = [step for step in left if step.id not in names]
                streams |= self._in_groups(batch, names, streams, _needed(later, keep))
            else:
                batch = left[:1]
                streams |= replace(self, axes=self.axes[1:]).run(batch, streams, batch[0].streams)
            left = [step for step in left if step not in batch]
            needed = _needed(left, keep)
            streams = {name: block for name, block in streams.items() if name in needed}
        return streams

    def _splittable(self, steps: Sequence[Step], streams: Mapping[str, Block]) -> dict[str, Names]:
        axis = self.axes[0]
        known = {name: axis.of(block) for name, block in streams.items()}
        names = {}
        for step in steps:
            ready = all(name in known for name in step.inputs)
            if ready and (own := axis.through(self.plan, step, [known[n] for n in step.inputs])):
                names[step.id] = own
                known.update(dict.fromkeys(step.streams, own))
        return names

    def _in_groups(
        self,
        batch: Sequence[Step],
        names: Mapping[str, Names],
        streams: Mapping[str, Block],
        keep: Collection[str],
    ) -> dict[str, Block]:
        axis = self.axes[0]
        parts: dict[str, list[Block]] = {n: [] for s in batch for n in s.streams if n in keep}
        for group in axis.split(list(dict.fromkeys(n for own in names.values() for n in own))):
            own = {id: tuple(n for n in names[id] if n in group) for id in names}
            # A step with no column in the group runs on one, since its readers need its shape.
            chosen = {
                id: replace(
                    (self.chosen or {}).get(id, WHOLE), **{axis.kind: own[id] or names[id][:1]}
                )
                for id in names
            }
            done = replace(self, axes=self.axes[1:], chosen=chosen).run(batch, streams, parts)
            for name in parts:
                if own[self.plan.graph.producers[name].id]:
                    parts[name].append(done[name])
        joined = {}
        for name, blocks in parts.items():
            with blame_node(id := self.plan.graph.producers[name].id):
                joined[name] = axis.join(blocks, names[id])
        return joined


def _needed(later: Sequence[Step], keep: Collection[str]) -> set[str]:
    return {*keep, *(name for step in later for name in step.inputs)}
