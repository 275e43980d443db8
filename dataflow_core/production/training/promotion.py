"""Promotes a model version to champion, rolls a promotion back, and lists a system's versions."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.production.job import Job
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.ledger.run_details import PromotionDetails
from dataflow_core.production.ledger.runs import Run, replaced_champion
from dataflow_core.production.registry.client import Version
from dataflow_core.production.training.gates import GATE_TAG_PREFIX, Refusal, find_refusal
from dataflow_core.timeline.moments import format_moment

_log = get_logger(__name__)


@dataclass(frozen=True)
class VersionSummary:
    """A model version, with the fields that `dataflow models --json` prints.

    Attributes:
        gates: For each gate that was tried at the fit, "passed" or the reason why not.
    """

    version: int
    champion: bool
    registered: str
    trained_until: str | None
    gates: dict[str, str]
    config_fingerprint: str | None
    code_fingerprint: str | None
    mlflow_run: str


def promote_if_allowed(job: Job, run: Run, version: Version, force: bool) -> Refusal | None:
    """Make the version the champion, or return the refusal of a gate. `force` skips the gates.

    The outcome goes into `run.details`. The caller holds the registry's lock and records `run`.
    """
    champion = job.registry.champion()
    refusal = None if force else find_refusal(job, version, champion)
    run.details = details = PromotionDetails(promoted=refusal is None, forced=force)
    if refusal:
        details["refused"] = f"{refusal.gate}: {refusal.reason}"
        _log.info(
            "The gate %r refused version %s: %s", refusal.gate, version.number, refusal.reason
        )
    elif champion != version:
        details["replaced"] = champion.number if champion else None
        job.registry.promote(version)
        _log.info(
            "Made version %s the champion%s, %s.",
            version.number,
            f" in place of version {champion.number}" if champion else "",
            "by force" if force else "as it passes the gates",
        )
    else:
        _log.info("Version %s is the champion already.", version.number)
    return refusal


def promote(system: str | Path, number: int, force: bool = False) -> Refusal | None:
    """Make a registered version the champion, as a job. Return the refusal if a gate says no."""
    job = Job.open("promote", system)
    with job.running(), job.recording_failure() as run:
        with job.database.lock(f"registry {job.name}"):
            version = _require_loadable_version(job, run, number)
            refusal = promote_if_allowed(job, run, version, force)
        job.record_success(run)
    return refusal


def roll_back(system: str | Path) -> int:
    """Restore the champion that the present one replaced, without gates. Return its number."""
    job = Job.open("rollback", system)
    with job.running(), job.recording_failure() as run:
        with job.database.lock(f"registry {job.name}"):
            champion = job.registry.require_champion()
            version = _require_loadable_version(job, run, _find_previous_champion(job, champion))
            job.registry.promote(version)
        _log.info("Rolled back from version %s to version %s.", champion.number, version.number)
        job.record_success(run)
    return version.number


def _find_previous_champion(job: Job, champion: Version) -> int:
    """Return the number of the version that the champion replaced, as the ledger has it."""
    with job.database.connect() as connection:
        if number := replaced_champion(connection, job.name, champion.run_id):
            return number
    raise DataFlowError(
        f"The ledger knows no champion of {job.name!r} before version {champion.number}. "
        "Choose one with --promote."
    )


def _require_loadable_version(job: Job, run: Run, number: int) -> Version:
    """Return the version and note it in `run`. Raise if it does not exist or does not load."""
    numbers = [int(version.version) for version in job.registry.versions()]
    if number not in numbers:
        raise DataFlowError(f"{job.name!r} has no version {number}. It has: {listing(numbers)}.")
    version = job.registry.version(number)
    job.registry.load_bundle(version, job.path).build_fitted_dag()
    _log.info("Loaded version %s from MLflow run %s.", version.number, version.run_id)
    run.model_version, run.mlflow_run = version.number, version.run_id
    return version


def list_versions(system: str | Path) -> list[VersionSummary]:
    """Return the system's model versions, newest first."""
    job = Job.open("models", system)
    champion = job.registry.champion()
    return [
        VersionSummary(
            version=int(version.version),
            champion=champion is not None and int(version.version) == champion.number,
            registered=format_moment(version.creation_timestamp // 1000 * 10**9, "UTC"),
            trained_until=version.tags.get("dataflow.trained_until"),
            gates={
                name.rpartition(".")[2]: outcome
                for name, outcome in version.tags.items()
                if name.startswith(GATE_TAG_PREFIX)
            },
            config_fingerprint=version.tags.get("dataflow.config_fingerprint"),
            code_fingerprint=version.tags.get("dataflow.code_fingerprint"),
            mlflow_run=version.run_id,
        )
        for version in job.registry.versions()
    ]
