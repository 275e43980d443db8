"""Deciding bar after bar, computing only what is new or what a late row has made stale."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dataflow_core.engine.batch.step_runner import run_step
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.tail import Tail
from dataflow_core.graph.node import Step
from dataflow_core.timeline.span import EVERYTHING, Span

_NONE = EVERYTHING.stop


class IncrementalRunner:
    """Outputs that share a grid. `bar` is the next to decide, and `moment` its decision time."""

    def __init__(self, plan: Plan, bars: Span, embargo: int) -> None:
        # Every bar that a decision reads is complete, wherever the history ended.
        plan = plan.at(_NONE)
        self.plan, self.grid, self.stop = plan, plan.grid, bars.stop
        self._embargo = embargo
        self._tails: dict[str, Tail] = {}
        self._seen: dict[str, Block] = {}
        self.move_to(bars.start)

    def move_to(self, bar: int) -> None:
        self.bar = bar
        self.spans = self.plan.spans(self.plan.on(Span.bar(bar)))
        self.moment = self.grid.completion(bar) + self._embargo if bar < self.stop else _NONE

    def decide(self, read: Callable[[str, Span], Block]) -> dict[str, Block]:
        """Every stream with its warm-up, as views that hold until the next call."""
        streams = {id: read(id, self.spans[id]) for id in self.plan.readers}
        stale = {id: self._first_change(id, block) for id, block in streams.items()}
        self._seen = dict(streams)
        try:
            for step in self.plan.steps:
                if not step.is_source:
                    stale |= dict.fromkeys(step.streams, self._renew(step, streams, stale))
        except BaseException:
            self._tails.clear()
            raise
        return streams

    def _first_change(self, id: str, block: Block) -> int:
        old = self._seen.get(id)
        if old is None or (old.entities, old.kinds) != (block.entities, block.kinds):
            self._tails.clear()
            return _NONE
        shared, first = old.span & block.span, _NONE
        for name, array in block.fields.items():
            a, b = old.fields[name][:, shared.within(old.span)], array[:, shared.within(block.span)]
            if not (same := values.same_cells(a, b)).all():
                first = min(first, shared.start + int(np.argmin(same.all(axis=0))))
        return first

    def _renew(self, step: Step, streams: dict[str, Block], stale: dict[str, int]) -> int:
        """Returns the first of its bars that may have changed."""
        span, grids = self.spans[step.id], self.plan.grids
        changed = _NONE
        for name in step.inputs:
            if stale[name] != _NONE:
                moment = grids[name].completion(stale[name])
                changed = min(changed, grids[step.streams[0]].first_incomplete(moment - 1))
        tail = self._tails.get(step.streams[0])
        kept = tail.span.stop if tail and tail.span.start <= span.start else span.start
        if todo := span & Span(min(changed, kept), span.stop):
            for name, block in run_step(self.plan, step, todo, streams).items():
                if name in self._tails:
                    self._tails[name].write(block, span.start)
                else:
                    self._tails[name] = Tail(block)
        for name in step.streams:
            streams[name] = self._tails[name].over(span)
        return changed
