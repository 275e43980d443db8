"""Replays production's bars from the rows that it captured, and runs the batch and data swaps."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dataflow_core.engine.batch.single_bar import decide_bar, open_replay_plan, stream_digests
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import source_spans
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.forecast_steps import blank_absent_steps
from dataflow_core.graph.forecasts import field_forecasts
from dataflow_core.graph.source import is_event_source, rows_span, steps_ahead
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.batch import BatchExperiment, isolate_nodes
from dataflow_core.verify.causes.data import DataExperiment, find_changed_rows
from dataflow_core.verify.causes.findings import Finding, Findings, has_differences
from dataflow_core.verify.causes.source_views import MergedView, run_batch
from dataflow_core.verify.compare import Results, compare


@dataclass(frozen=True)
class PastDecision:
    """One published bar: when it was decided, and a digest of what each node gave."""

    label: int
    decided_at: int
    digests: Mapping[str, str]


@dataclass(frozen=True)
class PastRun:
    """Some of the bars that one predict run published, with what is needed to replay them.

    Attributes:
        rows: The rows that the run saw, of each source and of each node with a carry.
        changed_libraries: For each library that has changed since, its version then and now.
    """

    decisions: list[PastDecision]
    rows: Mapping[str, Rows]
    changed_libraries: Mapping[str, tuple[str | None, str | None]]


class _ReplayedBar(NamedTuple):
    """One published bar computed again, with every stream behind it."""

    run: PastRun
    decision: PastDecision
    position: int
    streams: dict[str, Block]


@dataclass(frozen=True)
class ReplayExperiment:
    """The swaps that lead from the published bars to a batch on today's data.

    They are replay, batch and data, and all use production's own config and code.

    Attributes:
        plan: Production's graph for one output group, opened on today's data.
        span: The bars of research's batch.
        runs: Returns the runs whose bars are to be explained. It may be called twice.
        findings: Where the causes are recorded.
    """

    plan: Plan
    span: Span
    runs: Callable[[], Iterable[PastRun]]
    tolerance: float
    findings: Findings

    def explain(self, published: Results | None) -> set[str]:
        """Record the causes that the three swaps find, and return the nondeterministic nodes.

        Below such a node any two runs differ, so no experiment there counts. The batch and data
        swaps are then made on the streams above it instead.
        """
        nondeterministic = self._find_nondeterministic_nodes()
        if not nondeterministic:
            self._run_swaps(published)
            return nondeterministic
        for replayed in self._replay_bars():
            self._compare_with_published(replayed, published)
        if outputs := self._streams_above(nondeterministic):
            above = replace(self, plan=self.plan.derive(self.plan.graph, outputs))
            above._run_swaps(published=None)  # noqa: SLF001
        return nondeterministic

    @cached_property
    def _today(self) -> dict[str, Block]:
        """Each source as it is today, over the bars that research's batch reads."""
        readers, as_of = self.plan.readers, self.plan.as_of
        spans = source_spans(self.plan, self.span)
        return {id: readers[id].read_all(span, as_of) for id, span in spans.items()}

    @cached_property
    def _batch_on_today(self) -> dict[str, Block]:
        return run_batch(self.plan, self._today, self.span)

    def _find_nondeterministic_nodes(self) -> set[str]:
        """Record and return the nodes that give two results for one input."""
        nodes = isolate_nodes(self.plan, self.span, self._batch_on_today, self.tolerance)
        violations = [found for isolated in nodes if (found := isolated.find_nondeterminism())]
        for violation in violations:
            self.findings.get_or_add("nondeterministic", violation.node, str(violation))
        return {violation.node for violation in violations}

    def _streams_above(self, nodes: set[str]) -> list[str]:
        """Return the last streams on the outputs' grid that none of these nodes feeds."""
        tainted: set[str] = set()
        candidates = list(self.plan.outputs)
        for step in self.plan.steps:
            if step.id in nodes or not tainted.isdisjoint(step.inputs):
                tainted.update(step.streams)
                candidates += step.inputs
        clean = dict.fromkeys(name for name in candidates if name not in tainted)
        return [name for name in clean if self.plan.grids[name].has_bars_of(self.plan.grid)]

    def _replay_bars(self) -> Iterator[_ReplayedBar]:
        """Compute each bar again, from the rows that its run knew at its decision time."""
        for run in self.runs():
            plan = open_replay_plan(self.plan.graph, self.plan.outputs, run.rows)
            for decision in run.decisions:
                bar = plan.grid.first_from(decision.label)
                yield _ReplayedBar(run, decision, bar, decide_bar(plan, bar, decision.decided_at))

    def _run_swaps(self, published: Results | None) -> None:
        """Replay each bar, and swap in the batch and today's data once for each merged view."""
        merged = None
        for replayed in self._replay_bars():
            self._compare_with_published(replayed, published)
            view = {id: replayed.streams[id] for id in self._today}
            if merged and not merged.can_add(view):
                self._swap_batch_and_data(merged)
                merged = None
            merged = merged or MergedView.start(self._today, view)
            self._add_bar(merged, replayed, view)
        if merged:
            self._swap_batch_and_data(merged)

    def _add_bar(self, merged: MergedView, replayed: _ReplayedBar, view: dict[str, Block]) -> None:
        """Add a replayed bar to a merged view, with the events that it did not yet see."""
        bar, decided_at = replayed.position, replayed.decision.decided_at
        outputs = {name: replayed.streams[name].over(Span.bar(bar)) for name in self.plan.outputs}
        merged.add(bar, decided_at, view, outputs)
        for id, block in view.items():
            if is_event_source(source := self.plan.graph.steps[id].node):
                span = rows_span(source, block.span)
                seen_rows = replayed.run.rows[id].over(span).known_by(decided_at)
                today_rows = self.plan.readers[id].rows(block.span).known_by(self.plan.as_of)
                # For later bars, research too takes only the events known by the decision.
                is_own = today_rows.position < block.span.stop
                today_rows = today_rows.take(is_own | (today_rows.known_at <= decided_at))
                merged.mark_gained_events(id, span, seen_rows, today_rows, steps_ahead(source))

    def _swap_batch_and_data(self, merged: MergedView) -> None:
        plan, span, on_today = self.plan, self.span, self._batch_on_today
        changed = find_changed_rows(plan, merged)
        on_seen = run_batch(plan, merged.seen, span) if changed else on_today
        BatchExperiment(plan, span, self.tolerance, self.findings).explain(merged, on_seen)
        if changed:
            experiment = DataExperiment(
                plan, span, merged, on_seen, on_today, self.tolerance, self.findings
            )
            experiment.explain(changed)

    def _compare_with_published(self, replayed: _ReplayedBar, published: Results | None) -> None:
        """Record a cause if a bar's replay differs from what was published, if that is given."""
        if published is None:
            return
        label = np.array([replayed.decision.label])
        effect = {}
        for name in self.plan.outputs:
            # The published block goes on the right, since its many bars set the magnitude of the
            # tolerance. A finding shows production on the left.
            block = blank_absent_steps(
                replayed.streams[name], field_forecasts(self.plan.graph, name)
            )
            comparison = compare(block, published[name], label, self.tolerance)
            effect[name] = comparison.swap_sides()
        if has_differences(effect):
            self._find_replay_cause(replayed).add_effect(effect)

    def _find_replay_cause(self, replayed: _ReplayedBar) -> Finding:
        """Return a finding against the first node whose digest is not the one production stored."""
        stored, streams = replayed.decision.digests, replayed.streams
        digests = stream_digests(streams, [name for name in streams if name in stored])
        first = next((name for name in digests if digests[name] != stored[name]), None)
        if first is None:
            detail = (
                "The ledger holds other values than the run computed, and than its replay gives."
            )
            return self.findings.get_or_add("unexplained", None, detail)
        id = self.plan.graph.producers[first].id
        known = {(finding.cause, finding.node) for finding in self.findings}
        if replayed.run.changed_libraries and ("nondeterministic", id) not in known:
            finding = self.findings.get_or_add("environment_changed", id)
            finding.changes |= replayed.run.changed_libraries
            return finding
        detail = (
            f"Node {id!r} gave production another result than it gives now, from the "
            "same rows, code, config and libraries. It reads something besides its inputs."
        )
        return self.findings.get_or_add("nondeterministic", id, detail)
