"""The general path of a stream: a graph that goes on bar by bar, and knows no clock."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.batch.left_out import Omissions, count_known_ahead
from dataflow_core.engine.batch.simulation import simulate_tile
from dataflow_core.engine.fallbacks import FallbackNotes
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import output_groups
from dataflow_core.engine.streaming.decision import Decision
from dataflow_core.engine.streaming.fast_path import FastPath
from dataflow_core.engine.streaming.inbox import Inbox
from dataflow_core.engine.streaming.incremental import IncrementalRunner
from dataflow_core.engine.streaming.tally import Tally
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.source import Reader, Source, open_source, steps_ahead
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import EVERYTHING, Span

# The next decision time of a stream that is at its end.
NEVER = EVERYTHING.stop


class StreamEngine:
    """The sources, carries and runners of a stream, which `step` moves on by one decision.

    Each output group has a runner. To those, a node with a carry is a source; so each such node
    has a runner too, which computes the node's inputs. All times are in nanoseconds.

    Args:
        choose_bars: Returns the bars to decide on an output group's grid.

    Attributes:
        readers: Each source's reader, as of the last poll.
        inboxes: The rows of each source that has been pushed to. Its reader is then unused.
        on_decide: Called with a runner's streams and the decision time, whenever it decides.
        runners: One for each output group.
        last_decision_time: Before the first step, that of the bar before the first.
        has_decided: It, or the stream that left its checkpoint, has made a decision.
        tally: The count of the rows that are in no bar.
        fallbacks: Where the decisions so far fell back on a simpler method.
    """

    def __init__(
        self, plan: Plan, embargo: int, choose_bars: Callable[[Grid], Span], carries: Carries
    ) -> None:
        self.plan, self.embargo, self.carries = plan, embargo, carries
        self.readers: dict[str, Reader] = dict(plan.readers)
        self.inboxes: dict[str, Inbox] = {}
        self.on_decide: Callable[[Mapping[str, Block], int], None] | None = None
        self.fallbacks = FallbackNotes()
        self.runners = [
            IncrementalRunner(group, choose_bars(group.grid), embargo, self.fallbacks)
            for group in output_groups(carries.plan_below(plan))
        ]
        last_completion = max(runner.grid.completion(runner.bar - 1) for runner in self.runners)
        self.last_decision_time = last_completion + embargo
        self.has_decided = False
        self.tally = Tally(plan, embargo, last_completion)
        self._carry_runners: dict[str, IncrementalRunner] = {}
        self._warm_up_carries()
        # The fast path is compiled again only when the sources' entities change.
        self._fast_path: FastPath | None = None
        self._fast_path_entities: tuple[Entities, ...] | None = None

    @property
    def next_decision_time(self) -> int:
        """The time at which the next bar of any output is due, or `NEVER`."""
        return min(runner.decision_time for runner in self.runners)

    def poll(self) -> None:
        """Open again each source that has not been pushed to, so that its new rows are seen."""
        for id, reader in self.readers.items():
            source = self.plan.graph.steps[id].node
            if id not in self.inboxes and isinstance(source, Source):
                with blame_node(id):
                    opened = open_source(source)
                    if not opened.grid.has_bars_of(reader.grid):
                        raise DataFlowError(f"Its bars are now {opened.grid}, not {reader.grid}.")
                self.readers[id] = opened

    def push(self, id: str, bar: int, row: Any, known_at: int | None) -> None:
        """Queue a row of a source. It counts as known no earlier than after the last decision.

        Until the first decision, a row that is known ahead can still reach the warm-up's bars.
        Without `known_at`, a row is in time for the first bar that can hold it.
        """
        inbox = self.inboxes.get(id) or self._open_inbox(id)
        if known_at is None:
            known_at = self.plan.grids[id].completion(bar - inbox.ahead)
        if self.has_decided or not inbox.ahead:
            known_at = max(known_at, self.last_decision_time + 1)
        cells = inbox.put(bar, row, known_at)
        self.inboxes[id] = inbox
        self.tally.add_pushed(id, bar, known_at, cells)

    def count_left_out(self) -> Omissions:
        """Count the rows, pushed or polled, that the decisions so far have put in no bar."""
        until = self.last_decision_time - self.embargo
        return self.tally.total(self.readers, self.inboxes, until)

    def count_known_ahead(self, end: int | None) -> Omissions:
        """Count the polled rows known at the last decision, for later bars before `end`."""
        polled = {id: reader for id, reader in self.readers.items() if id not in self.inboxes}
        return count_known_ahead(replace(self.plan, readers=polled), self.last_decision_time, end)

    def step(self) -> Decision:
        """Decide the next bar of each output group that is due at the next decision time."""
        moment = self.next_decision_time
        # First the carries consume their bars up to this moment, in order of time.
        while self._carry_runners:
            earliest = min(runner.decision_time for runner in self._carry_runners.values())
            if earliest > moment:
                break
            for id, runner in self._carry_runners.items():
                if runner.decision_time == earliest:
                    inputs, span = self._decide(runner), Span.bar(runner.bar)
                    self.carries.nodes[id].consume(inputs, span, self.oldest_needed_bar(id))
                    runner.move_to(span.stop)
        due = [runner for runner in self.runners if runner.decision_time == moment]
        blocks = {}
        for runner in due:
            streams = self._decide(runner)
            for name in runner.plan.outputs:
                blocks[name] = streams[name].over(Span.bar(runner.bar)).map(np.copy)
        # They move on only now, so that after an error the same bars are tried again.
        for runner in due:
            runner.move_to(runner.bar + 1)
        self.last_decision_time, self.has_decided = moment, True
        return Decision(blocks, moment)

    def enter_fast_path(self) -> FastPath | None:
        """Return a fast path that goes on from here, or None if the general path is needed.

        It takes one output group, no carry, and sources that are all pushed to and have no row
        for a later decision, nor `ahead=`. After it, call `leave_fast_path` before using the
        engine again.
        """
        runner, inboxes = self.runners[0], self.inboxes
        if self.runners[1:] or self._carry_runners or inboxes.keys() != self.readers.keys():
            return None
        if any(i.ahead or i.waiting or i.tail.span.stop > runner.bar for i in inboxes.values()):
            return None
        entities = tuple(inbox.entities for inbox in inboxes.values())
        if entities != self._fast_path_entities:
            self._fast_path = FastPath.try_compile(runner, inboxes)
            self._fast_path_entities = entities
        if self._fast_path:
            self._fast_path.load_history(inboxes)
        return self._fast_path

    def leave_fast_path(self) -> None:
        """Bring the engine up to the bar that the fast path has reached."""
        if fast_path := self._fast_path:
            fast_path.hand_back(self.inboxes)
            self.last_decision_time = fast_path.grid.completion(fast_path.bar - 1) + self.embargo

    def oldest_needed_bar(self, id: str) -> int:
        """Return the oldest bar of a node that any decision still to come reads."""
        runners = (*self.runners, *self._carry_runners.values())
        return min([runner.spans[id].start for runner in runners if id in runner.spans])

    def _decide(self, runner: IncrementalRunner) -> dict[str, Block]:
        """Run a runner's next bar on what is known by its decision time, and return its streams."""
        moment = runner.decision_time
        # As in `simulate`, the plan's own moment caps every decision time.
        as_of = moment if self.plan.as_of is None else min(moment, self.plan.as_of)

        def read(id: str, span: Span) -> Block:
            if id in self.inboxes:
                return self.inboxes[id].read(span, moment, self.oldest_needed_bar(id))
            with blame_node(id):
                return (self.carries.nodes.get(id) or self.readers[id]).read_all(span, as_of)

        streams = runner.decide(read)
        if self.on_decide:
            self.on_decide(streams, moment)
        return streams

    def _open_inbox(self, id: str) -> Inbox:
        """Return a new inbox for a source, filled with the history that is still needed."""
        source, reader = self.plan.graph.steps[id].node, self.readers[id]
        first, moment = self.oldest_needed_bar(id), self.next_decision_time
        stop = max(reader.grid.first_incomplete(moment), first)
        if steps_ahead(source):
            # What the history knows of later bars holds until a pushed row replaces it.
            known = reader.rows(Span(first, max(stop, reader.extent(None).stop))).known_by(moment)
            stop = int(known.position.max(initial=stop - 1)) + 1
        return Inbox(source, reader.read_all(Span(first, stop), moment))

    def _warm_up_carries(self) -> None:
        """Have the carries consume the bars before the first decision, and make their runners."""
        if not self.carries.nodes or self.next_decision_time == NEVER:
            return
        history_end = self.next_decision_time - self.embargo - 1
        for id, state in self.carries.nodes.items():
            first = max(state.grid.first_incomplete(history_end), state.position)
            inputs_plan = self.carries.plan_below(self.plan, state.step.inputs)
            bars = Span(first, state.grid.stop)
            self._carry_runners[id] = IncrementalRunner(
                inputs_plan, bars, self.embargo, self.fallbacks
            )
        needed = {
            id: Span(min(self.oldest_needed_bar(id), runner.bar - 1), runner.bar)
            for id, runner in self._carry_runners.items()
        }

        def simulate_inputs(id: str, inputs_plan: Plan, span: Span) -> Mapping[str, Block]:
            return simulate_tile(
                inputs_plan.at(self.plan.as_of), inputs_plan.on(span), self.embargo
            )

        self.carries.consume_until_held(
            replace(self.plan, as_of=history_end), needed, simulate_inputs
        )
