"""The gates that a model version must pass before it may be the champion.

- check: the graph passes `check`.
- reload: it predicts the same after a save and a load.
- name: the champion does not belong to another system of the same name.
- holdout: with `production.holdout`, it beats the champion on bars that neither was trained on.

The first two run during the fit, and the others at the promotion.
"""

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
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.registry.bundle import Bundle
from dataflow_core.production.registry.client import Version
from dataflow_core.scoring.ranking import RankingFacts, compare_errors
from dataflow_core.scoring.runs import score_outputs
from dataflow_core.scoring.scores import Scores
from dataflow_core.scoring.verdicts import seems_in_another_unit
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import timestamp
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import compare
from dataflow_core.verify.contract.check import check, last_forecast_bars

_log = get_logger(__name__)
PASSED = "passed"
# Tags of a fit's MLflow run: the path of its system.yaml, and each gate's outcome.
SYSTEM_FILE_TAG = "dataflow.system_file"
GATE_TAG_PREFIX = "dataflow.gate."
# The reload gate compares this many of each output's last bars.
_BARS_RELOADED = 200
_LONGEST_TAG = 4000
# A version may leave this share of the values empty that the champion gives.
_MOST_EXTRA_EMPTY = 0.1


@dataclass(frozen=True)
class Refusal:
    """Why a version was not promoted.

    Attributes:
        gate: "check", "reload", "name" or "holdout".
    """

    gate: str
    reason: str


def run_fit_gates(dag: Dag, bundle: Bundle, plan: Plan) -> dict[str, str]:
    """Run the check and reload gates, and return their outcomes as MLflow tags.

    They need the fit's own process and data, so they cannot wait for the promotion.
    """
    outputs = bundle.definition.outputs(plan.graph)
    wanted = {name: plan.wanted(name, None, None) for name in outputs}
    if not any(wanted.values()):
        raise DataFlowError("The sources hold no row that was known by then, so nothing is proven.")
    tolerance = bundle.definition.spec.production.tolerance
    report = check(dag, as_of=timestamp(bundle.training.as_of), tolerance=tolerance)
    last_bars = {
        name: last_forecast_bars(plan, name, span & Span(span.stop - _BARS_RELOADED, span.stop))
        for name, span in wanted.items()
    }
    outcomes = {
        "check": PASSED if report.ok else str(report)[:_LONGEST_TAG],
        "reload": _run_reload_gate(bundle, plan, last_bars, tolerance),
    }
    for gate, outcome in outcomes.items():
        _log.info("The gate %r %s.", gate, "passed" if outcome == PASSED else "failed")
    return {GATE_TAG_PREFIX + gate: outcome for gate, outcome in outcomes.items()}


def _run_reload_gate(
    bundle: Bundle, plan: Plan, wanted: Mapping[str, Span], tolerance: float
) -> str:
    """Return `PASSED` if the fit predicts the same after a save and a load, or else why not."""
    loaded = Bundle.from_files(
        bundle.files(), bundle.definition.path, "the saved fit"
    ).build_fitted_dag()
    loaded_plan = Plan.open(graph_of(loaded), list(wanted), plan.readers).at(plan.as_of)
    before, after = compute_spans(plan, wanted), compute_spans(loaded_plan, wanted)
    for name in wanted:
        differing_cells = compare(before[name], after[name], None, tolerance).cells()
        if (cell := next(differing_cells, None)) is not None:
            return (
                f"After a save and a load, {name!r} gives {cell.right!r} where it gave "
                f"{cell.left!r}. Keep all that a node learns in attributes that its fit sets."
            )
    return PASSED


def find_refusal(job: Job, version: Version, champion: Version | None) -> Refusal | None:
    """Return the first gate that keeps `version` from being the champion, or None."""
    tags = job.registry.tags(version.run_id)
    for gate in ("check", "reload"):
        if (outcome := tags.get(GATE_TAG_PREFIX + gate, "It was never tried.")) != PASSED:
            return Refusal(gate, outcome)
    if champion is None or champion == version:
        return None
    if clash := _describe_name_clash(job, champion):
        return Refusal("name", clash)
    if job.spec.production.holdout is None:
        return None
    return _run_holdout_gate(job, version, champion)


def require_same_system(job: Job, champion: Version) -> None:
    """Raise if the champion was fitted from a different system.yaml with the same name.

    Otherwise another project's model would publish numbers from this one's data.
    """
    if clash := _describe_name_clash(job, champion):
        raise DataFlowError(f"{clash} If it is the same, run the command on that file.")


def _describe_name_clash(job: Job, version: Version) -> str | None:
    """Return a message if the version was fitted from another file that still has this name.

    A scheduler's runs are exempt: it keeps copies of a system, one for each deployment.
    """
    if job.scheduled or not (fitted_from := job.registry.tags(version.run_id).get(SYSTEM_FILE_TAG)):
        return None
    with suppress(DataFlowError, OSError):
        other = Path(fitted_from)
        if not other.samefile(job.path) and str(read_content(other).get("name")) == job.name:
            return (
                f"The champion of {job.name!r} was fitted from {other}, which has that name too. "
                "If this is another system, change `name:` in its system.yaml."
            )
    return None


def _run_holdout_gate(job: Job, version: Version, champion: Version) -> Refusal | None:
    """Return a refusal unless the version has a smaller mean absolute error than the champion.

    Both forecast the bars that neither was trained on, and are scored on the steps that both have.
    With several forecasts, the mean of their error ratios counts.
    """
    bundles = [job.registry.load_bundle(one, job.path) for one in (version, champion)]
    trained_until = max(bundle.training.complete_at or bundle.training.as_of for bundle in bundles)
    new, old = (_score_held_out_bars(job, bundle, trained_until) for bundle in bundles)
    if all(any(map(seems_in_another_unit, forecasts)) for forecasts in (new, old)):
        # What both publish is not in the truth's unit, so only the models' own outputs can tell.
        new, old = (_score_held_out_bars(job, one, trained_until, own=True) for one in bundles)
    ratios = []
    for ours, theirs in _match_forecasts(new, old):
        # Skill is the metric that allows different steps.
        if other := RankingFacts.of(ours).describe_difference(RankingFacts.of(theirs), "skill"):
            return Refusal("holdout", f"It and version {champion.number} forecast {other}.")
        if not (comparison := compare_errors(ours, theirs)):
            continue
        if comparison.extra_empty_share > _MOST_EXTRA_EMPTY:
            return Refusal(
                "holdout",
                f"On the held-out bars it leaves {comparison.extra_empty_share:.1%} more of the "
                f"values of {ours.forecast.name} empty than version {champion.number}.",
            )
        ratios.append(comparison.ratio)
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


def _score_held_out_bars(job: Job, bundle: Bundle, after: int, own: bool = False) -> list[Scores]:
    """Return the scores of a version's forecasts from the bars completed after `after`.

    With `own`, they are those of the models' own outputs, whatever is published.
    """
    plan = bundle.definition.plan(bundle.build_fitted_dag()).at(WallClock().now())

    def held_out(name: str) -> Span:
        return Span(plan.grids[name].first_incomplete(after), plan.wanted(name, None, None).stop)

    return score_outputs(
        plan, [] if own else plan.outputs, held_out, plan.embargo(job.spec.production.embargo)
    )


def _match_forecasts(new: list[Scores], old: list[Scores]) -> list[tuple[Scores, Scores]]:
    """Pair two versions' forecasts by name or, as after a node got a new id, by their target."""
    pairs = []
    for one in new:
        named = [other for other in old if other.forecast.name == one.forecast.name]
        alike = named or [other for other in old if other.forecast.target == one.forecast.target]
        if len(alike) == 1:
            pairs.append((one, alike[0]))
    return pairs
