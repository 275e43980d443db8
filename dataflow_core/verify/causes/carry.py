"""Why a node with a carry differs. What it consumed, however long ago, is still in it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.batch.simulation import simulate_tile
from dataflow_core.engine.batch.single_bar import source_spans
from dataflow_core.engine.batch.tile import run_warm
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.source import Source, is_event_source, open_on_rows
from dataflow_core.sources.readers.memory import VersionsReader
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.data import MOST_ROWS_LISTED
from dataflow_core.verify.causes.findings import Cause, Finding, Findings, StaleRow
from dataflow_core.verify.causes.replay import replay_plan
from dataflow_core.verify.compare import compare
from dataflow_core.verify.contract.isolated_node import Trial

_BARS_TRIED = 48


@dataclass(frozen=True)
class Consumed:
    """Bars that one node consumed, and the source rows that production had for them."""

    node: str
    bars: Span
    rows: Mapping[str, Rows]


@dataclass(frozen=True)
class CarrySwap:
    """`lane` is production's graph on today's data, and `span` the bars being reconciled."""

    lane: Plan
    span: Span
    embargo: int
    tolerance: float
    findings: Findings

    def explain(self, symptom: Finding, pieces: Iterable[Consumed], published: Rows) -> None:
        """Replace a finding that takes the node for a source. `published` is what it gave."""
        assert symptom.node is not None
        carries = Carries(self.lane, self.embargo)
        above = {step.id for step in self.lane.graph.upstream([symptom.node])}
        seen = VersionsReader(published)
        bars, stale = seen.extent(None), Findings()
        reached: dict[str, int] = {}
        for piece in (piece for piece in pieces if piece.node in above):
            carried = carries.nodes[piece.node]
            if piece.bars.start != carried.position:
                carried.restore(carried.origin, None, None)
            graph = carries.below(self.lane).graph
            plan = replay_plan(graph, list(dict.fromkeys(carried.step.inputs)), piece.rows)
            inputs = simulate_tile(plan, plan.on(piece.bars), self.embargo)
            carried.consume(inputs, piece.bars, bars.start if bars else piece.bars.stop)
            for id, span in source_spans(plan, piece.bars).items():
                if id not in carries.nodes:
                    new = span & Span(reached.get(id, span.start), span.stop)
                    reached[id] = span.stop
                    self._note_stale(plan, piece, id, new, stale)
        replayed = carries.nodes[symptom.node].read_all(bars, None)
        causes = self._breaches(carries, symptom.node)
        if bars and compare(replayed, seen.read_all(bars, None), None, self.tolerance).differing:
            detail = f"Replayed from its origin, {symptom.node!r} does not give what it gave then."
            causes = causes or [self.findings.of("unexplained", symptom.node, detail)]
        else:
            for found in stale:
                detail = f"Node {symptom.node!r} consumed what was known, and keeps the difference."
                causes.append(self.findings.of(found.cause, found.node, detail))
                causes[-1].rows |= found.rows
                causes[-1].more_rows = max(causes[-1].more_rows, found.more_rows)
        detail = f"Node {symptom.node!r} differs, though no row that it consumed does."
        for cause in causes or [self.findings.of("unexplained", symptom.node, detail)]:
            cause.take_effect_of(symptom)

    def _note_stale(
        self, plan: Plan, piece: Consumed, id: str, span: Span, stale: Findings
    ) -> None:
        source, grid = self.lane.graph.steps[id].node, plan.grid
        assert isinstance(source, Source)

        def needed_at(completions: np.ndarray) -> np.ndarray:
            first = np.maximum(grid.completed_by(completions - 1) + 1, piece.bars.start)
            return grid.completions(first) + self.embargo

        rows = piece.rows[id].over(span)
        rows = rows.take(rows.known_at <= needed_at(rows.grid.completions(rows.position)))
        then = open_on_rows(source, rows).read_all(span, None)
        today: Block = self.lane.readers[id].read_all(span, self.lane.as_of)
        changed: dict[tuple[int, str | None], dict[str, tuple[object, object]]] = {}
        for cell in compare(then, today, None, 0).cells() if span else ():
            changed.setdefault((cell.label, cell.entity), {})[cell.field] = cell.left, cell.right
        for (label, entity), fields in changed.items():
            is_late = is_event_source(source) or all(old is None for old, _ in fields.values())
            cause: Cause = "late_data" if is_late else "revised_data"
            finding, bar = stale.of(cause, id), Span.bar(today.grid.first_from(label))
            if len(finding.rows) >= MOST_ROWS_LISTED:
                finding.more_rows += 1
                continue
            stamps = self.lane.readers[id].rows(bar).of_entity(entity).known_at
            needed = int(needed_at(today.grid.completions(bar.positions()))[0])
            known = int(stamps.max()) if len(stamps) else None
            finding.rows[label, entity] = StaleRow(label, entity, needed, known, fields)  # type: ignore[arg-type]

    def _breaches(self, carries: Carries, id: str) -> list[Finding]:
        """Changed data must not hide a node above the carry that breaks its contract."""
        lane, found = self.lane, []
        bars = lane.spans(lane.on(self.span))[id]
        bars &= Span(bars.stop - max(len(self.span), 2 * _BARS_TRIED), bars.stop)
        wanted = dict.fromkeys(carries.nodes[id].step.inputs, bars)
        spans, streams = lane.spans(wanted), run_warm(lane, wanted, keep=lane.grids)
        for step in (s for s in lane.steps if s.id in spans and not s.is_builtin):
            trial = Trial.of(lane, step, spans[step.id], streams, self.tolerance)
            tried = range(trial.span.start, trial.span.stop, max(len(trial.span) // _BARS_TRIED, 1))
            breaches = (trial.judge(Span.bar(bar)) for bar in tried)
            if breach := trial.repeat() or next(filter(None, breaches), None):
                found.append(self.findings.of(breach.kind, step.id, str(breach)))  # type: ignore[arg-type]
        return found
