"""Finds which changes to a system's config and code changed an output, by undoing each alone."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dataflow_core.definition.changes import Change, code_changes, config_changes, with_config_of
from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.tile_runner import run_with_warm_up
from dataflow_core.engine.dag import graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.serialization.state_file import load_state
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.alignment import labels_of
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.forecast_steps import blank_absent_steps
from dataflow_core.graph.forecasts import field_forecasts
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.findings import Cause, Findings, has_differences
from dataflow_core.verify.compare import Comparison, compare, compare_results


@dataclass(frozen=True)
class BatchRun:
    """A batch run of one definition: its plan and every stream, or the error that stopped it."""

    definition: Definition
    plan: Plan | None = None
    streams: Mapping[str, Block] = field(default_factory=dict)
    error: DataFlowError | None = None

    @cached_property
    def results(self) -> dict[str, Block]:
        """The outputs, as production would publish them. A run that failed has none."""
        if (plan := self.plan) is None:
            return {}
        outputs = [name for name in plan.outputs if name in self.streams]
        return {
            name: blank_absent_steps(self.streams[name], field_forecasts(plan.graph, name))
            for name in outputs
        }


def run_definition_in_batch(
    definition: Definition, state: bytes, as_of: int, wanted: Callable[[Grid], Span]
) -> BatchRun:
    """Run a definition in batch on the data as of a moment. An error is returned, not raised.

    Args:
        state: A saved fitted state, which may come from another definition.
        wanted: Returns the bars to compute, given an output's grid.
    """
    try:
        dag = definition.build()
        # Trusted, since it comes from a version whose own code is run too.
        load_state(graph_of(dag), state, "production's model", exact=False, pickle=True)
        plan = definition.plan(dag).at(as_of)
        spans = {name: span for name in plan.outputs if (span := wanted(plan.grids[name]))}
        return BatchRun(definition, plan, run_with_warm_up(plan, spans, keep=plan.grids))
    except DataFlowError as error:
        return BatchRun(definition, error=error)


@dataclass(frozen=True)
class ConfigAndCodeExperiment:
    """The swaps from production's config and code to today's, on today's data.

    Attributes:
        run: Runs a definition in batch, with production's fitted state.
        labels: The bars that count, by output.
        nondeterministic: Nodes that never repeat themselves. No difference at or below one counts.
        findings: Where the causes are recorded.
    """

    run: Callable[[Definition], BatchRun]
    labels: Mapping[str, Ints]
    nondeterministic: set[str]
    tolerance: float
    findings: Findings

    def explain(self, production: BatchRun, research: BatchRun) -> None:
        """Record the config keys and the pieces of code that make the two runs differ.

        If both have changed, a run in between tells them apart: the old code with the new config
        or, if that fails, the new code with the old config.
        """
        old, new = production.definition, research.definition
        if not code_changes(old, new):
            self._undo_each_change("config_changed", production, research)
        elif not config_changes(old, new):
            self._undo_each_change("code_changed", production, research)
        elif not (between := self.run(with_config_of(old, new))).error:
            self._undo_each_change("config_changed", production, between)
            self._undo_each_change("code_changed", between, research)
        elif not (between := self.run(with_config_of(new, old))).error:
            self._undo_each_change("code_changed", production, between)
            self._undo_each_change("config_changed", between, research)
        elif self._runs_differ(production, research):
            # Neither change runs without the other, so both are named.
            self._record("config_changed", config_changes(old, new), production, research)
            self._record("code_changed", code_changes(old, new), production, research)

    def _undo_each_change(self, cause: Cause, before: BatchRun, after: BatchRun) -> None:
        """Record which changes matter between two runs that differ in config only, or code only."""
        find_changes = config_changes if cause == "config_changed" else code_changes
        changes = find_changes(before.definition, after.definition)
        if not changes or not self._runs_differ(before, after):
            return
        if len(changes) == 1:
            self._record(cause, changes, before, after)
            return
        failing = []
        any_recorded = False
        for change in changes:
            undone = self.run(change.undone)
            if undone.error:
                failing.append(change)
            elif self._runs_differ(undone, after):
                self._record(cause, [change], undone, after)
                any_recorded = True
        if not any_recorded:
            # No change shows an effect alone. Name those that cannot be undone alone, else all.
            self._record(cause, failing or changes, before, after)

    def _compare(self, before: BatchRun, after: BatchRun) -> dict[str, Comparison]:
        """Compare the outputs on the bars that count. One that `labels` lacks counts on all."""
        labels = {name: labels_of(block) for name, block in after.results.items()}
        labels.update(self.labels)
        return compare_results(before.results, after.results, labels, self.tolerance)

    def _runs_differ(self, before: BatchRun, after: BatchRun) -> bool:
        """Return whether two runs differ in their errors, or in outputs other than by chance."""
        if before.error or after.error:
            return str(before.error) != str(after.error)
        if not has_differences(self._compare(before, after)):
            return False
        return not self.nondeterministic or self._first_changed_node(before, after) is not None

    def _record(
        self, cause: Cause, changes: list[Change], before: BatchRun, after: BatchRun
    ) -> None:
        """Record these changes as a cause, at the first node that differs or fails."""
        if error := after.error or before.error:
            which = "Today's system" if after.error else "Production's system"
            detail = f"{which} does not run with production's fitted state on today's data. {error}"
            finding = self.findings.get_or_add(cause, getattr(error, "node", None), detail)
        else:
            effect = self._compare(before, after)
            # An output that was removed has no node left to name.
            first_output = next((name for name in effect if effect[name].differing), None)
            node = self._first_changed_node(before, after) or first_output
            finding = self.findings.get_or_add(cause, node).add_effect(effect)
        finding.changes |= {change.name: (change.old, change.new) for change in changes}

    def _first_changed_node(self, before: BatchRun, after: BatchRun) -> str | None:
        """Return the first node that feeds a differing output and whose own stream differs.

        Nondeterministic nodes and those below them are passed over. So is a new stream that
        equals one that is gone, since it was only renamed.
        """
        assert after.plan is not None
        effect = self._compare(before, after)
        changed_outputs = [name for name in after.results if effect[name].differing]
        gone = [block for name, block in before.streams.items() if name not in after.streams]
        tainted: set[str] = set()
        for step in after.plan.graph.upstream(changed_outputs):
            if step.id in self.nondeterministic or not tainted.isdisjoint(step.inputs):
                tainted.update(step.streams)
                continue
            for name in step.streams:
                counterparts = [before.streams[name]] if name in before.streams else gone
                if not any(self._blocks_agree(old, after.streams[name]) for old in counterparts):
                    return step.id
        return None

    def _blocks_agree(self, old: Block, new: Block) -> bool:
        """Return whether two blocks are on one grid, and agree on the bars that both have."""
        shared = np.intersect1d(labels_of(old), labels_of(new))
        same_bars = old.grid.has_bars_of(new.grid)
        return same_bars and not compare(old, new, shared, self.tolerance).differing
