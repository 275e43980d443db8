"""The jobs `fit`, which trains a system, and `save_state`, which registers and promotes a fit."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.fit import fit_steps
from dataflow_core.engine.batch.single_bar import first_undecided_bar, require_regular_grids
from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.fallbacks import describe_fallbacks
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.serialization.state_file import dump_state
from dataflow_core.errors import DataFlowError, listing, plural
from dataflow_core.graph.config import flatten
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.production.job import Job, set_run_model
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger.run_details import FitDetails
from dataflow_core.production.registry.bundle import Bundle, Training
from dataflow_core.production.registry.libraries import library_versions
from dataflow_core.production.scheduled import ScheduledRun
from dataflow_core.production.settings import Settings
from dataflow_core.production.training.gates import Refusal, run_fit_gates
from dataflow_core.production.training.mlflow_display import build_fit_display, describe_training
from dataflow_core.production.training.promotion import promote_if_allowed
from dataflow_core.redaction import has_url_password, is_secret_name
from dataflow_core.scoring.timing import describe_late_forecasts
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.durations import parse_length
from dataflow_core.timeline.moments import Moment, moment_ns
from dataflow_core.timeline.span import Span
from dataflow_core.timeline.wall_clock import add_length

_log = get_logger(__name__)


@dataclass(frozen=True)
class Fitted:
    """A finished fit, which is not yet a model version.

    Attributes:
        run_id: The MLflow run that holds the fit. `save_state` takes it.
        training: A phrase that says which bars it was trained on.
        metrics: Each forecast's mean absolute error on those bars, and those of the baselines.
        notes: Where a forecast comes too late, or fell back on a simpler method.
    """

    system: str
    run_id: str
    training: str
    metrics: dict[str, float]
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Saved:
    """A fit that is registered as a model version.

    Attributes:
        promoted: Whether this job made it the champion, or found that it is.
        refusal: The gate that kept it from that, if one did.
    """

    system: str
    run_id: str
    version: int
    promoted: bool
    refusal: Refusal | None = None


def fit(
    system: str | Path,
    start: Moment | None = None,
    end: Moment | None = None,
    *,
    as_of: Moment | None = None,
    settings: Settings | None = None,
    scheduled: ScheduledRun | None = None,
) -> Fitted:
    """Fit a system on the data known at `as_of`, and keep state, config and code in MLflow.

    `as_of` is by default the scheduled run's moment, or else now.
    """
    job = Job.open("fit", system, settings, scheduled)
    with job.running(), job.recording_failure() as run:
        definition = Definition.load(job.path)
        set_run_model(run, definition)
        require_no_secrets(definition)
        dag = definition.build(strict=True)
        graph = graph_of(dag)
        plan = _plan_fit(definition, dag)
        run.as_of = _knowledge_time(plan, as_of, scheduled)
        plan = plan.at(run.as_of)
        embargo = plan.embargo(job.spec.production.embargo)
        interval = _training_interval(job, plan, *plan.interval(start, end), embargo)
        as_known_embargo = embargo if job.spec.production.train_as_known else None
        spans = fit_steps(plan, *interval, as_known_embargo)
        trained = {graph.steps[id].streams[0]: span for id, span in spans.items()}
        bundle = Bundle(
            definition,
            dump_state(graph, job.spec.production.pickle_state),
            _summarize_training(definition, plan, trained),
        )
        _log.info(
            "Fitted %s: %s.",
            listing(map(repr, spans)) if spans else "nothing",
            describe_training(bundle.training),
        )
        # The last bar trained on shows what the first forecasts will fall back on.
        last_bars = {name: Span.bar(span.stop - 1) for name, span in trained.items()}
        notes = describe_late_forecasts(plan, definition.outputs(graph), embargo)
        notes += describe_fallbacks(plan, last_bars)
        if notes:
            run.details = FitDetails(notes=notes)
        gate_tags = run_fit_gates(dag, bundle, plan)
        display = build_fit_display(job, bundle, plan, trained, gate_tags)
        run.mlflow_run = job.registry.log_fit(bundle, display)
        _log.info("Wrote the state, config and code to MLflow run %s.", run.mlflow_run)
        job.record_success(run)
    training = describe_training(bundle.training)
    return Fitted(job.name, run.mlflow_run, training, {**display.metrics}, notes)


def save_state(
    system: str | Path,
    run_id: str,
    *,
    promote: bool = True,
    force: bool = False,
    settings: Settings | None = None,
    scheduled: ScheduledRun | None = None,
) -> Saved:
    """Register a fit as a model version and make it the champion. A retry adds no version.

    Unless `force` is set, it is promoted only if it passes the gates. The result's `refusal`
    names the one that it failed.
    """
    job = Job.open("save_state", system, settings, scheduled)
    with job.running(), job.recording_failure() as run:
        bundle = job.registry.load_fit_bundle(run_id, job.path, f"the fit {run_id}")
        if bundle.definition.name != job.name:
            raise DataFlowError(
                f"The fit {run_id} is of the system {bundle.definition.name!r}, not {job.name!r}."
            )
        bundle.build_fitted_dag()  # Raises if the fit does not load.
        _log.info("Loaded MLflow run %s: %s.", run_id, describe_training(bundle.training))
        with job.database.lock(f"registry {job.name}"):
            version = job.registry.register(run_id)
            _log.info("Registered it as version %s.", version.number)
            set_run_model(run, bundle.definition, version)
            refusal = promote_if_allowed(job, run, version, force) if promote else None
        job.record_success(run)
    return Saved(job.name, run_id, version.number, promote and not refusal, refusal)


def _plan_fit(definition: Definition, dag: Dag) -> Plan:
    """Return a plan of the outputs and of every node that learns.

    It raises if production could not run the system, so that this shows now and not at the first
    bar.
    """
    plan = definition.plan(dag)
    require_regular_grids(plan.readers)
    plan.embargo(definition.spec.production.embargo)
    learners = [step.streams[0] for step in plan.graph.stateful_steps()]
    return plan.derive(plan.graph, list(dict.fromkeys([*plan.outputs, *learners])))


def _knowledge_time(plan: Plan, as_of: Moment | None, scheduled: ScheduledRun | None) -> int:
    """Return the earliest of now, `as_of` and the scheduled run's moment."""
    moments = [WallClock().now(), plan.moment(as_of, "as_of")]
    if scheduled:
        moments.append(moment_ns(scheduled.moment, "UTC", "the run's moment"))
    return min(moment for moment in moments if moment is not None)


def _training_interval(
    job: Job, plan: Plan, start: int | None, end: int | None, embargo: int
) -> tuple[int | None, int]:
    """Return the start and end to train on, with defaults from `holdout` and `train_on`.

    An open end stops at the last bar decided, so that no bar still due is trained on.
    """
    production, name = job.spec.production, plan.outputs[0]
    assert plan.as_of is not None
    if end is None:
        name = plan.with_every_bar(name)
        grid = plan.grids[name]
        data_stop = plan.extents[name].stop or grid.stop
        end = grid.label(min(first_undecided_bar(grid, plan.as_of, embargo), data_stop))
        end = _go_back(end, production.holdout or 0, "production.holdout", plan.tz)
    if start is None and production.train_on is not None:
        start = _go_back(end, production.train_on, "production.train_on", plan.tz)
    return start, end


def _go_back(moment: int, duration: str | int, what: str, tz: str) -> int:
    """Return the moment that lies a duration earlier, by the calendar of `tz`."""
    return int(add_length(np.array([moment]), parse_length(duration, what), tz, sign=-1)[0])


def _summarize_training(definition: Definition, plan: Plan, trained: dict[str, Span]) -> Training:
    """Return the record of a training: its bars, a fingerprint of its data, and the libraries."""
    assert plan.as_of is not None
    source_spans = {id: span for id, span in plan.spans(trained).items() if id in plan.readers}
    blocks = [plan.readers[id].read_all(span, plan.as_of) for id, span in source_spans.items()]
    if source_spans:
        counts = (
            f"{plural(len(block.span), 'bar')} of {id!r}"
            for id, block in zip(source_spans, blocks, strict=True)
        )
        _log.info("Read %s.", listing(counts))
    edges = [(plan.grids[name], span.start, span.stop - 1) for name, span in trained.items()]
    data = [(block.span, block.entities, block.fields) for block in blocks]
    return Training(
        as_of=plan.as_of,
        first_bar=min((grid.label(first) for grid, first, _ in edges), default=None),
        last_bar=max((grid.label(last) for grid, _, last in edges), default=None),
        complete_at=max((grid.completion(last) for grid, _, last in edges), default=None),
        tz=plan.tz,
        data_fingerprint=fingerprint(data)[:16],
        libraries=library_versions(definition.code.imported_packages(), plan.graph),
    )


def require_no_secrets(definition: Definition) -> None:
    """Raise if the config or the code holds a secret, since both are stored in MLflow."""
    places = [
        f"The key {key!r}"
        for key, value in flatten(definition.content).items()
        if has_url_password(str(value))
        or (is_secret_name(key) and isinstance(value, str) and value)
    ]
    places += [name for name, text in definition.code.files.items() if has_url_password(text)]
    if places:
        raise DataFlowError(
            f"{places[0]} holds a secret, and a model version stores its config and code in "
            "MLflow. Read the secret from an environment variable in the builder."
        )
