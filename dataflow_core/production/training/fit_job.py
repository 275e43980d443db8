"""The jobs `fit` and `save_state`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from dataflow_core.definition.definition import Definition
from dataflow_core.engine.batch.fit import fit_steps
from dataflow_core.engine.batch.single_bar import first_undecided_bar, require_regular_grids
from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.serialization.state_file import dump_state
from dataflow_core.errors import DataFlowError, listing, plural
from dataflow_core.graph.config import flatten
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.production.job import Job, note_model
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.registry.bundle import Bundle, Training
from dataflow_core.production.registry.libraries import library_versions
from dataflow_core.production.scheduled import ScheduledRun
from dataflow_core.production.settings import Settings
from dataflow_core.production.training.gates import Refusal, gate_tags
from dataflow_core.production.training.mlflow_display import describe_training, display_of
from dataflow_core.production.training.promotion import promote_if_allowed
from dataflow_core.redaction import has_url_password, is_secret_name
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import Moment, duration_ns, moment_ns
from dataflow_core.timeline.span import Span

_log = get_logger(__name__)


@dataclass(frozen=True)
class Fitted:
    """`run_id` names the MLflow run that holds the fit."""

    system: str
    run_id: str
    training: str
    metrics: dict[str, float]


@dataclass(frozen=True)
class Saved:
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
        note_model(run, definition)
        refuse_secrets(definition)
        dag = definition.build(strict=True)
        graph = graph_of(dag)
        plan = _plan(definition, dag)
        moments = [WallClock().now(), plan.moment(as_of, "as_of")]
        moments += [moment_ns(scheduled.moment, "UTC", "the run's moment")] if scheduled else []
        run.as_of = min(moment for moment in moments if moment is not None)
        plan = plan.at(run.as_of)
        embargo = plan.embargo(job.spec.production.embargo)
        interval = _interval(job, plan, *plan.interval(start, end), embargo)
        as_known = embargo if job.spec.production.train_as_known else None
        spans = fit_steps(plan, *interval, as_known)
        wanted = {graph.steps[id].streams[0]: span for id, span in spans.items()}
        bundle = Bundle(
            definition,
            dump_state(graph, job.spec.production.pickle_state),
            _training(definition, plan, wanted),
        )
        _log.info(
            "Fitted %s: %s.",
            listing(map(repr, spans)) if spans else "nothing",
            describe_training(bundle.training),
        )
        display = display_of(job, bundle, plan, wanted, gate_tags(dag, bundle, plan))
        run.mlflow_run = job.registry.log_fit(bundle, display)
        _log.info("Wrote the state, config and code to MLflow run %s.", run.mlflow_run)
        job.record(run)
    return Fitted(job.name, run.mlflow_run, describe_training(bundle.training), {**display.metrics})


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

    Unless `force` is set, it is promoted only if it passes the gates; `refusal` says which it
    did not.
    """
    job = Job.open("save_state", system, settings, scheduled)
    with job.running(), job.recording_failure() as run:
        bundle = job.registry.bundle(run_id, job.path, f"the fit {run_id}")
        if bundle.definition.name != job.name:
            raise DataFlowError(
                f"The fit {run_id} is of the system {bundle.definition.name!r}, not {job.name!r}."
            )
        bundle.fitted()
        _log.info("Loaded MLflow run %s: %s.", run_id, describe_training(bundle.training))
        with job.database.alone(f"registry {job.name}"):
            version = job.registry.register(run_id)
            _log.info("Registered it as version %s.", version.number)
            note_model(run, bundle.definition, version)
            refusal = promote_if_allowed(job, run, version, force) if promote else None
        job.record(run)
    return Saved(job.name, run_id, version.number, promote and not refusal, refusal)


def _interval(
    job: Job, plan: Plan, start: int | None, end: int | None, embargo: int
) -> tuple[int | None, int]:
    """An open end stops at the last bar decided, so that no bar still due is trained on."""
    production, name = job.spec.production, plan.outputs[0]
    assert plan.as_of is not None
    if end is None:
        grid = plan.grids[name]
        end = grid.label(
            min(
                first_undecided_bar(grid, plan.as_of, embargo), plan.extents[name].stop or grid.stop
            )
        )
        end -= duration_ns(production.holdout or 0, "production.holdout")
    if start is None and production.train_on is not None:
        start = end - duration_ns(production.train_on, "production.train_on")
    return start, end


def _plan(definition: Definition, dag: Dag) -> Plan:
    """What production cannot run is refused now, and not at its first bar."""
    published = definition.plan(dag)
    require_regular_grids(published.readers)
    published.embargo(definition.spec.production.embargo)
    learners = [step.streams[0] for step in published.graph.stateful_steps()]
    return published.derive(published.graph, list(dict.fromkeys([*published.outputs, *learners])))


def _training(definition: Definition, plan: Plan, wanted: dict[str, Span]) -> Training:
    assert plan.as_of is not None
    read = {id: span for id, span in plan.spans(wanted).items() if id in plan.readers}
    blocks = [plan.readers[id].read_all(span, plan.as_of) for id, span in read.items()]
    if read:
        counts = (
            f"{plural(len(block.span), 'bar')} of {id!r}"
            for id, block in zip(read, blocks, strict=True)
        )
        _log.info("Read %s.", listing(counts))
    edges = [(plan.grids[name], span.start, span.stop - 1) for name, span in wanted.items()]
    return Training(
        as_of=plan.as_of,
        first_bar=min((grid.label(first) for grid, first, _ in edges), default=None),
        last_bar=max((grid.label(last) for grid, _, last in edges), default=None),
        complete_at=max((grid.completion(last) for grid, _, last in edges), default=None),
        tz=plan.tz,
        data_fingerprint=fingerprint([(b.span, b.entities, b.fields) for b in blocks])[:16],
        libraries=library_versions(definition.code.imported_packages()),
    )


def refuse_secrets(definition: Definition) -> None:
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
