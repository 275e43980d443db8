"""Finds why a node with a carry differs, by replaying all that it consumed since its origin.

Such a node has no window: a row that was late or revised, however long ago, is still in its carry.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.batch.simulation import simulate_tile
from dataflow_core.engine.batch.single_bar import open_replay_plan
from dataflow_core.engine.batch.tile_runner import run_with_warm_up
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import source_spans
from dataflow_core.graph.data.leads import find_leads
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.source import is_event_source, open_on_rows, rows_span, steps_ahead
from dataflow_core.sources.readers.memory import VersionsReader
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.findings import (
    MAX_ROWS_LISTED,
    Cause,
    Finding,
    Findings,
    RowKey,
    StaleRow,
)
from dataflow_core.verify.compare import Value, compare
from dataflow_core.verify.contract.isolated_node import IsolatedNode
from dataflow_core.verify.contract.violations import Violation

# About this many bars of each node above a carry are run alone, to test its contract.
_BARS_TRIED = 48


@dataclass(frozen=True)
class ConsumedBars:
    """Bars that one node with a carry consumed, and the source rows production had for them."""

    node: str
    bars: Span
    rows: Mapping[str, Rows]


@dataclass(frozen=True)
class CarryExperiment:
    """The swap from the rows that a carry consumed in production to today's rows.

    Attributes:
        plan: Production's graph for one output group, opened on today's data.
        span: The bars being reconciled.
        findings: Where the causes are recorded.
    """

    plan: Plan
    span: Span
    embargo: int
    tolerance: float
    findings: Findings

    def explain(self, symptom: Finding, history: Iterable[ConsumedBars], published: Rows) -> None:
        """Record the causes behind a difference in a carry's output, and give each its effect.

        Args:
            symptom: The data swap's finding, which took the node's output for a source.
            history: What production's carries consumed, from their origins on.
            published: The output that the node gave in production.
        """
        id = symptom.node
        assert id is not None
        carries = Carries(self.plan, self.embargo)
        reader = VersionsReader(published)
        bars = reader.extent(None)
        stale = self._replay_history(carries, id, history, bars)
        replayed = carries.nodes[id].read_all(bars, None)
        # Changed data must not hide a node above the carry that breaks its contract.
        causes = self._find_violations_above(carries, id)
        if bars and compare(replayed, reader.read_all(bars, None), None, self.tolerance).differing:
            detail = f"Replayed from its origin, {id!r} does not give what it gave then."
        else:
            causes += [self._record_stale_rows(found, id) for found in stale]
            detail = f"Node {id!r} differs, though no row that it consumed does."
        if not causes:
            causes = [self.findings.get_or_add("unexplained", id, detail)]
        for cause in causes:
            cause.add_effect_of(symptom)

    def _replay_history(
        self, carries: Carries, id: str, history: Iterable[ConsumedBars], kept_bars: Span
    ) -> Findings:
        """Feed a node, and the carries above it, what they consumed in production.

        Each keeps its output from the start of `kept_bars` on. Return the consumed rows that
        differ today, as findings that are not yet recorded.
        """
        upstream = {step.id for step in self.plan.graph.upstream([id])}
        stale = Findings()
        # Windows overlap, so this keeps a source's bar from being compared twice.
        compared_until: dict[str, int] = {}
        for consumed in history:
            if consumed.node not in upstream:
                continue
            state, bars = carries.nodes[consumed.node], consumed.bars
            if bars.start != state.position:
                # Production started this node again from its origin.
                state.restore(state.origin, None, None)
            graph = carries.plan_below(self.plan).graph
            past = open_replay_plan(graph, list(dict.fromkeys(state.step.inputs)), consumed.rows)
            inputs = simulate_tile(past, past.on(bars), self.embargo)
            state.consume(inputs, bars, kept_bars.start if kept_bars else bars.stop)
            for source, span in source_spans(past, bars).items():
                if source not in carries.nodes:
                    new_bars = span & Span(compared_until.get(source, span.start), span.stop)
                    compared_until[source] = span.stop
                    self._collect_stale_rows(consumed, past.grid, source, new_bars, stale)
        return stale

    def _collect_stale_rows(
        self, consumed: ConsumedBars, grid: Grid, id: str, span: Span, stale: Findings
    ) -> None:
        """Add to `stale` each row of source `id` in `span` that was consumed with other values.

        Args:
            grid: The grid of the consumed bars, which may not be the source's.
        """
        source, reader = self.plan.graph.steps[id].node, self.plan.readers[id]

        def first_needed_at(completions: Ints) -> Ints:
            """Return the decision time of the first consumed bar that could read each row."""
            first = np.maximum(grid.completed_by(completions - 1) + 1, consumed.bars.start)
            return grid.completions(first) + self.embargo

        rows = consumed.rows[id].over(rows_span(source, span))
        rows = rows.take(rows.known_at <= first_needed_at(rows.grid.completions(rows.position)))
        seen = open_on_rows(source, rows).read_all(span, None)
        today = reader.read_all(span, self.plan.as_of)
        if not span:
            return
        changed: dict[RowKey, dict[str, tuple[Value, Value]]] = {}
        # For each row, the first of the source's bars that holds it with another value.
        first_bars: dict[RowKey, int] = {}
        leads = find_leads({**seen.fields, **today.fields}, steps_ahead(source))
        for cell in sorted(compare(seen, today, None, 0).cells(), key=lambda cell: cell.label):
            position, lead = today.grid.first_from(cell.label), leads[cell.field]
            key = today.grid.label(position + lead.steps), cell.entity
            changed.setdefault(key, {}).setdefault(lead.field, (cell.left, cell.right))
            first_bars.setdefault(key, position)
        for (label, entity), fields in changed.items():
            is_late = is_event_source(source) or all(old is None for old, _ in fields.values())
            cause: Cause = "late_data" if is_late else "revised_data"
            finding = stale.get_or_add(cause, id)
            if len(finding.rows) >= MAX_ROWS_LISTED:
                finding.more_rows += 1
                continue
            bar, first = Span.bar(today.grid.first_from(label)), first_bars[label, entity]
            versions = reader.rows(bar).over(bar).known_by(self.plan.as_of)
            if first < bar.start:
                versions = versions.known_by(today.grid.completion(first) + self.embargo)
            known_times = versions.of_entity(entity).known_at
            needed_at = int(first_needed_at(today.grid.completions(np.array([first])))[0])
            known_at = int(known_times.max()) if len(known_times) else None
            finding.rows[label, entity] = StaleRow(label, entity, needed_at, known_at, fields)

    def _record_stale_rows(self, stale: Finding, id: str) -> Finding:
        """Record the stale rows that node `id` consumed, and return their source's finding."""
        detail = f"Node {id!r} consumed what was known, and keeps the difference."
        finding = self.findings.get_or_add(stale.cause, stale.node, detail)
        finding.rows |= stale.rows
        finding.more_rows = max(finding.more_rows, stale.more_rows)
        return finding

    def _find_violations_above(self, carries: Carries, id: str) -> list[Finding]:
        """Record and return a finding for each user's node above `id` that breaks its contract."""
        plan = self.plan
        bars = plan.spans(plan.on(self.span))[id]
        bars &= Span(bars.stop - max(len(self.span), 2 * _BARS_TRIED), bars.stop)
        wanted = dict.fromkeys(carries.nodes[id].step.inputs, bars)
        spans, streams = plan.spans(wanted), run_with_warm_up(plan, wanted, keep=plan.grids)
        found = []
        for step in plan.steps:
            if step.id not in spans or step.is_builtin:
                continue
            node = IsolatedNode.from_streams(plan, step, spans[step.id], streams, self.tolerance)
            if violation := _find_violation(node):
                found.append(self.findings.get_or_add(violation.kind, step.id, str(violation)))  # type: ignore[arg-type]
        return found


def _find_violation(isolated: IsolatedNode) -> Violation | None:
    """Run a node twice and then on evenly spaced bars alone, and return its first violation."""
    if violation := isolated.find_nondeterminism():
        return violation
    span = isolated.span
    for bar in range(span.start, span.stop, max(len(span) // _BARS_TRIED, 1)):
        if violation := isolated.diagnose(Span.bar(bar)):
            return violation
    return None
