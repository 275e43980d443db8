"""A graph that goes on bar by bar: its lanes, carries and sources, with no clock."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.batch.simulation import simulate_tile
from dataflow_core.engine.batch.single_bar import output_groups
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.decision import Decision
from dataflow_core.engine.streaming.fast_path import FastPath
from dataflow_core.engine.streaming.inbox import Inbox
from dataflow_core.engine.streaming.incremental import IncrementalRunner
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.source import Reader, Source, open_source
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import EVERYTHING, Span

NEVER = EVERYTHING.stop


class StreamEngine:
    """`watch` sees each lane's streams as they are decided."""

    def __init__(
        self, plan: Plan, embargo: int, bars: Callable[[Grid], Span], carries: Carries
    ) -> None:
        self.plan, self.embargo, self.carries = plan, embargo, carries
        self.readers: dict[str, Reader] = dict(plan.readers)
        self.inboxes: dict[str, Inbox] = {}
        self.watch: Callable[[Mapping[str, Block], int], None] | None = None
        self.lanes = [
            IncrementalRunner(lane, bars(lane.grid), embargo)
            for lane in output_groups(carries.below(plan))
        ]
        self.decided = max(lane.grid.completion(lane.bar - 1) for lane in self.lanes) + embargo
        self._feeders: dict[str, IncrementalRunner] = {}
        self._warm_carries()
        self._tickers: dict[object, FastPath | None] = {}

    @property
    def moment(self) -> int:
        """The next decision time, or NEVER."""
        return min(lane.moment for lane in self.lanes)

    def poll(self) -> None:
        for id, reader in self.readers.items():
            source = self.plan.graph.steps[id].node
            if id not in self.inboxes and isinstance(source, Source):
                with blame_node(id):
                    if not (opened := open_source(source)).grid.has_bars_of(reader.grid):
                        raise DataFlowError(f"Its bars are now {opened.grid}, not {reader.grid}.")
                self.readers[id] = opened

    def push(self, id: str, bar: int, given: Any, known_at: int) -> None:
        inbox = self.inboxes.get(id) or self._inbox_after_history(id)
        inbox.put(bar, given, max(known_at, self.decided + 1))
        self.inboxes[id] = inbox

    def step(self) -> Decision:
        moment = self.moment
        while self._feeders and (due := min(f.moment for f in self._feeders.values())) <= moment:
            for id, feeder in self._feeders.items():
                if feeder.moment == due:
                    inputs, bar = self._decide(feeder), Span.bar(feeder.bar)
                    self.carries.nodes[id].consume(inputs, bar, self.needed_from(id))
                    feeder.move_to(bar.stop)
        blocks, lanes = {}, [lane for lane in self.lanes if lane.moment == moment]
        for lane in lanes:
            streams = self._decide(lane)
            for name in lane.plan.outputs:
                blocks[name] = streams[name].over(Span.bar(lane.bar)).map(np.copy)
        # Only now, so that after an error the same bars are tried again.
        for lane in lanes:
            lane.move_to(lane.bar + 1)
        self.decided = moment
        return Decision(blocks, moment)

    def start_ticking(self) -> FastPath | None:
        """None if the graph, or what waits in its inboxes, needs the general way."""
        inboxes, (lane, *others) = self.inboxes, self.lanes
        if (
            others
            or self._feeders
            or inboxes.keys() != self.readers.keys()
            or any(i.waiting for i in inboxes.values())
        ):
            return None
        if any(inbox.tail.span.stop > lane.bar for inbox in inboxes.values()):
            return None
        if (shape := tuple(inbox.entities for inbox in inboxes.values())) not in self._tickers:
            self._tickers = {shape: FastPath.of(lane, inboxes)}
        if ticker := self._tickers[shape]:
            ticker.take_over(inboxes)
        return ticker

    def stop_ticking(self) -> None:
        for ticker in filter(None, self._tickers.values()):
            ticker.hand_back(self.inboxes)
            self.decided = ticker.grid.completion(ticker.bar - 1) + self.embargo

    def needed_from(self, id: str) -> int:
        """The oldest bar of a node that any decision still to come reads."""
        running = [lane for lane in (*self.lanes, *self._feeders.values()) if id in lane.spans]
        return min(lane.spans[id].start for lane in running)

    def _decide(self, lane: IncrementalRunner) -> dict[str, Block]:
        def read(id: str, span: Span) -> Block:
            if id in self.inboxes:
                return self.inboxes[id].read(span, lane.moment, self.needed_from(id))
            with blame_node(id):
                return (self.carries.nodes.get(id) or self.readers[id]).read_all(span, lane.moment)

        streams = lane.decide(read)
        if self.watch:
            self.watch(streams, lane.moment)
        return streams

    def _inbox_after_history(self, id: str) -> Inbox:
        reader, first = self.readers[id], self.needed_from(id)
        stop = max(reader.grid.first_incomplete(self.moment), first)
        return Inbox(reader.read_all(Span(first, stop), self.moment))

    def _warm_carries(self) -> None:
        """Consume the bars decided before the first decision; a feeder then brings each next."""
        nodes, needs, first = self.carries.nodes, {}, self.moment - self.embargo - 1
        if not nodes or self.moment == NEVER:
            return
        plan = replace(self.plan, as_of=first)
        for id, carried in nodes.items():
            bars = Span(
                max(carried.grid.first_incomplete(first), carried.position), carried.grid.stop
            )
            above = self.carries.below(self.plan, carried.step.inputs)
            self._feeders[id] = IncrementalRunner(above, bars, self.embargo)
        for id, feeder in self._feeders.items():
            needs[id] = Span(min(self.needed_from(id), feeder.bar - 1), feeder.bar)

        def supply(id: str, above: Plan, span: Span) -> Mapping[str, Block]:
            return simulate_tile(above.at(None), above.on(span), self.embargo)

        self.carries.reach(plan, needs, supply)
