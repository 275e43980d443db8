"""`backtest` and `sweep`."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.parallel.executors import Executor
from dataflow_core.engine.parallel.task_graph import TaskGraph
from dataflow_core.engine.progress import progress_bar
from dataflow_core.errors import DataFlowError, plural
from dataflow_core.research import result_folder
from dataflow_core.research.designs import Choices, Design, TrainValidateTest
from dataflow_core.research.experiment import Experiment
from dataflow_core.research.result import Backtest
from dataflow_core.research.setup import Setup, Subject, configs_of
from dataflow_core.scoring.metrics import merit
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import Moment, timestamp


@dataclass
class Entry:
    """One config. `resumed` says that its folder already held the result."""

    setup: Setup
    folder: Path | None = None
    metrics: dict[str, float] = field(default_factory=dict)
    result: Backtest | None = None
    error: DataFlowError | None = None
    resumed: bool = False


@dataclass(frozen=True)
class Running:
    executor: Executor
    cache: str | os.PathLike[str] | None = None
    progress: bool | None = None
    on_done: Callable[[Entry], None] | None = None

    def run(self, entries: Sequence[Entry], validation: pd.DataFrame | None = None) -> None:
        """All in one task graph. An entry with a folder is stored there, and not kept."""
        tasks, store = TaskGraph(), None if self.cache is None else CacheStore(self.cache)
        waiting = {}
        for entry in entries:
            try:
                experiment = Experiment(entry.setup)
                key = result_folder.run_key(experiment) if entry.folder else ""
                if len(entries) == 1 or not self._resume(entry, key):
                    waiting[experiment.add_to(tasks, store)] = entry, experiment, key
            except DataFlowError as error:
                entry.error = error
                self._finish(entry)
        with progress_bar("Backtesting", self.progress) as advance:
            for task, done in self.executor.run(tasks, list(waiting), advance):
                entry, experiment, key = waiting.pop(task)
                try:
                    result = experiment.result(done)
                    entry.metrics, result.validation = result.metrics, validation
                    if entry.folder:
                        result_folder.store(entry.folder, experiment, result, key)
                    entry.result = None if entry.folder and len(entries) > 1 else result
                except DataFlowError as error:
                    entry.error = error
                self._finish(entry)
        if store:
            store.trim()

    def alone(
        self, setup: Setup, folder: Path | None = None, validation: pd.DataFrame | None = None
    ) -> Backtest:
        self.run([entry := Entry(setup, folder)], validation)
        if entry.error:
            raise entry.error
        assert entry.result is not None
        return entry.result

    def _resume(self, entry: Entry, key: str) -> bool:
        with suppress(DataFlowError):
            if (
                entry.folder
                and (stored := result_folder.Stored.open(entry.folder)).record["key"] == key
            ):
                entry.metrics, entry.resumed = stored.metrics, True
                self._finish(entry)
        return entry.resumed

    def _finish(self, entry: Entry) -> None:
        if self.on_done:
            self.on_done(entry)


class Sweep:
    """What `sweep` returns.

    Attributes:
        leaderboard: A row for each config, the best first, indexed by its place in the sweep.
        results: Each config's `Backtest` by that index; None where it failed.
    """

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._entries = entries
        self.results = [entry.result for entry in entries]
        done = {at: entry for at, entry in enumerate(entries) if not entry.error}
        if not done:
            first = entries[0].error
            raise DataFlowError(f"Every config failed. The first: {first}") from first
        options = next(iter(done.values())).setup.options
        self.metric: str = options["metric"] or ("sharpe" if options["signal"] else "mae")
        merits = {at: merit(entry.metrics, self.metric) for at, entry in done.items()}
        if min(merits.values()) == math.inf:
            raise DataFlowError(
                f"No config has a value for {self.metric}: nothing could be scored."
            )
        failed = [at for at in range(len(entries)) if at not in done]
        self._order = [*sorted(merits, key=merits.__getitem__), *failed]

    def __repr__(self) -> str:
        return f"<Sweep of {plural(len(self._entries), 'config')}, best {self.best}>"

    @property
    def best(self) -> dict[str, Any]:
        return dict(self._entries[self._order[0]].setup.changes)

    @property
    def leaderboard(self) -> pd.DataFrame:
        entries = [self._entries[at] for at in self._order]
        parts = [
            pd.DataFrame([dict(entry.setup.changes) for entry in entries], dtype=object),
            pd.DataFrame([{self.metric: math.nan} | entry.metrics for entry in entries]),
            pd.DataFrame({"error": [entry.error and str(entry.error) for entry in entries]}),
        ]
        return pd.concat(parts, axis=1).set_axis(pd.Index(self._order, name="config"))


def run_one(setup: Setup, running: Running, folder: Path | None = None) -> Backtest:
    validation = None
    if isinstance(design := setup.design, TrainValidateTest):
        # One moment for both stages, so that both see the same bars.
        setup = setup.asked(as_of=setup.options["as_of"] or timestamp(WallClock().now()))
        trying = setup.validating()
        entries = [Entry(trying.changed(changes)) for changes in configs_of(design.search)]
        running.run(entries)
        tried = Sweep(entries)
        setup, validation = setup.changed(tried.best), tried.leaderboard
    return running.alone(setup, folder, validation)


def run_many(setup: Setup, search: Choices | None, running: Running, folder: Path | None) -> Sweep:
    if isinstance(design := setup.design, TrainValidateTest):
        # Choosing among configs on the test part would use it up.
        setup, search = setup.validating(), search or design.search
    entries = []
    for number, changes in enumerate(configs_of(search or setup.options["search"])):
        entries.append(Entry(setup.changed(changes), folder and folder / f"{number:03}"))
    running.run(entries)
    return Sweep(entries)


def backtest(
    subject: Subject,
    design: Design | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    cache: str | os.PathLike[str] | None = None,
    executor: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Fit and test a graph fold by fold. Each fit sees the data as known at its own time.

    Args:
        subject: A `Dag`, which is not changed, a system's path, or a function that returns a Dag.
        design: By default the system's, else `TrainTest()`.
        overrides: Keys of the system's config, or the function's arguments.
        cache: A folder that keeps each node's tiles and fits.
        executor: "threads", "processes", or the address of a Dask scheduler.
        options: Any other key of a system's `backtest` section, such as embargo, mode or tile.
    """
    setup = Setup.of(subject, {"design": design, "start": start, "end": end, **options})
    running = Running(Executor.named(executor, workers), cache, progress)
    return run_one(setup.changed(overrides or {}), running)


def sweep(
    subject: Subject,
    search: Choices | None = None,
    design: Design | None = None,
    *,
    cache: str | os.PathLike[str] | None = None,
    executor: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sweep:
    """Backtest many configs. Work that they share is done once, and one that fails stops no other.

    Args:
        search: A grid such as `{"dag.smooth.window": [6, 12]}`, or a list of overrides. The other
            arguments are those of `backtest`.
    """
    running = Running(Executor.named(executor, workers), cache, progress)
    return run_many(Setup.of(subject, {"design": design, **options}), search, running, None)
