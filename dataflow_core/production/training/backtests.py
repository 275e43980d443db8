"""A system's backtests and sweeps, stored in a folder and shown in MLflow."""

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
from dataflow_core.production.job import Job, note_model
from dataflow_core.production.job_log import get_logger
from dataflow_core.production.registry.client import Display
from dataflow_core.production.scheduled import ScheduledRun
from dataflow_core.production.settings import Settings
from dataflow_core.production.training.fit_job import refuse_secrets
from dataflow_core.research.designs import Choices
from dataflow_core.research.experiment_runner import ExperimentRunner, SweepEntry
from dataflow_core.research.pages import render_sweep
from dataflow_core.research.result import Backtest
from dataflow_core.research.result_folder import RESULT_FILE, StoredResult, digest_predictions
from dataflow_core.research.setup import BacktestSetup
from dataflow_core.research.sweeps import Sweep, ranked_entries, run_search, run_setup
from dataflow_core.storage import Location

_log = get_logger(__name__)
SWEEP = "sweep.json"
# The version of that file, which names the folder of the best config.
FORMAT = 1
Result = TypeVar("Result", Backtest, Sweep)


@dataclass(frozen=True)
class Logged(Generic[Result]):
    """A backtest or a sweep, with its MLflow run and the folder that stores it."""

    system: str
    mlflow_run: str
    folder: Path
    result: Result


def run_backtest(
    system: str | Path,
    overrides: Mapping[str, Any],
    running: ExperimentRunner | None = None,
    folder: Path | None = None,
    settings: Settings | None = None,
    scheduled: ScheduledRun | None = None,
) -> Logged[Backtest]:
    job = Job.open("backtest", system, settings, scheduled)
    running = running or ExperimentRunner(
        Executor.named(None, None), job.workspace.folder("cache/nodes")
    )
    with job.running(), job.recording_failure() as run:
        setup, folder = _prepared(job, overrides, None, folder)
        with job.registry.run("backtest") as run.mlflow_run:
            result = run_setup(setup, running, folder)
            _log_folds(result)
            _show(job, run.mlflow_run, folder)
        _log.info("Wrote MLflow run %s, and the result in %s.", run.mlflow_run, folder)
        note_model(run, StoredResult.open(folder).definition())
        job.record(run)
    return Logged(job.name, run.mlflow_run, folder, result)


def run_sweep(
    system: str | Path,
    search: Choices | None,
    overrides: Mapping[str, Any],
    running: ExperimentRunner,
    folder: Path | None = None,
) -> Logged[Sweep]:
    """Run again, it takes up the configs whose results are in the folder and still hold."""
    job = Job.open("sweep", system)
    with job.running(), job.recording_failure() as run:
        setup, folder = _prepared(job, overrides, search, folder)
        with job.registry.run("sweep") as parent:

            def log(entry: SweepEntry) -> None:
                assert entry.folder is not None
                _log_config(entry)
                with suppress(_ConfigError), job.registry.run(entry.folder.name, parent) as child:
                    if entry.error:
                        reason = job.workspace.redact(entry.error)
                        job.registry.show(child, Display(reason, entry.setup.changes, {}, {}, {}))
                        raise _ConfigError
                    _show(job, child, entry.folder)

            result = run_search(setup, search, replace(running, on_done=log), folder)
            _file_sweep(job, parent, result, folder)
        _log.info(
            "The best of %s by %s is %s.",
            plural(len(result.results), "config"),
            result.metric,
            result.best,
        )
        _log.info("Wrote MLflow run %s, and the results in %s.", parent, folder)
        run.mlflow_run = parent
        job.record(run)
    return Logged(job.name, parent, folder, result)


class _ConfigError(Exception):
    """It marks a config's MLflow run as failed."""


def _prepared(
    job: Job, overrides: Mapping[str, Any], search: Choices | None, folder: Path | None
) -> tuple[BacktestSetup, Path]:
    setup = BacktestSetup.of(Definition.load(job.path), {}).with_overrides(overrides)
    assert setup.definition is not None
    refuse_secrets(setup.definition)
    if overrides:
        _log.info("The config is changed by %s.", dict(overrides))
    name = fingerprint([setup.definition.content, setup.definition.code_fingerprint, search])[:8]
    folder = folder or job.workspace.folder("results") / job.name / f"{job.kind}-{name}"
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


def _show(job: Job, run_id: str, folder: Path) -> None:
    stored = StoredResult.open(folder)
    definition = stored.definition()
    metrics = {name: value for name, value in stored.metrics.items() if math.isfinite(value)}
    tags = {
        "dataflow.config_fingerprint": definition.config_fingerprint,
        "dataflow.code_fingerprint": definition.code_fingerprint,
    }
    files = {
        name: (folder / name).read_bytes() for name in ("report.html", "config.yaml", RESULT_FILE)
    }
    params = definition.settings | stored.record["changes"]
    job.registry.show(
        run_id, Display(f"Predictions and states: {folder}", params, metrics, tags, files)
    )


def _file_sweep(job: Job, run_id: str, result: Sweep, folder: Path) -> None:
    best = ranked_entries(result)[0]
    assert best.folder is not None
    files = {
        "report.html": job.workspace.redact(
            render_sweep(job.name, result.metric, result.best, result.leaderboard)
        ).encode(),
        SWEEP: json.dumps({"format": FORMAT, "best": best.folder.name}).encode(),
    }
    for name, content in files.items():
        Location(str(folder / name)).write(content)
    metrics = {result.metric: best.metrics[result.metric]}
    job.registry.show(
        run_id, Display(f"The best config. All: {folder}", result.best, metrics, {}, files)
    )


def stored_result(folder: Path) -> StoredResult:
    """A backtest's folder, or a sweep's best."""
    try:
        sweep = json.loads((folder / SWEEP).read_bytes())
        require_known_format(folder, "sweep", sweep["format"], FORMAT)
        best = sweep["best"]
    except (OSError, ValueError, KeyError):
        return StoredResult.open(folder)
    return StoredResult.open(folder / best)


def run_again(folder: Path, running: ExperimentRunner) -> tuple[Backtest, bool]:
    """From the result's own config and code. Returns it, and whether it has the same bits."""
    stored = stored_result(folder)
    result = running.run_one(stored.setup())
    return result, digest_predictions(result) == stored.record["digest"]


def adopt(folder: Path) -> tuple[Path, dict[str, Any], Path | None]:
    """Write a result's config into its system. Returns the file, the keys, and any backup."""
    stored = stored_result(folder)
    tested = stored.definition()
    changes = {k: v for k, v in stored.record["changes"].items() if not k.startswith("backtest")}
    today = Definition.load(tested.path, changes)
    for what in ("config", "code"):
        if len({getattr(one, f"{what}_fingerprint") for one in (today, tested)}) > 1:
            raise DataFlowError(
                f"The {what} of {tested.path} has changed since this result, so it is not what was "
                f"tested. `dataflow diff {stored.folder} {tested.path}` shows how."
            )
    return tested.path, changes, write_overrides(tested.path, changes) if changes else None
