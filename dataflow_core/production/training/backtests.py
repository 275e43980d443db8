"""Runs a system's backtests and sweeps as jobs, stored in a folder and shown in MLflow."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from dataflow_core.definition.config_editor import write_overrides
from dataflow_core.definition.definition import Definition
from dataflow_core.engine.parallel.executors import Executor
from dataflow_core.errors import DataFlowError, listing, plural, require_known_format
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.production.job import Job, set_run_model
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.registry.client import RunContent
from dataflow_core.production.scheduled import ScheduledRun
from dataflow_core.production.settings import Settings
from dataflow_core.production.training.fit_job import require_no_secrets
from dataflow_core.research.designs import Choices
from dataflow_core.research.experiment_runner import ExperimentRunner, SweepEntry
from dataflow_core.research.reports.pages import render_sweep
from dataflow_core.research.result import Backtest, describe_findings
from dataflow_core.research.result_folder import RESULT_FILE, StoredResult, digest_predictions
from dataflow_core.research.setup import BacktestSetup
from dataflow_core.research.sweeps import (
    Sweep,
    describe_doubts,
    describe_failed_checks,
    ranked_entries,
    run_search,
    run_setup,
    short_leaderboard,
)
from dataflow_core.storage import Location
from dataflow_core.verify.contract.report import CheckReport, name_findings

_log = get_logger(__name__)
# The file in a sweep's folder that names the folder of the best config, and that file's version.
SWEEP_FILE = "sweep.json"
FORMAT = 1
# The tag of a backtest's MLflow run that says how its check went.
CHECK_TAG = "dataflow.check"
_LONGEST_TAG = 4000
Result = TypeVar("Result", Backtest, Sweep)


@dataclass(frozen=True)
class LoggedResult(Generic[Result]):
    """A backtest or a sweep, with its MLflow run and the folder that stores it."""

    system: str
    mlflow_run: str
    folder: Path
    result: Result


def run_backtest(
    system: str | Path,
    overrides: Mapping[str, Any],
    runner: ExperimentRunner | None = None,
    folder: Path | None = None,
    settings: Settings | None = None,
    scheduled: ScheduledRun | None = None,
) -> LoggedResult[Backtest]:
    """Backtest a system, store the result, and record the job in MLflow and the ledger.

    Args:
        overrides: Config values to change, by dotted key.
        folder: Where to store the result. By default it is under the workspace's `results`.
    """
    job = Job.open("backtest", system, settings, scheduled)
    runner = runner or ExperimentRunner(
        Executor.named(None, None), job.workspace.folder("cache/nodes")
    )
    with job.running(), job.recording_failure() as run:
        setup, folder = _prepare_setup(job, overrides, None, folder)
        with job.registry.run("backtest") as run.mlflow_run:
            result = run_setup(setup, runner, folder)
            if findings := name_findings(result.check):
                _log.warning("The backtest fails check: %s.", findings)
            _log_folds(result)
            _show_in_mlflow(job, run.mlflow_run, folder)
        _log.info("Wrote MLflow run %s, and the result in %s.", run.mlflow_run, folder)
        set_run_model(run, StoredResult.open(folder).definition())
        job.record_success(run)
    return LoggedResult(job.name, run.mlflow_run, folder, result)


def run_sweep(
    system: str | Path,
    search: Choices | None,
    overrides: Mapping[str, Any],
    runner: ExperimentRunner,
    folder: Path | None = None,
) -> LoggedResult[Sweep]:
    """Backtest each config of a search, as one MLflow run with a child run for each config.

    Run again, it reuses the results in the folder that are still valid.
    """
    job = Job.open("sweep", system)
    with job.running(), job.recording_failure() as run:
        setup, folder = _prepare_setup(job, overrides, search, folder)
        with job.registry.run("sweep") as parent:

            def log_entry(entry: SweepEntry) -> None:
                assert entry.folder is not None
                _log_config(entry)
                with (
                    suppress(_FailedConfigError),
                    job.registry.run(entry.folder.name, parent) as child,
                ):
                    if entry.error:
                        reason = job.workspace.redact(entry.error)
                        job.registry.log_content(
                            child, RunContent(reason, entry.setup.changes, {}, {}, {})
                        )
                        raise _FailedConfigError
                    _show_in_mlflow(job, child, entry.folder)

            result = run_search(setup, search, replace(runner, on_done=log_entry), folder)
            _store_sweep(job, parent, result, folder)
        _log.info(
            "The best of %s by %s is %s.",
            plural(len(result.results), "config"),
            result.metric,
            result.best,
        )
        _log.info("Wrote MLflow run %s, and the results in %s.", parent, folder)
        run.mlflow_run = parent
        job.record_success(run)
    return LoggedResult(job.name, parent, folder, result)


class _FailedConfigError(Exception):
    """Raised inside a config's MLflow run, only so that MLflow marks that run as failed."""


def _prepare_setup(
    job: Job, overrides: Mapping[str, Any], search: Choices | None, folder: Path | None
) -> tuple[BacktestSetup, Path]:
    """Return the setup with its overrides, and the folder for its results.

    The default folder is named after the config, code and search, so a rerun finds it again.
    """
    setup = BacktestSetup.of(Definition.load(job.path), {}).with_overrides(overrides)
    assert setup.definition is not None
    require_no_secrets(setup.definition)
    if overrides:
        _log.info("The config is changed by %s.", dict(overrides))
    digest = fingerprint([setup.definition.content, setup.definition.code_fingerprint, search])[:8]
    folder = folder or job.workspace.folder("results") / job.name / f"{job.kind}-{digest}"
    return setup, folder.absolute()


def _log_folds(result: Backtest) -> None:
    if _log.isEnabledFor(logging.INFO):
        folds = result.folds
        _log.info(
            "Read the bars from %s on, and tested %s from %s to %s: %s.",
            folds["train_first"].min(),
            plural(len(folds), "fold"),
            folds["test_first"].min(),
            folds["test_last"].max(),
            _describe_metrics(result.metrics),
        )


def _log_config(entry: SweepEntry) -> None:
    changes = dict(entry.setup.changes)
    if entry.error:
        _log.info("The config %s failed: %s", changes, entry.error)
    else:
        action = "Kept the stored result of" if entry.resumed else "Tested"
        _log.info("%s the config %s: %s.", action, changes, _describe_metrics(entry.metrics))


def _describe_metrics(metrics: Mapping[str, float]) -> str:
    return listing(f"{name} {value:.4g}" for name, value in metrics.items())


def _show_in_mlflow(job: Job, run_id: str, folder: Path) -> None:
    """Copy the parameters, metrics, report and config of a stored backtest to an MLflow run."""
    stored = StoredResult.open(folder)
    definition = stored.definition()
    metrics = {name: value for name, value in stored.metrics.items() if math.isfinite(value)}
    tags = {
        "dataflow.config_fingerprint": definition.config_fingerprint,
        "dataflow.code_fingerprint": definition.code_fingerprint,
        CHECK_TAG: _check_outcome(stored.check),
    }
    files = {
        name: (folder / name).read_bytes() for name in ("report.html", "config.yaml", RESULT_FILE)
    }
    params = definition.settings | stored.record["changes"]
    lines = [*describe_findings(stored.check), f"Predictions and states: {folder}"]
    description = job.workspace.redact("\n\n".join(lines))
    job.registry.log_content(run_id, RunContent(description, params, metrics, tags, files))


def _check_outcome(report: CheckReport | None) -> str:
    if report is None:
        return "not run"
    is_complete = report.ok and not report.notes
    return name_findings(report)[:_LONGEST_TAG] or ("passed" if is_complete else "incomplete")


def _store_sweep(job: Job, run_id: str, result: Sweep, folder: Path) -> None:
    """Write a sweep's report and the name of its best config to its folder and its MLflow run."""
    best = ranked_entries(result)[0]
    assert best.folder is not None
    failures = job.workspace.redact(
        " ".join([describe_failed_checks(result), *describe_doubts(result)]).strip()
    )
    files = {
        "report.html": job.workspace.redact(
            render_sweep(job.name, result.metric, result.best, short_leaderboard(result), failures)
        ).encode(),
        SWEEP_FILE: json.dumps({"format": FORMAT, "best": best.folder.name}).encode(),
    }
    for name, content in files.items():
        Location(str(folder / name)).write(content)
    metrics = {result.metric: best.metrics[result.metric]}
    description = f"{failures}\n\nThe best config. All: {folder}".lstrip()
    tags = {CHECK_TAG: _check_outcome(best.check)}
    job.registry.log_content(run_id, RunContent(description, result.best, metrics, tags, files))


def open_stored_result(folder: Path) -> StoredResult:
    """Open the result in a backtest's folder, or the best one in a sweep's."""
    try:
        sweep = json.loads((folder / SWEEP_FILE).read_bytes())
        require_known_format(folder, "sweep", sweep["format"], FORMAT)
        best = sweep["best"]
    except (OSError, ValueError, KeyError):
        return StoredResult.open(folder)
    return StoredResult.open(folder / best)


def rerun_stored_result(
    folder: Path, runner: ExperimentRunner, check: bool | None = None
) -> tuple[Backtest, bool]:
    """Rerun a stored result from its own config and code. `check` overrides that config's.

    Returns:
        The new result, and whether its predictions have the same bits.
    """
    stored = open_stored_result(folder)
    setup = stored.setup()
    result = runner.run_one(setup if check is None else setup.with_options(check=check))
    return result, digest_predictions(result) == stored.record["digest"]


def adopt_result(folder: Path) -> tuple[Path, dict[str, Any], Path | None]:
    """Write a result's config changes into its system.yaml, except those to `backtest`.

    It raises if the system would then differ from what was tested.

    Returns:
        The file, the values by key, and the file's backup if one was made.
    """
    stored = open_stored_result(folder)
    tested = stored.definition()
    changes = {
        key: value
        for key, value in stored.record["changes"].items()
        if not key.startswith("backtest")
    }
    today = Definition.load(tested.path, changes)
    changed = None
    if today.config_fingerprint != tested.config_fingerprint:
        changed = "config"
    elif today.code_fingerprint != tested.code_fingerprint:
        changed = "code"
    if changed:
        raise DataFlowError(
            f"The {changed} of {tested.path} has changed since this result, so it is not what was "
            f"tested. `dataflow diff {stored.folder} {tested.path}` shows how."
        )
    backup = write_overrides(tested.path, changes) if changes else None
    return tested.path, changes, backup
