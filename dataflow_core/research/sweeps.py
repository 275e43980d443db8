"""The functions `backtest` and `sweep`, and a sweep's result."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from dataflow_core.engine.parallel.executors import Executor
from dataflow_core.errors import DataFlowError, plural, warn
from dataflow_core.research.designs import Choices, Design, TrainValidateTest
from dataflow_core.research.experiment_runner import ExperimentRunner, SweepEntry
from dataflow_core.research.result import Backtest, describe_findings, unit_notes
from dataflow_core.research.setup import BacktestSetup, Subject, expand_search
from dataflow_core.scoring.ranking import RankingFacts, facts_for, ranking_key
from dataflow_core.scoring.trading import SIGNAL_METRICS
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.moments import Moment, timestamp
from dataflow_core.verify.contract.report import name_findings, sees_future


class Sweep:
    """The result of `sweep`: every config's backtest, ranked.

    A config in which `check` found a node that sees the future ranks below all that have a score.
    None gains by leaving values empty: hard ones are charged for, and a config that leaves many
    ranks below those that do not.

    Attributes:
        results: Each config's `Backtest` by its place in the sweep; None where it failed.
        metric: The metric by which they are ranked.
    """

    def __init__(self, entries: Sequence[SweepEntry]) -> None:
        self._entries = entries
        self.results = [entry.result for entry in entries]
        succeeded = {index: entry for index, entry in enumerate(entries) if not entry.error}
        if not succeeded:
            first = entries[0].error
            raise DataFlowError(f"Every config failed. The first: {first}") from first
        options = next(iter(succeeded.values())).setup.section
        self.metric: str = options.metric or ("sharpe" if options.signal else "mae")
        facts = {index: facts_for(self.metric, entry.facts) for index, entry in succeeded.items()}
        _require_one_target([(succeeded[i], one) for i, one in facts.items() if one], self.metric)
        empty = {index: one.empty_share if one else 0.0 for index, one in facts.items()}
        charges_empty = len(set(empty.values())) > 1
        keys = {
            index: ranking_key(entry.metrics, self.metric, facts[index], charges_empty)
            for index, entry in succeeded.items()
        }
        if min(keys.values()) == math.inf:
            raise DataFlowError(
                f"No config has a value for {self.metric}: nothing could be scored."
            )
        failed = [index for index in range(len(entries)) if index not in succeeded]

        fullest = facts[min((i for i in keys if keys[i] < math.inf), key=empty.__getitem__)]

        def rank(index: int) -> tuple[bool, bool, bool, float, float]:
            key, own = keys[index], facts[index]
            gives_less = bool(own and fullest and own.gives_far_less_than(fullest))
            return key == math.inf, sees_future(entries[index].check), gives_less, key, empty[index]

        self._order = [*sorted(keys, key=rank), *failed]

    def __repr__(self) -> str:
        count = sum(bool(name_findings(entry.check)) for entry in self._entries)
        failures = f" ({count} FAILED check)" if count else ""
        return f"<Sweep of {plural(len(self._entries), 'config')}{failures}, best {self.best}>"

    @property
    def best(self) -> dict[str, Any]:
        """The overrides of the best config."""
        return dict(self._entries[self._order[0]].setup.changes)

    @property
    def leaderboard(self) -> pd.DataFrame:
        """A row for each config, the best first, indexed by its place in the sweep.

        If `check` found a fault in any, the column "check" names it.
        """
        entries = ranked_entries(self)
        findings = [name_findings(entry.check) or None for entry in entries]
        parts = [
            pd.DataFrame([dict(entry.setup.changes) for entry in entries], dtype=object),
            pd.DataFrame([{self.metric: math.nan} | entry.metrics for entry in entries]),
            pd.DataFrame({"check": findings} if any(findings) else {}),
            pd.DataFrame({"error": [entry.error and str(entry.error) for entry in entries]}),
        ]
        return pd.concat(parts, axis=1).set_axis(pd.Index(self._order, name="config"))


def _require_one_target(configs: Sequence[tuple[SweepEntry, RankingFacts]], metric: str) -> None:
    """Raise unless all configs forecast the same thing, so that the metric can compare them."""
    for entry, facts in configs[1:]:
        first, first_facts = configs[0]
        if difference := first_facts.describe_difference(facts, metric):
            raise DataFlowError(
                f"The configs {dict(first.setup.changes)} and {dict(entry.setup.changes)} cannot "
                f"be ranked by {metric}, since they forecast {difference}. Let all forecast the "
                "same, or sweep each on its own."
            )


def describe_doubts(sweep: Sweep) -> list[str]:
    """Return notes on why the ranking may mislead: empty values, other horizons, other units."""
    scored = [(e, one) for e in ranked_entries(sweep) if (one := facts_for(sweep.metric, e.facts))]
    keys = [ranking_key(e.metrics, sweep.metric, one, charges_empty=False) for e, one in scored]
    demoted = [
        f"{dict(entry.setup.changes)} has a better {sweep.metric} than the winner, but is ranked "
        f"below it, since it leaves {facts.empty_share:.1%} of the values empty."
        for (entry, facts), key in zip(scored, keys, strict=True)
        if key < keys[0] and facts.empty_share > scored[0][1].empty_share
    ]
    other_steps = [
        f"The configs {sweep.best} and {dict(entry.setup.changes)} are ranked by {sweep.metric}, "
        f"though they forecast {difference}."
        for entry, facts in scored
        if (difference := scored[0][1].describe_other_steps(facts, sweep.metric))
    ]
    other_units = [facts.unit_note for _, facts in scored if facts.unit_note]
    return [*demoted[:1], *other_steps[:1], *other_units[:1]]


def ranked_entries(sweep: Sweep) -> list[SweepEntry]:
    """Return a sweep's entries, the best first and those that failed last."""
    return [sweep._entries[index] for index in sweep._order]  # noqa: SLF001


def short_leaderboard(sweep: Sweep) -> pd.DataFrame:
    """Return the leaderboard with only the metrics that fit on a screen."""
    board, metrics = sweep.leaderboard, {name for e in ranked_entries(sweep) for name in e.metrics}
    shown = {sweep.metric, "mae", "baseline_mae", "skill", "mase", "coverage", *SIGNAL_METRICS}
    if "missing" in metrics and board["missing"].to_numpy().any():
        shown.add("missing")
    return board.loc[:, [name in shown or name not in metrics for name in board.columns]]


def describe_failed_checks(sweep: Sweep) -> str:
    """Return how many configs fail `check`, and the finding of the best of them. Empty if none."""
    entries = ranked_entries(sweep)
    failing = [entry for entry in entries if name_findings(entry.check)]
    if not failing:
        return ""
    demoted = (
        " Those that see the future are ranked last."
        if any(sees_future(e.check) for e in failing)
        else ""
    )
    return (
        f"check failed for {len(failing)} of {plural(len(entries), 'config')}.{demoted} "
        f"With {dict(failing[0].setup.changes)}: {describe_findings(failing[0].check)[0]}"
    )


def run_setup(
    setup: BacktestSetup, runner: ExperimentRunner, folder: Path | None = None
) -> Backtest:
    """Run one backtest. A `TrainValidateTest` first chooses its config on the validation part."""
    validation = None
    if isinstance(design := setup.design, TrainValidateTest):
        # One moment for both stages, so that both see the same bars.
        setup = setup.with_options(as_of=setup.section.as_of or timestamp(WallClock().now()))
        validating = setup.validating()
        entries = [
            SweepEntry(validating.with_overrides(changes))
            for changes in expand_search(design.search)
        ]
        runner.run_all(entries)
        candidates = Sweep(entries)
        for note in describe_doubts(candidates):
            warn(f"On the validation part: {note}")
        setup, validation = setup.with_overrides(candidates.best), candidates.leaderboard
    return runner.run_one(setup, folder, validation)


def run_search(
    setup: BacktestSetup, search: Choices | None, runner: ExperimentRunner, folder: Path | None
) -> Sweep:
    """Backtest each config of a search. Each result goes to a numbered folder in `folder`."""
    if isinstance(design := setup.design, TrainValidateTest):
        # Choosing among configs on the test part would use it up.
        setup, search = setup.validating(), search or design.search
    entries = []
    for number, changes in enumerate(expand_search(search or setup.section.search)):
        entries.append(
            SweepEntry(setup.with_overrides(changes), folder and folder / f"{number:03}")
        )
    runner.run_all(entries)
    return Sweep(entries)


def backtest(
    subject: Subject,
    design: Design | None = None,
    start: Moment | None = None,
    end: Moment | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    check: bool | None = None,
    cache: str | os.PathLike[str] | None = None,
    executor: str | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Backtest:
    """Fit and test a graph fold by fold. Each fit sees the data as known at its own time.

    It then runs `check` on your own nodes. A finding leads the result's notes and its report, and
    is issued as a warning.

    Args:
        subject: A `Dag`, which is not changed, a system's path, or a function that returns a Dag.
        design: By default the system's, else `TrainTest()`.
        overrides: Keys of the system's config, or the function's arguments.
        check: False skips the check. By default the system's config says, else it runs.
        cache: A folder that keeps each node's tiles and fits.
        executor: "threads", "processes", or the address of a Dask scheduler.
        options: Any other key of a system's `backtest` section, such as embargo, mode or tile.
    """
    options |= {"design": design, "start": start, "end": end, "check": check}
    setup = BacktestSetup.of(subject, options)
    runner = ExperimentRunner(Executor.named(executor, workers), cache, progress)
    result = run_setup(setup.with_overrides(overrides or {}), runner)
    for note in (*describe_findings(result.check), *unit_notes(result)):
        warn(note)
    return result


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
        search: A grid such as `{"dag.smooth.window": [6, 12]}`, or a list of overrides.
        design: With `TrainValidateTest`, configs are ranked on the validation part, and the test
            part is not run.
        options: As for `backtest`, with `start`, `end` and `check` among them.
    """
    runner = ExperimentRunner(Executor.named(executor, workers), cache, progress)
    setup = BacktestSetup.of(subject, {"design": design, **options})
    result = run_search(setup, search, runner, None)
    if failures := describe_failed_checks(result):
        warn(failures)
    for note in describe_doubts(result):
        warn(note)
    return result
