"""Compares production with research, for each model version that published in an interval."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dataflow_core.definition.changes import code_changes, config_changes
from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch import left_out
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import output_groups
from dataflow_core.errors import listing, plural
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.forecast_steps import step_masks
from dataflow_core.graph.forecasts import field_forecasts
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger import predictions
from dataflow_core.production.ledger.predictions import PublishedBar
from dataflow_core.production.ledger.runs import predict_details_by_run
from dataflow_core.production.prediction.edges import load_as_published
from dataflow_core.production.prediction.publisher import shorten_notes
from dataflow_core.production.reconciliation.replays import explain_by_replay
from dataflow_core.production.registry.bundle import Bundle
from dataflow_core.production.registry.client import Version
from dataflow_core.production.report.accuracy import pair_earlier_forecasts
from dataflow_core.production.report.audit_result import AuditResult, ReconcileInterval
from dataflow_core.scoring.missing_values import MissingValueCounts
from dataflow_core.scoring.pairing import Pairing, pair_with_truth
from dataflow_core.scoring.runs import score_pairings
from dataflow_core.scoring.timing import describe_late_forecasts
from dataflow_core.scoring.verdicts import describe_changed_unit, seems_in_another_unit
from dataflow_core.timeline.edges import twin_labels, with_other_edges
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.findings import EXPLAINED_CAUSES, Findings, has_differences
from dataflow_core.verify.causes.source_views import ignore_absent_entities
from dataflow_core.verify.causes.system import (
    BatchRun,
    ConfigAndCodeExperiment,
    run_definition_in_batch,
)
from dataflow_core.verify.compare import EQUAL, Comparison, compare_results

_log = get_logger(__name__)


@dataclass
class Audit:
    """One comparison of production with research over an interval. Begin at `run`.

    Attributes:
        today: The system as its files stand now.
        plan: Today's graph, not fitted, with its sources open as of the reconciliation.
    """

    job: Job
    today: Definition
    plan: Plan
    interval: ReconcileInterval
    # What `run` collects for its `AuditResult`, which describes these.
    _findings: Findings = field(default_factory=Findings)
    _comparisons: dict[str, list[Comparison]] = field(default_factory=lambda: defaultdict(list))
    _published: Sequence[PublishedBar] = ()
    _due: int = 0
    _notes: list[str] = field(default_factory=list)
    _pairings: list[Pairing] = field(default_factory=list)
    _missing_values: dict[str, MissingValueCounts] = field(
        default_factory=lambda: defaultdict(MissingValueCounts)
    )

    def run(self) -> AuditResult:
        """Compare each published cell with research, and find the cause of each difference."""
        if self.interval.note:
            self._notes.append(self.interval.note)
        with self.job.database.connect() as connection:
            candidates = predictions.bars_between(
                connection, self.job.name, self.interval.start, self.interval.end
            )
        self._published = [bar for bar in candidates if self._is_in_interval(bar)]
        by_version: dict[Version, list[PublishedBar]] = defaultdict(list)
        for bar in self._published:
            by_version[Version(bar.model_version, bar.mlflow_run)].append(bar)
        # Which bars were due is judged by the last version, or by today's graph if there is none.
        production, research = self.plan, None
        for version, bars in by_version.items():
            production, research = self._audit_version(version, bars)
        if research and research.plan:
            self._pairings += pair_earlier_forecasts(self.job, research.plan, self.interval)
        embargo = self.interval.embargo
        forecasts = score_pairings(self.plan, self._pairings, embargo)
        self._notes += describe_late_forecasts(production, production.outputs, embargo)
        self._notes += [
            describe_changed_unit(s.forecast) for s in forecasts if seems_in_another_unit(s)
        ]
        self._find_missing_bars(production, research)
        self._flag_empty_interval(production)
        for output, counts in self._missing_values.items():
            if note := counts.describe(f"published for {output!r}"):
                self._notes.append(note)
        self._notes += self._read_fallback_notes()
        if left_out.has_sessions(self.plan):
            self._notes += self._describe_lost_rows()
        return AuditResult(
            interval=self.interval,
            plan=self.plan,
            findings=self._findings,
            comparisons=self._comparisons,
            published_bars=self._published,
            due=self._due,
            notes=self._notes,
            forecasts=forecasts,
        )

    @property
    def _tolerance(self) -> float:
        return self.job.spec.production.tolerance

    def _read_fallback_notes(self) -> list[str]:
        """Return the runs' notes on where a forecast fell back, as for want of its weather.

        Research lacks an issue that was out after the decision too, so no difference shows that.
        """
        if not (ids := [bar.run_id for bar in self._published]):
            return []
        with self.job.database.connect() as connection:
            details = predict_details_by_run(connection, self.job.name, ids)
        return shorten_notes([note for one in details.values() for note in one.get("notes", ())])

    def _describe_lost_rows(self) -> list[str]:
        """Return the notes on rows outside an exchange's sessions, up to the last due bar."""
        grid, bars = self.plan.grid, self.interval.bars(self.plan.grid)
        after, until = grid.completion(bars.start - 1), grid.completion(bars.stop - 1)
        return left_out.describe_losses(left_out.RowCounter(self.plan).count(after, until))

    def _is_in_interval(self, bar: PublishedBar) -> bool:
        """Return whether the interval covers a bar. One of a stream that is gone today counts."""
        grid = self.plan.grids.get(bar.output)
        if grid is None:
            return True
        if grid.label(grid.first_from(bar.time)) != bar.time:
            # Its version may have had other edges.
            grid = with_other_edges(grid) or grid
        return bool(self.interval.bars(grid) & Span.bar(grid.first_from(bar.time)))

    def _audit_version(
        self, version: Version, bars: Sequence[PublishedBar]
    ) -> tuple[Plan, BatchRun]:
        """Compare and explain one version's bars. Return its plan, and research with its state."""
        bundle = load_as_published(self.job, version)
        _log.info(
            "Read %s that version %s published.",
            plural(len({bar.time for bar in bars}), "bar"),
            version.number,
        )
        changes = config_changes(bundle.definition, self.today)
        changes += code_changes(bundle.definition, self.today)
        research = self._run_batch(self.today, bundle)
        plan = bundle.open_plan(research.plan.readers if research.plan and not changes else None)
        plan = plan.at(self.plan.as_of)
        published, labels = self._read_published(plan, bars)
        # An output that only research has is compared on all bars, and so shows as missing.
        times = np.unique([bar.time for bar in bars])
        labels |= {name: times for name in research.results if name not in plan.outputs}

        # The same batch with the version's own config and code. It stands in if today's fails.
        unchanged = self._run_batch(bundle.definition, bundle) if changes else research
        if research.error and str(research.error) == str(unchanged.error):
            raise research.error
        comparisons = self._compare(published, unchanged if research.error else research, labels)
        if not research.error:
            for name, comparison in comparisons.items():
                self._comparisons[name].append(comparison)

        nondeterministic: set[str] = set()
        if has_differences(comparisons):
            for output_group in output_groups(plan):
                nondeterministic |= explain_by_replay(
                    self.job,
                    bundle,
                    output_group,
                    self.interval,
                    bars=bars,
                    published=published,
                    comparisons=comparisons,
                    findings=self._findings,
                )
        if changes and (research.error or has_differences(comparisons)):
            run_batch = partial(self._run_batch, bundle=bundle)
            experiment = ConfigAndCodeExperiment(
                run_batch, labels, nondeterministic, self._tolerance, self._findings
            )
            experiment.explain(unchanged, research)
        self._assign_remaining_differences(comparisons, nondeterministic)
        self._note_unblamed_changes(version, [change.name for change in changes])
        return plan, research

    def _run_batch(self, definition: Definition, bundle: Bundle) -> BatchRun:
        """Run a definition over the interval on today's data, with the bundle's fitted state."""
        assert self.plan.as_of is not None
        definition = replace(definition, fixed_edges=bundle.definition.fixed_edges)
        return run_definition_in_batch(
            definition, bundle.state, self.plan.as_of, self.interval.bars
        )

    def _read_published(
        self, plan: Plan, bars: Sequence[PublishedBar]
    ) -> tuple[dict[str, Block], dict[str, Ints]]:
        """Return the values and the labels of these bars by output, and count the empty values."""
        published, labels = {}, {}
        with self.job.database.connect() as connection:
            for name in plan.outputs:
                if output_bars := [bar for bar in bars if bar.output == name]:
                    tz = plan.grids[name].tz
                    published[name] = predictions.read_block(connection, output_bars, tz)
                    labels[name] = np.array([bar.time for bar in output_bars])
        for name, block in published.items():
            grid = plan.grids[name]
            masks = step_masks(field_forecasts(plan.graph, name), grid, grid.floor(labels[name]))
            self._missing_values[name].add(block, steps=masks)
        return published, labels

    def _compare(
        self, published: Mapping[str, Block], batch: BatchRun, labels: Mapping[str, Ints]
    ) -> Mapping[str, Comparison]:
        """Compare the published values with a batch's, and score the forecasts among them."""
        if not batch.plan:
            return compare_results(published, batch.results, labels, self._tolerance)
        self._pairings += pair_with_truth(batch.plan, published)
        comparisons = compare_results(published, batch.results, labels, self._tolerance)
        sources = {id: block for id, block in batch.streams.items() if id in batch.plan.readers}
        counts = (f"{plural(len(block.span), 'bar')} of {id!r}" for id, block in sources.items())
        _log.info("Research read %s.", listing(counts))
        return ignore_absent_entities(comparisons, batch.plan, sources)

    def _assign_remaining_differences(
        self, comparisons: Mapping[str, Comparison], nondeterministic: set[str]
    ) -> None:
        """Put the differences that have no cause down to a nondeterministic node, or to none.

        They are listed as unexplained only if no other finding fails the verdict already.
        """
        for finding in self._findings:
            is_noise = finding.cause == "nondeterministic" and finding.node in nondeterministic
            if is_noise and not finding.cells:
                finding.add_effect(comparisons)
        if any(finding.cause not in EXPLAINED_CAUSES for finding in self._findings):
            return
        explained = list({label for finding in self._findings for label in finding.labels})
        remaining = {
            name: comparison.restrict_to(np.setdiff1d(comparison.differing_labels(), explained))
            for name, comparison in comparisons.items()
        }
        if has_differences(remaining):
            detail = "No experiment changes these cells."
            self._findings.get_or_add("unexplained", None, detail).add_effect(remaining)

    def _note_unblamed_changes(self, version: Version, changes: Sequence[str]) -> None:
        """Add a note on the changes to the config and the code that no finding names."""
        blamed = {name for finding in self._findings for name in finding.changes}
        unblamed = [name for name in changes if name not in blamed]
        if not unblamed:
            return
        difference = f"differs from version {version.number} in {listing(map(repr, unblamed))}"
        if blamed:
            # These may not be harmless: a blamed change may need them, as a node its settings.
            self._notes.append(f"Research also {difference}.")
        else:
            note = f"Research {difference}. No difference in these bars comes from that."
            self._notes.append(note)

    def _find_missing_bars(self, production: Plan, research: BatchRun | None) -> None:
        """Count the due bars, and add a finding for each output group that lacks some."""
        for group in output_groups(production):
            bars = self._due_bars(group).positions()
            due: Ints = group.grid.labels(bars)
            self._due += len(due)
            other_outputs = set(production.outputs) - set(group.outputs)
            published = [bar.time for bar in self._published if bar.output not in other_outputs]
            missing = np.setdiff1d(due, published)
            if len(missing) and with_other_edges(group.grid):
                missing = np.setdiff1d(missing, self._published_as_twins(group, bars))
            if not len(missing):
                continue
            finding = self._findings.get_or_add("missing_output", group.outputs[0])
            finding.labels.update(missing.tolist())
            finding.outputs.update(group.outputs)
            labels = dict.fromkeys(group.outputs, missing)
            comparisons = compare_results({}, research.results if research else {}, labels, 0)
            finding.add_effect(comparisons)
            for name, comparison in comparisons.items():
                self._comparisons[name].append(comparison)

    def _due_bars(self, group: Plan) -> Span:
        """Return an output group's bars in the interval, from the one with which it went live.

        A first run at 15:00 publishes the forecast of 10:00, but no hourly bar between the two.
        """
        bars = self.interval.bars(group.grid)
        with self.job.database.connect() as connection:
            first = predictions.first_or_last_bar(connection, self.job.name, "first", group.outputs)
            oldest = predictions.first_or_last_bar(connection, self.job.name, "first")
        if first and oldest and first.mode == "live" and oldest.time < first.time:
            return bars & Span(group.grid.first_from(first.time), bars.stop)
        return bars

    def _published_as_twins(self, group: Plan, bars: Ints) -> Ints:
        """Return the labels of those bars that a version with other edges published."""
        labels, twins = group.grid.labels(bars), twin_labels(group.grid, bars)
        with self.job.database.connect() as connection:
            times = predictions.published_times(
                connection, self.job.name, group.outputs, int(twins[0]), int(twins[-1])
            )
        return np.extract((twins != labels) & np.isin(twins, list(times)), labels)

    def _flag_empty_interval(self, production: Plan) -> None:
        """Add a finding if there is none and no value was compared, since that proves nothing."""
        compared = itertools.chain.from_iterable(self._comparisons.values())
        if not len(self._findings) and not any(one.counts[EQUAL:].any() for one in compared):
            why = "every cell is empty on both sides" if self._due else "no bar in it is due"
            detail = f"The interval holds nothing to compare: {why}."
            self._findings.get_or_add("missing_output", production.outputs[0], detail)
