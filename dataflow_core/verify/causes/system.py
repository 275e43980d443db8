"""From production's config and code to today's, one key or function at a time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from dataflow_core.definition.changes import Change, code_changes, config_changes, with_config_of
from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.tile import run_warm
from dataflow_core.engine.dag import graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.serialization.state_file import load_state
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.findings import Cause, Findings, differ
from dataflow_core.verify.compare import Comparison, compare, compare_results, labels_of


@dataclass(frozen=True)
class Outcome:
    """A batch run with every stream kept, or why there is none."""

    definition: Definition
    plan: Plan | None = None
    streams: Mapping[str, Block] = field(default_factory=dict)
    error: DataFlowError | None = None

    @property
    def results(self) -> dict[str, Block]:
        outputs = self.plan.outputs if self.plan else ()
        return {name: self.streams[name] for name in outputs if name in self.streams}


def run_research(
    definition: Definition, state: bytes, as_of: int, wanted: Callable[[Grid], Span]
) -> Outcome:
    """A batch run of a definition on today's data, with a fitted state that may be another's."""
    try:
        dag = definition.build()
        # Trusted, since it comes from a version whose own code is run too.
        load_state(graph_of(dag), state, "production's model", exact=False, pickle=True)
        plan = definition.plan(dag).at(as_of)
        spans = {name: span for name in plan.outputs if (span := wanted(plan.grids[name]))}
        return Outcome(definition, plan, run_warm(plan, spans, keep=plan.grids))
    except DataFlowError as error:
        return Outcome(definition, error=error)


@dataclass(frozen=True)
class SystemSwap:
    """`labels` are the bars that count, by output. Nothing below a `noisy` node does."""

    run: Callable[[Definition], Outcome]
    labels: Mapping[str, Ints]
    noisy: set[str]
    tolerance: float
    findings: Findings

    def explain(self, production: Outcome, research: Outcome) -> None:
        old, new = production.definition, research.definition
        if not code_changes(old, new):
            self._narrow("config_changed", production, research)
        elif not config_changes(old, new):
            self._narrow("code_changed", production, research)
        elif not (between := self.run(with_config_of(old, new))).error:
            self._narrow("config_changed", production, between)
            self._narrow("code_changed", between, research)
        elif not (between := self.run(with_config_of(new, old))).error:
            self._narrow("code_changed", production, between)
            self._narrow("config_changed", between, research)
        elif self._differ(production, research):
            # Neither runs without the other.
            self._blame("config_changed", config_changes(old, new), production, research)
            self._blame("code_changed", code_changes(old, new), production, research)

    def _narrow(self, cause: Cause, before: Outcome, after: Outcome) -> None:
        find = config_changes if cause == "config_changed" else code_changes
        changes = find(before.definition, after.definition)
        if not changes or not self._differ(before, after):
            return
        trials = [(c, self.run(c.undone)) for c in changes] if len(changes) > 1 else []
        shown = [(c, run) for c, run in trials if not run.error and self._differ(run, after)]
        for change, undone in shown:
            self._blame(cause, [change], undone, after)
        if not shown:
            harmless = [change for change, run in trials if not run.error]
            together = [change for change in changes if change not in harmless]
            self._blame(cause, together or changes, before, after)

    def _effect(self, before: Outcome, after: Outcome) -> dict[str, Comparison]:
        labels = {name: labels_of(block) for name, block in after.results.items()} | {**self.labels}
        return compare_results(before.results, after.results, labels, self.tolerance)

    def _differ(self, before: Outcome, after: Outcome) -> bool:
        if before.error or after.error:
            return str(before.error) != str(after.error)
        return differ(self._effect(before, after)) and (
            not self.noisy or self._first_node(before, after) is not None
        )

    def _blame(self, cause: Cause, changes: list[Change], before: Outcome, after: Outcome) -> None:
        if error := after.error or before.error:
            which = "Today's system" if after.error else "Production's system"
            detail = f"{which} does not run with production's fitted state on today's data. {error}"
            finding = self.findings.of(cause, getattr(error, "node", None), detail)
        else:
            effect = self._effect(before, after)
            lost = next((name for name in effect if effect[name].differing), None)
            finding = self.findings.of(cause, self._first_node(before, after) or lost).count(effect)
        finding.changes |= {change.name: (change.old, change.new) for change in changes}

    def _first_node(self, before: Outcome, after: Outcome) -> str | None:
        assert after.plan is not None
        effect = self._effect(before, after)
        changed = [name for name in after.results if effect[name].differing]
        renamed = [block for name, block in before.streams.items() if name not in after.streams]
        tainted: set[str] = set()
        for step in after.plan.graph.upstream(changed):
            if step.id in self.noisy or not tainted.isdisjoint(step.inputs):
                tainted.update(step.streams)
                continue
            for name in step.streams:
                olds = [before.streams[name]] if name in before.streams else renamed
                if not any(self._agree(old, after.streams[name]) for old in olds):
                    return step.id
        return None

    def _agree(self, old: Block, new: Block) -> bool:
        shared = np.intersect1d(labels_of(old), labels_of(new))
        same_bars = old.grid.has_bars_of(new.grid)
        return same_bars and not compare(old, new, shared, self.tolerance).differing
