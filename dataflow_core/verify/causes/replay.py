"""From production's bars to a batch on today's data: replay, then batch, then the data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dataflow_core.engine.batch.single_bar import decide_bar, source_spans, stream_digests
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import NodeError
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.graph import Graph
from dataflow_core.graph.source import Source, open_on_rows
from dataflow_core.sources.feed import ReaderSource
from dataflow_core.sources.readers.memory import VersionsReader
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.data import DataSwap, suspects_in
from dataflow_core.verify.causes.findings import Findings, differ
from dataflow_core.verify.causes.source_views import Stretch, run_on, without_absent
from dataflow_core.verify.compare import Comparison, Results, compare, compare_results
from dataflow_core.verify.contract.isolated_node import Trial


@dataclass(frozen=True)
class PastDecision:
    """One published bar: when it was decided, and a digest of what each node gave."""

    label: int
    decided_at: int
    digests: Mapping[str, str]


@dataclass(frozen=True)
class PastRun:
    """Some bars of one run, the rows that it saw, and the libraries that have changed since."""

    decisions: list[PastDecision]
    rows: Mapping[str, Rows]
    changed_libraries: Mapping[str, tuple[str | None, str | None]]


def replay_plan(graph: Graph, outputs: Sequence[str], rows: Mapping[str, Rows]) -> Plan:
    """A node with a carry that `rows` has is replayed as a source."""
    if carried := [id for id in rows if not graph.producers[id].is_source]:
        graph = graph.cut_at({id: ReaderSource(VersionsReader(rows[id]), None) for id in carried})
    sources = {s.id: s.node for s in graph.upstream(outputs) if isinstance(s.node, Source)}
    readers = {id: open_on_rows(source, rows[id]) for id, source in sources.items()}
    return Plan.open(graph, outputs, readers)


@dataclass(frozen=True)
class Replay:
    """`lane` is production's own graph, opened on today's data; `span` is research's batch."""

    lane: Plan
    span: Span
    runs: Callable[[], Iterable[PastRun]]
    tolerance: float
    findings: Findings

    def explain(self, published: Results | None) -> set[str]:
        """Returns the nodes that do not repeat themselves. No experiment below them counts."""
        noisy = self._noisy_nodes()
        if noisy:
            self._replay_only(published)
            if cut := self._above(noisy):
                lane = self.lane.derive(self.lane.graph, cut)
                replace(self, lane=lane)._walk(None)
        else:
            self._walk(published)
        return noisy

    @cached_property
    def _today(self) -> dict[str, Block]:
        readers, as_of = self.lane.readers, self.lane.as_of
        spans = source_spans(self.lane, self.span)
        return {id: readers[id].read_all(span, as_of) for id, span in spans.items()}

    @cached_property
    def _on_today(self) -> dict[str, Block]:
        return run_on(self.lane, self._today, self.span)

    def _trials(self, streams: Results) -> list[Trial]:
        spans = self.lane.spans(self.lane.on(self.span))
        steps = [step for step in self.lane.steps if step.id in spans and not step.is_source]
        return [
            Trial.of(self.lane, step, spans[step.id], streams, self.tolerance) for step in steps
        ]

    def _noisy_nodes(self) -> set[str]:
        trials = self._trials(self._on_today)
        breaches = [breach for trial in trials if (breach := trial.repeat())]
        for breach in breaches:
            self.findings.of("nondeterministic", breach.node, str(breach))
        return {breach.node for breach in breaches}

    def _above(self, noisy: set[str]) -> list[str]:
        """The last streams on the lane's grid that no noisy node feeds."""
        tainted: set[str] = set()
        last = list(self.lane.outputs)
        for step in self.lane.steps:
            if step.id in noisy or not tainted.isdisjoint(step.inputs):
                tainted.update(step.streams)
                last += step.inputs
        grid = self.lane.grid
        clean = dict.fromkeys(name for name in last if name not in tainted)
        return [name for name in clean if self.lane.grids[name].has_bars_of(grid)]

    def _replay_only(self, published: Results | None) -> None:
        for run in self.runs():
            plan = replay_plan(self.lane.graph, self.lane.outputs, run.rows)
            for decision in run.decisions:
                self._replay(plan, run, decision, published)

    def _walk(self, published: Results | None) -> None:
        stretch = None
        for run in self.runs():
            plan = replay_plan(self.lane.graph, self.lane.outputs, run.rows)
            for decision in run.decisions:
                bar, streams = self._replay(plan, run, decision, published)
                view = {id: streams[id] for id in self._today}
                if stretch is None or not stretch.admits(view):
                    self._explain_stretch(stretch)
                    stretch = Stretch.begin(self._today, view)
                outputs = {name: streams[name].over(Span.bar(bar)) for name in self.lane.outputs}
                stretch.add(bar, decision.decided_at, view, outputs)
                for id, block in view.items():
                    if getattr(self.lane.graph.steps[id].node, "_of_events", False):
                        then = run.rows[id].over(block.span).known_by(decision.decided_at)
                        now = self.lane.readers[id].rows(block.span).known_by(self.lane.as_of)
                        stretch.count_events(id, block.span, then, now)
        self._explain_stretch(stretch)

    def _replay(
        self, plan: Plan, run: PastRun, decision: PastDecision, published: Results | None
    ) -> tuple[int, dict[str, Block]]:
        bar = plan.grid.first_from(decision.label)
        streams = decide_bar(plan, bar, decision.decided_at)
        if published is not None:
            label = np.array([decision.label])
            effect = {
                name: compare(streams[name], published[name], label, self.tolerance).swap_sides()
                for name in plan.outputs
            }
            if differ(effect):
                self._blame_replay(run, decision, streams, effect)
        return bar, streams

    def _blame_replay(
        self, run: PastRun, decision: PastDecision, streams: Results, effect: dict[str, Comparison]
    ) -> None:
        digests = stream_digests(streams, [name for name in streams if name in decision.digests])
        first = next((name for name in digests if digests[name] != decision.digests[name]), None)
        step = None if first is None else self.lane.graph.producers[first]
        known = {(finding.cause, finding.node) for finding in self.findings}
        if step is None:
            detail = (
                "The ledger holds other values than the run computed, and than its replay gives."
            )
            self.findings.of("unexplained", None, detail).count(effect)
        elif run.changed_libraries and ("nondeterministic", step.id) not in known:
            finding = self.findings.of("environment_changed", step.id).count(effect)
            finding.changes |= run.changed_libraries
        else:
            detail = (
                f"Node {step.id!r} gave production another result than it gives now, from the "
                "same rows, code, config and libraries. It reads something besides its inputs."
            )
            self.findings.of("nondeterministic", step.id, detail).count(effect)

    def _explain_stretch(self, stretch: Stretch | None) -> None:
        if stretch is None:
            return
        suspects = suspects_in(stretch)
        on_seen = run_on(self.lane, stretch.seen, self.span) if suspects else self._on_today
        bars = list(stretch.replayed)
        grid = self.lane.grid
        replayed = {name: _with_gaps(stretch, name) for name in self.lane.outputs}
        labels = dict.fromkeys(self.lane.outputs, grid.labels(np.array(bars)))
        effect = compare_results(replayed, on_seen, labels, self.tolerance)
        effect = without_absent(effect, self.lane, stretch.seen)
        if differ(effect):
            self._blame_nodes(replayed, on_seen, effect)
        if suspects:
            swap = DataSwap(self.lane, self.span, stretch, on_seen, self._on_today, self.tolerance)
            swap.explain(suspects, self.findings)

    def _blame_nodes(
        self, replayed: Results, batch: Results, effect: dict[str, Comparison]
    ) -> None:
        """Bar by bar differs from batch on the same data. Each bar is judged on its own."""
        grid = self.lane.grid
        trials = self._trials(batch)
        for label in np.unique(np.concatenate([c.differing_labels() for c in effect.values()])):
            spans = self.lane.spans(dict.fromkeys(effect, Span.bar(grid.first_from(int(label)))))
            at_bar = compare_results(
                replayed, batch, dict.fromkeys(effect, np.array([label])), self.tolerance
            )
            rounded = None
            for trial in trials:
                trial.rounded = False
                node = trial.step.id
                known = [f for f in self.findings if f.node == node and f.cause in _BREACHES]
                try:
                    if known and trial.differs_on(spans[node]):
                        known[0].count(at_bar)
                        break
                    if breach := trial.judge(spans[node]):
                        self.findings.of(breach.kind, node, str(breach)).count(at_bar)  # type: ignore[arg-type]
                        break
                except NodeError as error:
                    self.findings.of("unexplained", node, str(error)).count(at_bar)
                    break
                rounded = rounded or (node if trial.rounded else None)
            else:
                if rounded:
                    self.findings.of("rounding", rounded).count(at_bar)
                else:
                    detail = "Bar by bar differs from batch, yet no node differs on its own."
                    self.findings.of("unexplained", None, detail).count(at_bar)


_BREACHES = ("future_peeking", "short_window", "nondeterministic")


def _with_gaps(stretch: Stretch, output: str) -> Block:
    bars = list(stretch.replayed)
    stops = [*bars[1:], bars[-1] + 1]
    return join_in_time(
        [stretch.replayed[a][output].over(Span(a, b)) for a, b in zip(bars, stops, strict=True)]
    )
