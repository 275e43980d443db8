"""Run a graph on one tile of time, in the column groups that the planner chose.

Nodes that can be split run together, one group at a time. A node that needs all columns is a
meeting point: the groups are joined for it, and what follows is split again.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from dataflow_core.engine.batch.step_runner import run_step
from dataflow_core.engine.batch.strips import choose_strips, run_strips
from dataflow_core.engine.column_groups import (
    ALL_COLUMNS,
    NO_GROUPS,
    Axis,
    ColumnGroups,
    Selection,
)
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import plan_warm_up
from dataflow_core.engine.tiles import Names
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Step
from dataflow_core.timeline.span import Span


def run_tile(
    plan: Plan, wanted: Mapping[str, Span], groups: ColumnGroups = NO_GROUPS
) -> dict[str, Block]:
    """Return the wanted bars of each stream, computed from exactly the warm-up that they need."""
    streams = _run_spans(plan, plan_warm_up(plan, wanted), groups, keep=wanted)
    return {name: streams[name].over(span) for name, span in wanted.items()}


def run_with_warm_up(
    plan: Plan, wanted: Mapping[str, Span], keep: Collection[str]
) -> dict[str, Block]:
    """Run one tile, and return the streams in `keep` with the warm-up that their readers needed."""
    return _run_spans(plan, plan.spans(wanted), NO_GROUPS, keep)


def run_step_in_groups(
    plan: Plan,
    step: Step,
    span: Span,
    inputs: Mapping[str, Block],
    groups: ColumnGroups,
    selection: Selection,
) -> dict[str, Block]:
    """Run one node, on one group of entities or on all, just as `run_tile` would.

    It is a worker's task.
    """
    axes = replace(groups, entities=None).axes if selection.entities else groups.axes
    runner = _TileRunner(plan, {step.id: span}, groups, axes, {step.id: selection})
    return runner.run([step], inputs, step.streams)


def _run_spans(
    plan: Plan, spans: Mapping[str, Span], groups: ColumnGroups, keep: Collection[str]
) -> dict[str, Block]:
    steps = [step for step in plan.steps if step.id in spans]
    return _TileRunner(plan, spans, groups, groups.axes).run(steps, {}, keep)


@dataclass(frozen=True)
class _TileRunner:
    """Splits along its first axis, and hands each group to a runner with the remaining axes.

    Attributes:
        spans: The bars that each step must give.
        selections: The columns that the outer axes have chosen for each step.
    """

    plan: Plan
    spans: Mapping[str, Span]
    groups: ColumnGroups
    axes: tuple[Axis, ...]
    selections: Mapping[str, Selection] = field(default_factory=dict)

    def run(
        self, steps: Sequence[Step], given: Mapping[str, Block], keep: Collection[str]
    ) -> dict[str, Block]:
        """Run the steps and return the streams in `keep`. Others are dropped once they are read."""
        streams, waiting = dict(given), list(steps)
        while waiting:
            ran = self._run_next(waiting, streams, keep)
            waiting = [step for step in waiting if step not in ran]
            needed = _still_needed(waiting, keep)
            streams = {name: block for name, block in streams.items() if name in needed}
        return streams

    def _run_next(
        self, steps: Sequence[Step], streams: dict[str, Block], keep: Collection[str]
    ) -> Sequence[Step]:
        """Run as many steps as go together, add their outputs to `streams`, and return them."""
        if self.axes:
            if columns := self._splittable(steps, streams):
                chain = [step for step in steps if step.id in columns]
                later = [step for step in steps if step.id not in columns]
                streams |= self._run_by_group(chain, columns, streams, _still_needed(later, keep))
                return chain
            inner = replace(self, axes=self.axes[1:])
            streams |= inner.run(steps[:1], streams, steps[0].streams)
            return steps[:1]
        if not self.selections and (strips := choose_strips(self.plan, steps, self.spans, streams)):
            needed = _still_needed(steps[len(strips.steps) :], keep)
            streams |= run_strips(self.plan, strips, self.spans, streams, needed)
            return strips.steps
        streams |= self._run_one(steps[0], streams)
        return steps[:1]

    def _run_one(self, step: Step, streams: Mapping[str, Block]) -> dict[str, Block]:
        span, selection = self.spans[step.id], self.selections.get(step.id, ALL_COLUMNS)
        axis, entities = self.groups.entities, selection.entities
        if not (axis and entities) or len(subgroups := axis.subdivide(entities)) == 1:
            return run_step(self.plan, step, span, streams, selection)
        parts = [
            run_step(self.plan, step, span, streams, axis.select(selection, subgroup))
            for subgroup in subgroups
        ]
        with blame_node(step.id):
            return {name: axis.join([p[name] for p in parts], entities) for name in step.streams}

    def _splittable(self, steps: Sequence[Step], streams: Mapping[str, Block]) -> dict[str, Names]:
        """Return the columns of each step that can run by group before the next meeting point."""
        axis = self.axes[0]
        known = {name: axis.columns(block) for name, block in streams.items()}
        splittable = {}
        for step in steps:
            if all(name in known for name in step.inputs):
                inputs = [known[name] for name in step.inputs]
                if columns := axis.output_columns(self.plan, step, inputs):
                    splittable[step.id] = columns
                    known.update(dict.fromkeys(step.streams, columns))
        return splittable

    def _run_by_group(
        self,
        steps: Sequence[Step],
        columns: Mapping[str, Names],
        streams: Mapping[str, Block],
        keep: Collection[str],
    ) -> dict[str, Block]:
        axis = self.axes[0]
        groups = {id: axis.split(names) for id, names in columns.items()}
        makers = {name: step.id for step in steps for name in step.streams if name in keep}
        parts: dict[str, list[Block]] = {name: [] for name in makers}
        for number in range(max(map(len, groups.values()))):
            members = {id: split[number] for id, split in groups.items() if number < len(split)}
            selections = {
                id: axis.select(
                    self.selections.get(id, ALL_COLUMNS), columns_to_run(group, columns[id])
                )
                for id, group in members.items()
            }
            inner = replace(self, axes=self.axes[1:], selections=selections)
            blocks = inner.run([step for step in steps if step.id in members], streams, makers)
            for name, id in makers.items():
                if members.get(id):
                    parts[name].append(blocks[name])
        joined = {}
        for name, id in makers.items():
            with blame_node(id):
                joined[name] = axis.join(parts[name], columns[id])
        return joined


def columns_to_run(group: Names, columns: Names) -> Names:
    """Return the columns on which a step runs for a group.

    A step with no column in the group runs on its first, since its readers need its field types.
    """
    return group or columns[:1]


def _still_needed(later: Sequence[Step], keep: Collection[str]) -> set[str]:
    return {*keep, *(name for step in later for name in step.inputs)}
