"""What a fit must pass before it may be the champion."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dataflow_core.definition.spec import read_content
from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.registry.bundle import Bundle
from dataflow_core.production.registry.client import Version
from dataflow_core.scoring.forecast_errors import pair_with_truth
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import timestamp
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import compare
from dataflow_core.verify.contract.check import check

_log = get_logger(__name__)
PASSED = "passed"
FILE_TAG = "dataflow.system_file"
_TAG = "dataflow.gate."
_BARS_RELOADED = 200


@dataclass(frozen=True)
class Refusal:
    """`gate` is "check", "reload", "name" or "holdout"."""

    gate: str
    reason: str


def gate_tags(dag: Dag, bundle: Bundle, plan: Plan) -> dict[str, str]:
    """The gates that need the fit's own process and data. MLflow keeps how they went."""
    outputs = bundle.definition.outputs(plan.graph)
    wanted = {name: plan.wanted(name, None, None) for name in outputs}
    if not any(wanted.values()):
        raise DataFlowError("The sources hold no row that was known by then, so nothing is proven.")
    tolerance = bundle.definition.spec.production.tolerance
    report = check(dag, as_of=timestamp(bundle.training.as_of), tolerance=tolerance)
    last = {
        name: span & Span(span.stop - _BARS_RELOADED, span.stop) for name, span in wanted.items()
    }
    outcomes = {
        "check": PASSED if report.ok else str(report)[:4000],
        "reload": _reloads(bundle, plan, last, tolerance),
    }
    for gate, outcome in outcomes.items():
        _log.info("The gate %r %s.", gate, "passed" if outcome == PASSED else "failed")
    return {_TAG + gate: outcome for gate, outcome in outcomes.items()}


def _reloads(bundle: Bundle, plan: Plan, wanted: Mapping[str, Span], tolerance: float) -> str:
    loaded = Bundle.from_files(bundle.files(), bundle.definition.path, "the saved fit").fitted()
    again = Plan.open(graph_of(loaded), list(wanted), plan.readers).at(plan.as_of)
    before, after = compute_spans(plan, wanted), compute_spans(again, wanted)
    for name in wanted:
        for cell in compare(before[name], after[name], None, tolerance).cells():
            return (
                f"After a save and a load, {name!r} gives {cell.right!r} where it gave "
                f"{cell.left!r}. Keep all that a node learns in attributes that its fit sets."
            )
    return PASSED


def refusal_of(job: Job, version: Version, champion: Version | None) -> Refusal | None:
    tags = job.registry.tags(version.run_id)
    for gate in ("check", "reload"):
        if (outcome := tags.get(_TAG + gate, "It was never tried.")) != PASSED:
            return Refusal(gate, outcome)
    if champion is None or champion == version:
        return None
    if clash := _name_clash(job, champion):
        return Refusal("name", clash)
    return None if job.spec.production.holdout is None else _loses(job, version, champion)


def require_same_system(job: Job, champion: Version) -> None:
    """Another project's model would publish numbers from this one's data."""
    if clash := _name_clash(job, champion):
        raise DataFlowError(f"{clash} If it is the same, run the command on that file.")


def _name_clash(job: Job, version: Version) -> str | None:
    """Whether the version was fitted from another file that still has this name.

    A scheduler's runs are exempt: it keeps copies of a system, one for each deployment.
    """
    if job.scheduled or not (stated := job.registry.tags(version.run_id).get(FILE_TAG)):
        return None
    with suppress(DataFlowError, OSError):
        other = Path(stated)
        if not other.samefile(job.path) and str(read_content(other).get("name")) == job.name:
            return (
                f"The champion of {job.name!r} was fitted from {other}, which has that name too. "
                "If this is another system, change `name:` in its system.yaml."
            )
    return None


def _loses(job: Job, version: Version, champion: Version) -> Refusal | None:
    """Both forecast the bars that neither has seen, and are scored on the cells that both gave."""
    bundles = [job.registry.bundle_of(one, job.path) for one in (version, champion)]
    seen_until = max(bundle.training.complete_at or bundle.training.as_of for bundle in bundles)
    new, old = (_errors(job, bundle, seen_until) for bundle in bundles)
    ratios = []
    for key in new.keys() & old.keys():
        sides = compare(new[key], old[key], None, 0)
        a, b = sides.left.floats("error"), sides.right.floats("error")
        if (both := np.isfinite(a) & np.isfinite(b)).any():
            ratios.append((a[both].mean() + 1e-300) / (b[both].mean() + 1e-300))
    if not ratios:
        return Refusal(
            "holdout",
            f"It shares no forecast with version {champion.number} on bars that neither was "
            "trained on and whose truth is in.",
        )
    if (ratio := float(np.mean(ratios))) < 1:
        _log.info(
            "The gate 'holdout' passed, with %.3f times the error of version %s.",
            ratio,
            champion.number,
        )
        return None
    return Refusal(
        "holdout",
        f"On the held-out bars its mean absolute error is {ratio:.3f} times that of version "
        f"{champion.number}.",
    )


def _errors(job: Job, bundle: Bundle, after: int) -> dict[tuple[str, str, int], Block]:
    plan = bundle.definition.plan(bundle.fitted()).at(WallClock().now())
    wanted = {
        name: Span(plan.grids[name].first_incomplete(after), plan.wanted(name, None, None).stop)
        for name in plan.outputs
    }
    embargo = plan.embargo(job.spec.production.embargo)
    results = compute_spans(plan, {name: span for name, span in wanted.items() if span}, embargo)
    return {
        (cells.output, cells.field, cells.horizon): cells.like.with_fields(
            {"error": abs(cells.forecast - cells.truth)}
        )
        for cells in pair_with_truth(plan, results)
    }
