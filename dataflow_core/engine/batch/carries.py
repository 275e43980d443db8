"""Keep the carries of nodes with unbounded memory, such as `CumSum`, from one tile to the next.

Such a node consumes each bar once and keeps its last outputs. To the nodes below, it is a source.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

from typing_extensions import override

from dataflow_core.engine.batch.tile_runner import run_tile
from dataflow_core.engine.cache.node_cache import AT_ORIGIN, NodeCache
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import (
    TimeTile,
    below_carries,
    carry_needs,
    plan_carries,
)
from dataflow_core.graph.call import Call
from dataflow_core.graph.carry import CarryNode, consume, origin_bar
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.tail import Tail
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Step
from dataflow_core.graph.source import Reader
from dataflow_core.sources.feed import ReaderSource
from dataflow_core.sources.readers.memory import block_reader
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span

# (node id, upstream plan, bars) -> that node's inputs, which are the upstream plan's outputs.
Supply: TypeAlias = Callable[[str, Plan, Span], Mapping[str, Block]]


class CarryState(Reader):
    """One node's carry and its last outputs, which the nodes below read as they would a source.

    Attributes:
        position: The next bar to consume.
        tail: The last outputs, or None until the node has begun.
        cache_key: The cache's name for the carry, or None if the cache does not know it.
    """

    def __init__(self, step: Step, grid: Grid, embargo: int) -> None:
        assert isinstance(step.node, CarryNode)
        self.step, self.node, self.grid, self._embargo = step, step.node, grid, embargo
        self.origin = origin_bar(step.node, grid)
        self.restart()

    def restart(self) -> None:
        """Go back to the origin, with nothing consumed."""
        self.restore(self.origin, None, None)
        self.cache_key: str | None = AT_ORIGIN

    def restore(self, position: int, carry: Any, outputs: Block | None) -> None:
        """Take up a saved position, with the carry and the last outputs that it had."""
        self.position, self.carry, self.cache_key = position, carry, None
        self.tail = None if outputs is None else Tail(outputs)
        self.entities, self.kinds = (outputs.entities, outputs.kinds) if outputs else (None, {})

    def consume(
        self,
        streams: Mapping[str, Block],
        span: Span,
        keep_from: int,
        cache: NodeCache | None = None,
    ) -> None:
        """Feed the node its next bars. Its outputs before the bar `keep_from` may be dropped."""
        step = self.step
        inputs = tuple(streams[name].over(span) for name in step.inputs)
        call = Call(step.id, self.grid, span, inputs, step.input_names)
        with blame_node(step.id, f"on {self.grid.name_bars(span)}"):
            # Only a model is worth caching: a running sum takes less time than its key would.
            if cache and step.has_target and self.cache_key is not None:
                block, self.carry, self.cache_key = cache.consume(
                    step, call, self.cache_key, lambda: consume(self.node, call, self.carry)
                )
            else:
                (block, self.carry), self.cache_key = consume(self.node, call, self.carry), None
        self.tail = self.tail or Tail(block.over(Span(span.start, span.start)))
        self.tail.write(block, keep_from)
        self.position, kept = span.stop, self.tail.block
        self.entities, self.kinds = kept.entities, kept.kinds

    @override
    def extent(self, as_of: int | None) -> Span:
        return Span(self.origin, self.position)

    @override
    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        assert self.tail is not None
        return self.tail.over(span).select(fields).for_entities(entities).map(lambda a: a.copy())

    @override
    def rows(self, span: Span) -> Rows:
        return block_reader(self.read_all(span, None), self._embargo).rows(span)


class Carries:
    """The states of all of a plan's nodes that have a carry.

    Attributes:
        nodes: Each state by node id, inputs first.
        graph: The plan's graph, with each such node replaced by a source that reads its state.
    """

    def __init__(self, plan: Plan, embargo: int = 0) -> None:
        self.nodes = {
            step.id: CarryState(step, plan.grids[step.id], embargo)
            for step in plan.steps
            if isinstance(step.node, CarryNode)
        }
        sources = {id: ReaderSource(state, embargo) for id, state in self.nodes.items()}
        self.graph = plan.graph.cut_at(sources) if sources else plan.graph

    def plan_below(self, plan: Plan, outputs: Sequence[str] | None = None) -> Plan:
        """Return the plan, or one for other outputs, in which these nodes are sources."""
        if not self.nodes and outputs is None:
            return plan
        return below_carries(plan, self.graph, outputs or plan.outputs)

    def consume_for_outputs(
        self,
        plan: Plan,
        wanted: Mapping[str, Span],
        supply: Supply,
        remaining: Mapping[str, Span] | None = None,
    ) -> Plan:
        """Consume the bars that these outputs need, and return the plan that can then give them.

        `remaining` is what the same run wants from here to its end, for which outputs are kept.
        """
        if not self.nodes:
            return plan
        tile = TimeTile(wanted, remaining or wanted)
        below = self.plan_below(plan, [*plan.outputs, *tile.remaining])
        needed, needed_later = carry_needs(below, tile)
        self.consume_until_held(plan, needed, supply, needed_later)
        return below

    def consume_until_held(
        self,
        plan: Plan,
        needed: Mapping[str, Span],
        supply: Supply,
        needed_later: Mapping[str, Span] | None = None,
    ) -> None:
        """Consume bars until each node holds the needed bars of its own output."""
        held = {id: state.tail.span for id, state in self.nodes.items() if state.tail}
        for stretch in plan_carries(plan, self.graph, held, needed, needed_later):
            inputs = supply(stretch.id, stretch.inputs, stretch.span)
            state = self.nodes[stretch.id]
            if stretch.restarts:
                state.restart()
            state.consume(inputs, stretch.span, stretch.keep_from, plan.cache)


def supply_in_batch(id: str, inputs: Plan, span: Span) -> Mapping[str, Block]:
    """Compute a carry's inputs from the data as it stands. It is the simplest `Supply`."""
    return run_tile(inputs, inputs.on(span))
