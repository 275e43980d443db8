"""Deciding bar after bar, computing only what is new or what a late row has made stale."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dataflow_core.engine.batch.step_runner import build_call, run_step
from dataflow_core.engine.fallbacks import FallbackNotes
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.tail import Tail
from dataflow_core.graph.node import Step
from dataflow_core.timeline.span import EVERYTHING, Span

# Both lie after every real time and bar, so they never win a `min`.
_END_OF_TIME = EVERYTHING.stop
_UNCHANGED = EVERYTHING.stop


class IncrementalRunner:
    """A runner for one output group, which keeps each node's last bars between decisions.

    Args:
        fallbacks: Where it notes that a node fell back on a simpler method.

    Attributes:
        bar: The next bar to decide.
        stop: The bar after the last one to decide.
        spans: The bars of each node that deciding `bar` needs, warm-up included.
        decision_time: When `bar` is due, in nanoseconds. After the last bar, the end of time.
    """

    def __init__(self, plan: Plan, bars: Span, embargo: int, fallbacks: FallbackNotes) -> None:
        # Every bar that a decision reads is complete, wherever the history ended.
        plan = plan.at(_END_OF_TIME)
        self.plan, self.grid, self.stop = plan, plan.grid, bars.stop
        self._embargo, self._fallbacks = embargo, fallbacks
        self._tails: dict[str, Tail] = {}
        self._previous_sources: dict[str, Block] = {}
        self.move_to(bars.start)

    def move_to(self, bar: int) -> None:
        """Make `bar` the next bar to decide."""
        self.bar = bar
        self.spans = self.plan.spans(self.plan.on(Span.bar(bar)))
        if bar < self.stop:
            self.decision_time = self.grid.completion(bar) + self._embargo
        else:
            self.decision_time = _END_OF_TIME

    def decide(self, read: Callable[[str, Span], Block]) -> dict[str, Block]:
        """Compute `bar`, and return every stream with its warm-up.

        The blocks are views, which hold until the next call.

        Args:
            read: Returns some bars of a source, as known at `decision_time`.
        """
        streams = {id: read(id, self.spans[id]) for id in self.plan.readers}
        stale_from = {id: self._find_first_change(id, block) for id, block in streams.items()}
        self._previous_sources = dict(streams)
        try:
            for step in self.plan.steps:
                if not step.is_source:
                    first_stale = self._update_node(step, streams, stale_from)
                    stale_from |= dict.fromkeys(step.streams, first_stale)
        except BaseException:
            # The next call would not see these changes again, so it must compute everything.
            self._tails.clear()
            raise
        return streams

    def _find_first_change(self, id: str, block: Block) -> int:
        """Return a source's first bar that differs from the last decision's, or `_UNCHANGED`.

        If its columns have changed, every node's kept bars are dropped instead.
        """
        previous = self._previous_sources.get(id)
        if previous is None or (previous.entities, previous.kinds) != (block.entities, block.kinds):
            self._tails.clear()
            return _UNCHANGED
        overlap, first = previous.span & block.span, _UNCHANGED
        for name, array in block.fields.items():
            old = previous.fields[name][:, overlap.slice_in(previous.span)]
            same = values.same_cells(old, array[:, overlap.slice_in(block.span)])
            if not same.all():
                first = min(first, overlap.start + int(np.argmin(same.all(axis=0))))
        return first

    def _update_node(
        self, step: Step, streams: dict[str, Block], stale_from: dict[str, int]
    ) -> int:
        """Compute a node's new and stale bars, and add its outputs to `streams`.

        Returns the first of its bars that may have changed, or `_UNCHANGED`.
        """
        span, grids = self.spans[step.id], self.plan.grids
        first_stale = _UNCHANGED
        for name in step.inputs:
            if stale_from[name] != _UNCHANGED:
                # The input may lie on another grid, so its bar is converted by way of its time.
                moment = grids[name].completion(stale_from[name])
                first_stale = min(first_stale, grids[step.streams[0]].first_incomplete(moment - 1))
        tail = self._tails.get(step.streams[0])
        first_new = tail.span.stop if tail and tail.span.start <= span.start else span.start
        if to_compute := span & Span(min(first_stale, first_new), span.stop):
            for name, block in run_step(self.plan, step, to_compute, streams).items():
                if name in self._tails:
                    self._tails[name].write(block, span.start)
                else:
                    self._tails[name] = Tail(block)
            if step.can_fall_back:
                self._fallbacks.add_call(step, build_call(self.plan, step, to_compute, streams))
        for name in step.streams:
            streams[name] = self._tails[name].over(span)
        return first_stale
