"""Finds the node that gives other values in a batch than bar by bar, on the same data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dataflow_core.engine.plan import Plan
from dataflow_core.errors import NodeError
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.findings import Finding, Findings, has_differences
from dataflow_core.verify.causes.source_views import MergedView, ignore_absent_entities
from dataflow_core.verify.compare import Results, compare_results
from dataflow_core.verify.contract.isolated_node import IsolatedNode

_CONTRACT_CAUSES = ("future_peeking", "short_window", "nondeterministic")


@dataclass(frozen=True)
class BatchExperiment:
    """The swap from computing each bar on its own to one batch run, with the data held fixed.

    Attributes:
        plan: Production's graph for one output group.
        span: The bars of research's batch.
        findings: Where the causes are recorded.
    """

    plan: Plan
    span: Span
    tolerance: float
    findings: Findings

    def explain(self, merged: MergedView, batch: Results) -> None:
        """Record a cause for each bar of a merged view whose replay differs from the batch.

        Args:
            batch: Every stream of a batch run on `merged.seen`.
        """
        outputs, grid = self.plan.outputs, self.plan.grid
        replayed = {name: _join_replayed_bars(merged, name) for name in outputs}
        labels = dict.fromkeys(outputs, grid.labels(np.array(list(merged.replayed))))
        effect = compare_results(replayed, batch, labels, self.tolerance)
        effect = ignore_absent_entities(effect, self.plan, merged.seen)
        if not has_differences(effect):
            return
        nodes = isolate_nodes(self.plan, self.span, batch, self.tolerance)
        for label in np.unique(np.concatenate([c.differing_labels() for c in effect.values()])):
            bar = Span.bar(grid.first_from(int(label)))
            finding = self._find_cause(nodes, self.plan.spans(dict.fromkeys(effect, bar)))
            this_bar = dict.fromkeys(effect, np.array([label]))
            finding.add_effect(compare_results(replayed, batch, this_bar, self.tolerance))

    def _find_cause(self, nodes: list[IsolatedNode], spans: dict[str, Span]) -> Finding:
        """Return the finding for one bar: the first node that breaks its contract, else rounding.

        Args:
            spans: The bars of each stream that the one bar needs.
        """
        first_to_round = None
        for isolated in nodes:
            isolated.saw_rounding = False
            id = isolated.step.id
            if finding := self._find_violation(isolated, spans[id]):
                return finding
            if isolated.saw_rounding and not first_to_round:
                first_to_round = id
        if first_to_round:
            return self.findings.get_or_add("rounding", first_to_round)
        detail = "Bar by bar differs from batch, yet no node differs on its own."
        return self.findings.get_or_add("unexplained", None, detail)

    def _find_violation(self, isolated: IsolatedNode, span: Span) -> Finding | None:
        """Return a finding against a node, if running these bars alone changes them or fails."""
        id = isolated.step.id
        known = [f for f in self.findings if f.node == id and f.cause in _CONTRACT_CAUSES]
        try:
            # A diagnosis takes many runs, so a node that already has one does not get another.
            if known and isolated.difference_alone(span):
                return known[0]
            if violation := isolated.diagnose(span):
                return self.findings.get_or_add(violation.kind, id, str(violation))  # type: ignore[arg-type]
        except NodeError as error:
            return self.findings.get_or_add("unexplained", id, str(error))
        return None


def isolate_nodes(plan: Plan, span: Span, batch: Results, tolerance: float) -> list[IsolatedNode]:
    """Return each node of a batch run over `span` with its inputs, from the top of the graph down.

    Args:
        batch: Every stream of that run.
    """
    spans = plan.spans(plan.on(span))
    return [
        IsolatedNode.from_streams(plan, step, spans[step.id], batch, tolerance)
        for step in plan.steps
        if step.id in spans and not step.is_source
    ]


def _join_replayed_bars(merged: MergedView, output: str) -> Block:
    """Return an output's replayed bars as one block, in which the bars between them are missing."""
    bars = list(merged.replayed)
    stops = [*bars[1:], bars[-1] + 1]
    return join_in_time(
        [
            merged.replayed[bar][output].over(Span(bar, stop))
            for bar, stop in zip(bars, stops, strict=True)
        ]
    )
