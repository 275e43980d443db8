"""A graph as a part of a `System`: it gives one bar at a time, and writes to its sinks."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.batch.sinks import find_sink_forecasts, write_sink
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.decision import blocks_of
from dataflow_core.engine.streaming.stream import Stream, next_decision_time
from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.graph import Graph
from dataflow_core.graph.node import Step
from dataflow_core.graph.source import steps_ahead
from dataflow_core.timeline.clocks import Clock, ReplayClock, WallClock
from dataflow_core.timeline.span import Span


class SystemGraph:
    """One graph of a system, with its sources open.

    Args:
        names: Maps each of the system's names for the graph's streams to that stream.
        names_read: All of the system's names that some part reads.
        fed_sources: The graph's sources that other parts feed.

    Attributes:
        exposed: Those of `names` that other parts or the result need.
    """

    def __init__(
        self,
        id: str,
        graph: Graph,
        names: Mapping[str, str],
        names_read: Collection[str],
        fed_sources: Sequence[str],
    ) -> None:
        self.exposed = {name: stream for name, stream in names.items() if name in names_read}
        self.exposed |= {f"{id}.{stream}": stream for stream in graph.final_streams()}
        for name, stream in self.exposed.items():
            if graph.producers[stream].is_sink:
                # Reading a sink gives what it stores.
                self.exposed[name] = graph.producers[stream].inputs[0]
        self._sinks = [step for step in graph.steps.values() if step.is_sink]
        outputs = [*self.exposed.values(), *(sink.inputs[0] for sink in self._sinks)]
        self.plan = Plan.open(graph, list(dict.fromkeys(outputs)))
        for source in fed_sources:
            if source not in self.plan.readers:
                sources = choices(source, self.plan.readers)
                raise DataFlowError(f"The graph {id!r} has no source {source!r}. It has: {sources}")
            if steps_ahead(graph.steps[source].node):
                raise DataFlowError(
                    f"The source {source!r} of the graph {id!r} has ahead=, but a system feeds it "
                    "only the present bar. Leave out ahead=, and feed later bars' values as fields."
                )
        self._is_fed = bool(fed_sources)
        self._stream: Stream | None = None

    def start(self, bars: Span, has_end: bool, embargo: int, clock: Clock | None) -> None:
        """Simulate all of these bars at once or, if it is fed or on a clock, begin a stream."""
        plan, self._embargo = self.plan, embargo
        plan.require_fitted()
        is_live = isinstance(clock, WallClock)
        self._sink_bars = {
            s.id: self._bars_for_sink(s, bars, has_end, is_live) for s in self._sinks
        }
        start, end = plan.grid.label(bars.start), plan.grid.label(bars.stop) if has_end else None
        if clock is None and not self._is_fed:
            wanted = {stream: plan.wanted(stream, start, end) for stream in self.exposed.values()}
            for sink in self._sinks:
                span = self._sink_bars[sink.id]
                wanted[sink.inputs[0]] = wanted.get(sink.inputs[0], span) | span
            self._simulated = compute_spans(plan, wanted, embargo)
            self._write_sinks(self._simulated)
            return
        for sink in self._sinks:
            if span := self._sink_bars[sink.id]:
                grid = plan.grids[sink.inputs[0]]
                start = min(start, grid.label(span.start))
                end = None if end is None else max(end, grid.label(span.stop - 1) + 1)
        # The system does the waiting. A ReplayClock only keeps the stream from polling.
        self._stream = Stream(plan, (start, end), embargo, None if is_live else ReplayClock())

    def run_bar(self, bar: int, time: pd.Timestamp, inputs: Mapping[str, Any]) -> dict[str, Block]:
        """Return one bar of each exposed stream. `inputs` has that bar of each fed source."""
        blocks = self._simulated if self._stream is None else self._step(bar, time, inputs)
        return {name: blocks[stream].over(Span.bar(bar)) for name, stream in self.exposed.items()}

    def _step(self, bar: int, time: pd.Timestamp, inputs: Mapping[str, Any]) -> Mapping[str, Block]:
        stream = self._stream
        assert stream is not None
        # A sink on another grid has decisions of its own, before the system's.
        while self._sinks and next_decision_time(stream) < self._decision_time(bar):
            self._write_sinks(blocks_of(stream.step()))
        for source, value in inputs.items():
            if value is not None:
                stream.push(source, time, value, known_at=time)
        blocks = blocks_of(stream.step())
        self._write_sinks(blocks)
        return blocks

    def _decision_time(self, bar: int) -> int:
        return self.plan.grid.completion(bar) + self._embargo

    def _bars_for_sink(self, sink: Step, bars: Span, has_end: bool, is_live: bool) -> Span:
        """Return a sink's bars that become complete during the system's, on whatever grid.

        So consecutive runs leave no gap between them. Bars beyond the data are left out, since
        their missing values would replace what the sink may hold.
        """
        stream = sink.inputs[0]
        grid, system_grid = self.plan.grids[stream], self.plan.grid
        first = grid.first_incomplete(system_grid.completion(bars.start - 1))
        stop = (
            grid.first_incomplete(system_grid.completion(bars.stop - 1)) if has_end else grid.stop
        )
        if self._is_fed:
            return Span(first, stop)
        extent = self.plan.extents[stream]
        if is_live:
            return Span(max(first, extent.start) if extent else first, stop)
        return Span(first, stop) & extent

    def _write_sinks(self, blocks: Mapping[str, Block]) -> None:
        for sink in self._sinks:
            block = blocks.get(sink.inputs[0])
            if block and (span := block.span & self._sink_bars[sink.id]):
                write_sink(sink, block.over(span), find_sink_forecasts(self.plan.graph, sink))
