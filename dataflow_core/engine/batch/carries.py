"""Keeping the carry of nodes with unbounded memory. To the nodes below, each is a source."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from dataflow_core.engine.batch.tile import run_tile
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.call import Call
from dataflow_core.graph.carry import CarryNode, consume, origin_bar
from dataflow_core.graph.data.block import Block, Entities, width
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.tail import Tail
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Step
from dataflow_core.graph.source import Reader
from dataflow_core.sources.feed import ReaderSource
from dataflow_core.sources.readers.memory import block_reader
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import EMPTY, Span

# Gives a node's inputs on some bars. The plan's outputs are those inputs.
Supply: TypeAlias = Callable[[str, Plan, Span], Mapping[str, Block]]

_CELLS_AT_A_TIME = 1_000_000


class CarryState(Reader):
    """One node's carry, and its last outputs. `position` is the next bar to consume."""

    def __init__(self, step: Step, node: CarryNode, grid: Grid, embargo: int) -> None:
        self.step, self.node, self.grid, self._embargo = step, node, grid, embargo
        self.origin = origin_bar(node, grid)
        self.restore(self.origin, None, None)

    def restore(self, position: int, carry: Any, outputs: Block | None) -> None:
        self.position, self.carry = position, carry
        self.tail = None if outputs is None else Tail(outputs)
        self.entities, self.kinds = (outputs.entities, outputs.kinds) if outputs else (None, {})

    def holds(self, first: int) -> bool:
        """Whether it can give the bars from this one on without starting again."""
        return self.tail is None or self.tail.span.start <= max(first, self.origin)

    def consume(self, streams: Mapping[str, Block], span: Span, keep_from: int) -> None:
        step = self.step
        inputs = tuple(streams[name].over(span) for name in step.inputs)
        with blame_node(step.id, f"on {self.grid.name_bars(span)}"):
            call = Call(step.id, self.grid, span, inputs, step.input_names)
            block, self.carry = consume(self.node, call, self.carry)
        self.tail = self.tail or Tail(block.over(Span(span.start, span.start)))
        self.tail.write(block, keep_from)
        self.position, kept = span.stop, self.tail.block
        self.entities, self.kinds = kept.entities, kept.kinds

    def extent(self, as_of: int | None) -> Span:
        return Span(self.origin, self.position)

    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        assert self.tail is not None
        return self.tail.over(span).select(fields).for_entities(entities).map(lambda a: a.copy())

    def rows(self, span: Span) -> Rows:
        return block_reader(self.read_all(span, None), self._embargo).rows(span)


class Carries:
    """Those of a plan's nodes that have a carry, inputs first."""

    def __init__(self, plan: Plan, embargo: int = 0) -> None:
        self.nodes = {
            step.id: CarryState(step, step.node, plan.grids[step.id], embargo)
            for step in plan.steps
            if isinstance(step.node, CarryNode)
        }
        given = {id: ReaderSource(carried, embargo) for id, carried in self.nodes.items()}
        self._graph = plan.graph.cut_at(given) if given else plan.graph

    def below(self, plan: Plan, outputs: Sequence[str] | None = None) -> Plan:
        """A plan in which they are sources."""
        if not self.nodes and outputs is None:
            return plan
        outputs = list(dict.fromkeys(outputs or plan.outputs))
        return plan.derive(self._graph, outputs)

    def advance(self, plan: Plan, wanted: Mapping[str, Span], supply: Supply) -> Plan:
        """Consume the bars that `wanted` needs. Returns the plan that can then give them."""
        below = self.below(plan)
        if self.nodes:
            probed = {name: span.or_previous_bar() for name, span in wanted.items()}
            self.reach(plan, below.spans(probed), supply)
        return below

    def reach(self, plan: Plan, spans: Mapping[str, Span], supply: Supply) -> None:
        """Have each node hold these bars of its output."""
        needs, work = dict(spans), []
        for id, carried in reversed(self.nodes.items()):
            if id in needs:
                if not carried.holds(needs[id].start):
                    carried.restore(carried.origin, None, None)
                stop = max(min(needs[id].stop, plan.stops[id]), carried.position)
                todo, above = Span(carried.position, stop), self.below(plan, carried.step.inputs)
                if carried.tail and not todo:
                    continue
                work.append((id, above, todo))
                for name, span in above.spans(above.on(todo.or_previous_bar())).items():
                    needs[name] = needs.get(name, EMPTY) | span
        for id, above, todo in reversed(work):
            carried = self.nodes[id]
            size = max(
                _CELLS_AT_A_TIME // max(width(r.entities) for r in above.readers.values()), 1
            )
            # Even before its origin a node has columns, which consuming no bar tells.
            for first in range(todo.start, todo.stop, size) or [todo.start]:
                span = todo & Span(first, first + size)
                carried.consume(supply(id, above, span), span, needs[id].start)


def supply_in_batch(id: str, above: Plan, span: Span) -> Mapping[str, Block]:
    return run_tile(above, above.on(span))
