"""Run the backtests of one or many configs in one task graph, and store or resume each."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from dataflow_core.engine.batch.shared_state import SharedState
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.parallel.executors import Executor
from dataflow_core.engine.parallel.run import run_jobs
from dataflow_core.engine.parallel.task_graph import TaskGraph
from dataflow_core.engine.planner import nodes_to_align
from dataflow_core.engine.progress import progress_bar
from dataflow_core.errors import DataFlowError, NodeError, listing
from dataflow_core.research.experiment import Experiment
from dataflow_core.research.node_checks import NodeChecks
from dataflow_core.research.result import Backtest, fold_results, ranking_facts
from dataflow_core.research.result_folder import StoredResult, run_key, write_result
from dataflow_core.research.setup import BacktestSetup
from dataflow_core.scoring.ranking import RankingFacts
from dataflow_core.verify.contract.report import CheckReport

_log = logging.getLogger(__name__)


@dataclass(eq=False)
class SweepEntry:
    """One config, and how its backtest went.

    Attributes:
        folder: Where its result is stored, if anywhere.
        result: None if it failed or if, as one of many, it went to its folder instead.
        check: What `check` found in its nodes, if it ran.
        resumed: Its folder already held the result.
        facts: For each forecast, what a sweep needs to compare it with another config's.
    """

    setup: BacktestSetup
    folder: Path | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    result: Backtest | None = None
    error: DataFlowError | None = None
    resumed: bool = False
    check: CheckReport | None = None
    facts: Sequence[RankingFacts] = ()


@dataclass(frozen=True)
class _Pending:
    """An entry that must run.

    Attributes:
        key: It is stored with the result, for a later sweep to resume it.
        states: In a sweep, what each node used just after this config was built.
    """

    entry: SweepEntry
    experiment: Experiment
    key: str
    states: Mapping[str, SharedState]


@dataclass(frozen=True)
class ExperimentRunner:
    """Where and how backtests run. `on_done` is called with each entry as it ends."""

    executor: Executor
    cache: str | os.PathLike[str] | None = None
    progress: bool | None = None
    on_done: Callable[[SweepEntry], None] | None = None

    def run_all(
        self, entries: Sequence[SweepEntry], validation: pd.DataFrame | None = None
    ) -> None:
        """Run the entries' backtests, and fill in each entry. One that fails stops no other.

        `validation` is the leaderboard from which a single entry's config was chosen.
        """
        is_sweep = len(entries) > 1
        opened = [one for entry in entries if (one := self._open(entry, is_sweep))]
        if is_sweep:
            opened = [one for one in opened if self._is_as_built(one)]
            # Resumed configs count too, so that a kill changes no other config's result.
            experiments = [one.experiment for one in opened]
            aligned = nodes_to_align((e.plan, e.test_spans(e.folds[0])) for e in experiments)
            for experiment in experiments:
                experiment.aligned = aligned
        pending = [one for one in opened if not (is_sweep and self._resume(one))]
        store = None if self.cache is None else CacheStore(self.cache)
        while pending:
            pending = self._run_pending(pending, store, validation, is_sweep)
        if store:
            store.trim()

    def run_one(
        self,
        setup: BacktestSetup,
        folder: Path | None = None,
        validation: pd.DataFrame | None = None,
    ) -> Backtest:
        """Run one backtest, and return its result or raise its error."""
        self.run_all([entry := SweepEntry(setup, folder)], validation)
        if entry.error:
            raise entry.error
        assert entry.result is not None
        return entry.result

    def _open(self, entry: SweepEntry, is_sweep: bool) -> _Pending | None:
        try:
            experiment = Experiment(entry.setup)
            steps = [step for step in experiment.plan.steps if is_sweep and not step.is_source]
            states = {step.id: SharedState(step, with_settings=True) for step in steps}
            return _Pending(entry, experiment, run_key(experiment) if entry.folder else "", states)
        except DataFlowError as error:
            self._finish(entry, error)
            return None

    def _is_as_built(self, pending: _Pending) -> bool:
        """Return whether a config is as it was built. It fails if a later build has changed it."""
        for id, state in pending.states.items():
            if changed := state.overwritten():
                error = DataFlowError(
                    f"Node {id!r} uses {listing(changed)}, which changed when a later config was "
                    "built. Let the builder make new objects and pass them as settings, instead of "
                    "changing shared ones."
                )
                self._finish(pending.entry, error)
                return False
        return True

    def _resume(self, pending: _Pending) -> bool:
        """Take the entry's metrics from its folder, if the result there still holds."""
        entry = pending.entry
        with suppress(DataFlowError):
            stored = entry.folder and StoredResult.open(entry.folder)
            if stored and pending.key and stored.record["key"] == pending.key:
                entry.metrics, entry.check, entry.resumed = stored.metrics, stored.check, True
                entry.facts = stored.facts
        if entry.resumed:
            self._finish(entry)
        return entry.resumed

    def _run_pending(
        self,
        pending: Sequence[_Pending],
        store: CacheStore | None,
        validation: pd.DataFrame | None,
        is_sweep: bool,
    ) -> list[_Pending]:
        """Run these entries, and return those that must run again with their exact warm-up."""
        tasks, jobs, again, checks = TaskGraph(), {}, [], NodeChecks(store)
        for one in pending:
            try:
                runs_in_order = not is_sweep and self._runs_in_order(one.experiment)
                jobs[one.experiment.job(tasks, store, runs_in_order)] = one
            except DataFlowError as error:
                self._finish(one.entry, error)
        with progress_bar("Backtesting", self.progress) as advance:
            for job, job_result in run_jobs(self.executor, list(jobs), advance):
                one, failure = jobs.pop(job), job_result.error
                entry, experiment = one.entry, one.experiment
                if isinstance(failure, NodeError) and failure.node in experiment.aligned:
                    # It may have failed on a row that it got only for the sake of other configs.
                    _log.debug("Node %r failed on a shared warm-up. Trying its own.", failure.node)
                    experiment.aligned = frozenset()
                    again.append(one)
                    continue
                try:
                    result = experiment.result(job_result)
                    entry.metrics, result.validation = result.metrics, validation
                    result.check = checks.run(experiment, fold_results(result)[-1].graph)
                    entry.check, entry.facts = result.check, ranking_facts(result)
                    if entry.folder:
                        write_result(entry.folder, experiment, result, one.key)
                    entry.result = None if entry.folder and is_sweep else result
                except DataFlowError as error:
                    self._finish(entry, error)
                else:
                    self._finish(entry)
        return again

    def _runs_in_order(self, experiment: Experiment) -> bool:
        """Return whether each fold is tested before the next is fitted, all in this process."""
        return self.executor.kind == "threads" and 1 in (
            self.executor.workers,
            len(experiment.folds),
        )

    def _finish(self, entry: SweepEntry, error: DataFlowError | None = None) -> None:
        entry.error = error
        if self.on_done:
            self.on_done(entry)
