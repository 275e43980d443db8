"""Replays production from its captures, to find why published bars differ from research."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

from dataflow_core.engine.batch.carries import Carries, supply_in_batch
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError, ServiceError, plural
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.graph import Graph
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger.predictions import PublishedBar
from dataflow_core.production.ledger.runs import predict_details_by_run
from dataflow_core.production.prediction.carries import read_carry_history
from dataflow_core.production.registry.bundle import Bundle
from dataflow_core.production.registry.libraries import changed_libraries, library_versions
from dataflow_core.production.report.audit_result import ReconcileInterval
from dataflow_core.production.snapshots.captures import CARRY_PREFIX
from dataflow_core.verify.causes.carry import CarryExperiment
from dataflow_core.verify.causes.findings import Findings
from dataflow_core.verify.causes.replay import PastDecision, PastRun, ReplayExperiment
from dataflow_core.verify.compare import Comparison

_log = get_logger(__name__)


def explain_by_replay(
    job: Job,
    bundle: Bundle,
    output_group: Plan,
    interval: ReconcileInterval,
    *,
    bars: Sequence[PublishedBar],
    published: Mapping[str, Block],
    comparisons: Mapping[str, Comparison],
    findings: Findings,
) -> set[str]:
    """Replay an output group's differing bars, and add the causes to `findings`.

    Args:
        bundle: The model version that published `bars`.
        published: The values of those bars, by output.
        comparisons: Those values against research, by output.

    Returns:
        The nodes that turned out to be nondeterministic.
    """
    first_output = output_group.outputs[0]
    compared = {name: comparisons[name] for name in output_group.outputs if name in comparisons}
    labels = {int(label) for one in compared.values() for label in one.differing_labels()}
    # A run publishes all of a group's outputs together, so the first stands for them all.
    differing = [bar for bar in bars if bar.output == first_output and bar.time in labels]
    if not differing:
        return set()
    _log.debug("Replaying %s of %r from the captures.", plural(len(differing), "bar"), first_output)
    span, tolerance = interval.bars(output_group.grid), job.spec.production.tolerance
    load_runs = partial(load_past_runs, job, bundle, output_group.graph, differing)
    try:
        # In this plan, each node with a carry is a source.
        carries = Carries(output_group, interval.embargo)
        plan = carries.consume_for_outputs(output_group, output_group.on(span), supply_in_batch)
        replay = ReplayExperiment(plan, span, load_runs, tolerance, findings)
        nondeterministic = replay.explain(published)
        # Where the replay blames such a source, trace that to the rows that its carry consumed.
        for id in carries.nodes:
            if symptom := findings.pop_data_findings(id):
                last = [bar for bar in differing if bar.time in symptom.labels][-1]
                (run,) = load_past_runs(job, bundle, output_group.graph, [last])
                carry = CarryExperiment(output_group, span, interval.embargo, tolerance, findings)
                carry.explain(symptom, read_carry_history(job, last.run_id), run.rows[id])
        return nondeterministic
    except ServiceError:
        # An outage says nothing about production, so it is no finding.
        raise
    except DataFlowError as error:
        detail = f"Production could not be replayed. {error}"
        finding = findings.get_or_add("unexplained", getattr(error, "node", None), detail)
        finding.add_effect(compared)
        return set()


def load_past_runs(
    job: Job, bundle: Bundle, graph: Graph, bars: Sequence[PublishedBar]
) -> Iterator[PastRun]:
    """Yield the runs that published these bars of one output, each with the rows that it saw."""
    ids = list(dict.fromkeys(bar.run_id for bar in bars))
    entries = job.captures.entries_by_run(ids)
    with job.database.connect() as connection:
        details = predict_details_by_run(connection, job.name, ids)
    libraries = library_versions(bundle.definition.code.imported_packages(), graph)
    for id, run_bars in itertools.groupby(bars, lambda bar: bar.run_id):
        yield PastRun(
            [PastDecision(bar.time, bar.decided_at, bar.digests) for bar in run_bars],
            {
                entry.source: job.captures.read(entry)
                for entry in entries[id]
                if not entry.lane.startswith(CARRY_PREFIX)
            },
            changed_libraries(details[id]["libraries"], libraries),
        )
