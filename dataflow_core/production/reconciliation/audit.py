"""Production against research, for each model version that published in an interval."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dataflow_core.definition.changes import code_changes, config_changes
from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.carries import Carries, supply_in_batch
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import output_groups
from dataflow_core.errors import DataFlowError, ServiceError, listing, plural
from dataflow_core.graph.data.block import Block
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger import predictions
from dataflow_core.production.ledger.predictions import PublishedBar
from dataflow_core.production.ledger.runs import predict_details_by_run
from dataflow_core.production.prediction.carries import consumed_up_to
from dataflow_core.production.registry.bundle import Bundle
from dataflow_core.production.registry.client import Version
from dataflow_core.production.registry.libraries import changed_libraries, library_versions
from dataflow_core.production.report.audit_result import AuditResult, ReconcileInterval
from dataflow_core.production.snapshots.captures import CARRIED
from dataflow_core.scoring.forecast_errors import (
    ForecastError,
    measure_forecast_errors,
    pool_errors,
)
from dataflow_core.scoring.missing_values import MissingValueCounts
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.carry import CarryExperiment
from dataflow_core.verify.causes.findings import EXPLAINED_CAUSES, Findings, has_differences
from dataflow_core.verify.causes.replay import PastDecision, PastRun, ReplayExperiment
from dataflow_core.verify.causes.source_views import ignore_absent_entities
from dataflow_core.verify.causes.system import BatchRun, ConfigAndCodeExperiment, run_research
from dataflow_core.verify.compare import BLANK, Comparison, compare_results

_log = get_logger(__name__)
Bars = Sequence[PublishedBar]


@dataclass
class Audit:
    """`today` is the system as its files stand now, and `plan` its graph, not fitted."""

    job: Job
    today: Definition
    plan: Plan
    covered: ReconcileInterval
    findings: Findings = field(default_factory=Findings)
    # Production on the left, research on the right; one for each model version.
    comparisons: dict[str, list[Comparison]] = field(default_factory=lambda: defaultdict(list))
    published: Bars = ()
    due: int = 0
    notes: list[str] = field(default_factory=list)
    errors: list[ForecastError] = field(default_factory=list)
    _blanks: dict[str, MissingValueCounts] = field(
        default_factory=lambda: defaultdict(MissingValueCounts)
    )

    def run(self) -> AuditResult:
        """Compare each published cell with research, and find the cause of each difference."""
        self.notes += filter(None, [self.covered.note])
        with self.job.database.reading() as connection:
            found = predictions.bars_between(
                connection, self.job.name, self.covered.start, self.covered.end
            )
        self.published = [bar for bar in found if self._covers(bar)]
        by_version: dict[Version, list[PublishedBar]] = defaultdict(list)
        for bar in self.published:
            by_version[Version(bar.model_version, bar.mlflow_run)].append(bar)
        production, research = self.plan, None
        for version, bars in by_version.items():
            production, research = self._audit_version(version, bars)
        self._find_missing(production, research)
        self.notes += filter(
            None, (b.describe(f"published for {n!r}") for n, b in self._blanks.items())
        )
        return AuditResult(
            covered=self.covered,
            plan=self.plan,
            findings=self.findings,
            comparisons=self.comparisons,
            published=self.published,
            due=self.due,
            notes=self.notes,
            forecast_errors=pool_errors(self.errors),
        )

    @property
    def _tolerance(self) -> float:
        return self.job.spec.production.tolerance

    def _covers(self, bar: PublishedBar) -> bool:
        grid = self.plan.grids.get(bar.output)
        return grid is None or bool(self.covered.bars(grid) & Span.bar(grid.first_from(bar.time)))

    def _research(self, definition: Definition, bundle: Bundle) -> BatchRun:
        assert self.plan.as_of is not None
        return run_research(definition, bundle.state, self.plan.as_of, self.covered.bars)

    def _audit_version(self, version: Version, bars: Bars) -> tuple[Plan, BatchRun]:
        bundle = self.job.registry.bundle_of(version, self.job.path)
        _log.info(
            "Read %s that version %s published.",
            plural(len({bar.time for bar in bars}), "bar"),
            version.number,
        )
        changes = config_changes(bundle.definition, self.today)
        changes += code_changes(bundle.definition, self.today)
        research = self._research(self.today, bundle)
        plan = self._production_plan(bundle, research if not changes else None)
        outputs = {name: [bar for bar in bars if bar.output == name] for name in plan.outputs}
        outputs = {name: own for name, own in outputs.items() if own}
        with self.job.database.reading() as connection:
            published = {
                name: predictions.read_block(connection, own, plan.grids[name].tz)
                for name, own in outputs.items()
            }
        for name, block in published.items():
            self._blanks[name].add(block)
        labels = {name: np.array([bar.time for bar in own]) for name, own in outputs.items()}
        times = np.unique([bar.time for bar in bars])
        labels |= {name: times for name in research.results if name not in plan.outputs}
        before = research
        if changes:
            before = self._research(bundle.definition, bundle)
        if research.error and str(research.error) == str(before.error):
            raise research.error
        reference = before if research.error else research
        if reference.plan:
            self.errors += measure_forecast_errors(reference.plan, published)
        comparisons = compare_results(published, reference.results, labels, self._tolerance)
        if reference.plan:
            sources = {id: b for id, b in reference.streams.items() if id in reference.plan.readers}
            counts = (
                f"{plural(len(block.span), 'bar')} of {id!r}" for id, block in sources.items()
            )
            _log.info("Research read %s.", listing(counts))
            comparisons = ignore_absent_entities(comparisons, reference.plan, sources)
        if not research.error:
            for name, comparison in comparisons.items():
                self.comparisons[name].append(comparison)
        noisy: set[str] = set()
        for lane in output_groups(plan) if has_differences(comparisons) else ():
            noisy |= self._replay(lane, bundle, bars, published, comparisons)
        if changes and (research.error or has_differences(comparisons)):
            run = partial(self._research, bundle=bundle)
            ConfigAndCodeExperiment(run, labels, noisy, self._tolerance, self.findings).explain(
                before, research
            )
        self._account_for(comparisons, noisy)
        named = {name for finding in self.findings for name in finding.changes}
        if unnamed := [change.name for change in changes if change.name not in named]:
            # A change that is named may need others, as a new node needs its settings.
            effect = "" if named else " No difference in these bars comes from that."
            self.notes.append(
                f"Research {'also ' * bool(named)}differs from version {version.number} in "
                f"{listing(map(repr, unnamed))}.{effect}"
            )
        return plan, research

    def _production_plan(self, bundle: Bundle, same: BatchRun | None) -> Plan:
        dag = bundle.fitted()
        try:
            plan = bundle.definition.plan(dag, same.plan.readers if same and same.plan else None)
        except DataFlowError:
            # Its file may have moved since, and today's config knows where to.
            plan = bundle.definition.plan(dag, self.plan.readers)
        return plan.at(self.plan.as_of)

    def _replay(
        self,
        lane: Plan,
        bundle: Bundle,
        bars: Bars,
        published: Mapping[str, Block],
        comparisons: Mapping[str, Comparison],
    ) -> set[str]:
        own = {name: comparisons[name] for name in lane.outputs if name in comparisons}
        differing = {int(at) for c in own.values() for at in c.differing_labels()}
        suspect = [b for b in bars if b.output == lane.outputs[0] and b.time in differing]
        if not suspect:
            return set()
        _log.debug(
            "Replaying %s of %r from the captures.", plural(len(suspect), "bar"), lane.outputs[0]
        )
        span = self.covered.bars(lane.grid)
        past = partial(past_runs, self.job, bundle, suspect)
        try:
            carries, wanted = Carries(lane, self.covered.embargo), lane.on(span)
            below = carries.advance(lane, wanted, supply_in_batch)
            noisy = ReplayExperiment(below, span, past, self._tolerance, self.findings).explain(
                published
            )
            for id in carries.nodes:
                if symptom := self.findings.pop_data_findings(id):
                    last = [bar for bar in suspect if bar.time in symptom.labels][-1]
                    (run,) = past_runs(self.job, bundle, [last])
                    swap = CarryExperiment(
                        lane, span, self.covered.embargo, self._tolerance, self.findings
                    )
                    swap.explain(symptom, consumed_up_to(self.job, last.run_id), run.rows[id])
            return noisy
        except ServiceError:
            raise
        except DataFlowError as error:
            detail = f"Production could not be replayed. {error}"
            self.findings.get_or_add(
                "unexplained", getattr(error, "node", None), detail
            ).add_effect(own)
            return set()

    def _account_for(self, comparisons: Mapping[str, Comparison], noisy: set[str]) -> None:
        for finding in self.findings:
            if finding.node in noisy and finding.cause == "nondeterministic" and not finding.cells:
                finding.add_effect(comparisons)
        if any(finding.cause not in EXPLAINED_CAUSES for finding in self.findings):
            return
        explained = {label for finding in self.findings for label in finding.labels}
        left = {
            name: comparison.restrict_to(
                np.setdiff1d(comparison.differing_labels(), list(explained))
            )
            for name, comparison in comparisons.items()
        }
        if has_differences(left):
            self.findings.get_or_add(
                "unexplained", None, "No experiment changes these cells."
            ).add_effect(left)

    def _find_missing(self, production: Plan, research: BatchRun | None) -> None:
        published = [bar.time for bar in self.published]
        for lane in output_groups(production):
            grid = lane.grid
            due: Ints = grid.labels(self.covered.bars(grid).positions())
            self.due += len(due)
            others = set(production.outputs) - set(lane.outputs)
            own = (
                [b.time for b in self.published if b.output not in others] if others else published
            )
            if len(absent := np.setdiff1d(due, own)):
                finding = self.findings.get_or_add("missing_output", lane.outputs[0])
                finding.labels.update(absent.tolist())
                finding.outputs.update(lane.outputs)
                labels = dict.fromkeys(lane.outputs, absent)
                lacking = compare_results({}, research.results if research else {}, labels, 0)
                finding.add_effect(lacking)
                for name, comparison in lacking.items():
                    self.comparisons[name].append(comparison)
        compared = itertools.chain.from_iterable(self.comparisons.values())
        if not len(self.findings) and not any(c.counts[BLANK + 1 :].any() for c in compared):
            why = "every cell is empty on both sides" if self.due else "no bar in it is due"
            detail = f"The interval holds nothing to compare: {why}."
            self.findings.get_or_add("missing_output", production.outputs[0], detail)


def past_runs(job: Job, bundle: Bundle, bars: Bars) -> Iterator[PastRun]:
    """The runs that published these bars of one output, each with the rows that it saw."""
    ids = list(dict.fromkeys(bar.run_id for bar in bars))
    entries = job.captures.of_runs(ids)
    with job.database.reading() as connection:
        details = predict_details_by_run(connection, job.name, ids)
    libraries = library_versions(bundle.definition.code.imported_packages())
    for id, own in itertools.groupby(bars, lambda bar: bar.run_id):
        yield PastRun(
            [PastDecision(bar.time, bar.decided_at, bar.digests) for bar in own],
            {
                entry.source: job.captures.read(entry)
                for entry in entries[id]
                if not entry.lane.startswith(CARRIED)
            },
            changed_libraries(details[id]["libraries"], libraries),
        )
