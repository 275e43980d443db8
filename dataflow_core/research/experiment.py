"""Turn one config's backtest into tasks, and their values into its result."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dataflow_core.engine.batch.left_out import warn_of_losses
from dataflow_core.engine.batch.run import join_tiles
from dataflow_core.engine.batch.shared_state import require_no_hand_over
from dataflow_core.engine.cache.node_cache import cache_table
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.dag import graph_of
from dataflow_core.engine.fallbacks import FallbackNotes
from dataflow_core.engine.parallel.run import TaskJob
from dataflow_core.engine.parallel.task_builder import Fits, TaskGraphBuilder
from dataflow_core.engine.parallel.task_graph import TaskGraph, TaskResult
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.node import Step
from dataflow_core.graph.source import source_delay
from dataflow_core.research.as_known import AsKnownRun, add_as_known_task
from dataflow_core.research.designs import Fold, Validation, cut_folds
from dataflow_core.research.result import Backtest
from dataflow_core.research.scored_forecasts import FoldResult, RunFacts, find_forecasts
from dataflow_core.research.setup import BacktestSetup
from dataflow_core.research.universe import restrict_to_universe
from dataflow_core.scoring.timing import count_unknown_bars, describe_late_forecast
from dataflow_core.timeline.clocks import WallClock
from dataflow_core.timeline.issues import IssueGrid, target_grid
from dataflow_core.timeline.moments import DAY
from dataflow_core.timeline.span import Span

_unique = itertools.count()
_BARS_PER_SCAN = 20_000
# The next month ends no later than this after a forecast is issued.
_LONGEST_NEXT_PERIOD = 63 * DAY


@dataclass(frozen=True)
class _FoldTasks:
    """The keys of the tasks that give one fold's fitted nodes, outputs and truths, by name.

    A truth comes in consecutive pieces.
    """

    fits: Mapping[str, str]
    outputs: Mapping[str, str]
    truths: Mapping[str, tuple[str, ...]]


class Experiment:
    """One config's backtest, with its sources open and its folds cut.

    Attributes:
        outputs: The streams that it keeps: what the system publishes, and each forecast.
        truths: The streams against which those are scored.
        grid: That of the first output or, if that is issued at set times, of its target.
        bars: All bars of that grid that it trains or tests on, or reads a truth of.
        mode: How the test bars are computed: "batch", "simulate" or "streaming".
        aligned: The nodes whose warm-up is rounded up, so that a sweep's configs share them.
        identities: The digests of each node before any fit, once `job` has been called.
    """

    def __init__(self, setup: BacktestSetup) -> None:
        self.setup, options = setup, setup.section
        self.graph = graph = graph_of(setup.build())
        published = setup.definition.outputs(graph) if setup.definition else graph.final_streams()
        named = [part for part in (options.forecast, options.signal) if part]
        models = [step for step in graph.upstream(published) if step.has_target]
        outputs = [*published, *(step.id for step in models), *(part.output for part in named)]
        truths = [*(step.target_stream for step in models), *(part.truth for part in named)]
        self._published, self._models = graph.streams_named(published), models
        self.outputs = graph.streams_named(outputs)
        self.truths = graph.streams_named(truths) if truths else []
        plan = Plan.open(graph, list(dict.fromkeys([*self.outputs, *self.truths])))
        self.embargo = plan.embargo(options.embargo)
        plan = restrict_to_universe(plan.with_embargo(self.embargo), options.universe)
        as_of = plan.moment(options.as_of, "as_of")
        self.as_of = WallClock().now() if as_of is None else as_of
        self.plan, self.grid = plan.at(self.as_of), target_grid(plan.grid)
        start, end = plan.interval(options.start, options.end)
        counted = plan.with_every_bar(self.outputs[0])
        extent = self.plan.extents[counted]
        self.bars = self.plan.wanted(counted, start, end) & extent
        if not self.bars:
            raise DataFlowError(
                f"The interval holds no data, which has {self.grid.name_bars(extent)}."
            )
        warn_of_losses(self.plan, start, end)
        self.folds = self._cut_folds()
        self.mode: str = options.mode or ("simulate" if self._has_late_rows() else "batch")
        self._trains_as_known = bool(
            setup.definition and setup.definition.spec.production.train_as_known
        )
        self._user_nodes = frozenset(step.id for step in plan.steps if not step.is_builtin)
        self.aligned = self._user_nodes if setup.aligned is None else setup.aligned
        self._fold_tasks: list[_FoldTasks] = []

    def _cut_folds(self) -> list[Fold]:
        """Return the design's folds, without those in which no forecast is issued."""
        folds = cut_folds(self.setup.design, self.grid, self.bars)
        if not isinstance(self.plan.grid, IssueGrid):
            return folds
        if issuing := [fold for fold in folds if self._span(self.outputs[0], fold.test)]:
            return issuing
        raise DataFlowError(
            f"{self.setup.design} tests {self.grid.name_bars(folds[0].test | folds[-1].test)}, and "
            f"no forecast is issued then: it has {self.plan.grid}. Test on a part that has such a "
            "time."
        )

    def _has_late_rows(self) -> bool:
        """Return whether any row became known only after its bar's decision time."""
        for id, reader in self.plan.readers.items():
            delay, extent = source_delay(self.graph.steps[id].node), self.plan.extents[id]
            if delay is not None:
                if delay > self.embargo:
                    return True
                continue
            for first in range(extent.start, extent.stop, _BARS_PER_SCAN):
                rows = reader.rows(Span(first, first + _BARS_PER_SCAN) & extent)
                bars, known_at = rows.latest_by_bar()
                if (known_at - self.embargo > reader.grid.completions(bars)).any():
                    return True
        return False

    def data_fingerprint(self) -> str:
        """Digest every source row that the backtest can read."""
        plan = self.plan
        spans = plan.spans({name: self._span(name, self.bars) for name in plan.outputs})
        if any(plan.graph.steps[id].needs_fit for id in self._user_nodes):
            # Its fit may lengthen its window, to reach any earlier row.
            for id in spans.keys() & plan.readers.keys():
                spans[id] |= Span(plan.extents[id].start, spans[id].stop)
        read = [(reader, spans[id]) for id, reader in plan.readers.items() if id in spans]
        is_as_known = self.mode != "batch" or self._trains_as_known
        versions = [r.rows(span).known_at for r, span in read] if is_as_known else None
        return fingerprint([[r.stamp(span, self.as_of) for r, span in read], versions])

    def test_spans(self, fold: Fold) -> dict[str, Span]:
        """Return the bars of each output that a fold tests."""
        return {name: self._span(name, fold.test) for name in self.outputs}

    def job(self, tasks: TaskGraph, store: CacheStore | None, runs_in_order: bool) -> TaskJob:
        """Return the job that fits and tests every fold. `result` takes what it gives.

        `runs_in_order` says that each fold is tested before the next is fitted, in this process.
        """
        if not runs_in_order:
            require_no_hand_over(self.plan.steps)
        plan = replace(self.plan, aligned=self.aligned)
        builder = TaskGraphBuilder(tasks, plan, self.setup.tile, store)
        self.identities, self._store = builder.identities, store
        run_key = None
        if self.mode != "batch":
            run_key = self._add_run_constant(tasks, self.plan, self.mode, store)

        def add_fits(fold: Fold) -> Fits:
            moment, add_as_known = self._fit_time(fold), None
            if self._trains_as_known:
                key = self._add_run_constant(tasks, self.plan.at(moment), "simulate", store)
                add_as_known = functools.partial(add_as_known_task, builder, plan, "simulate", key)
            train = self.grid.label(fold.train.start), self.grid.label(fold.train.stop)
            return builder.add_fits(plan.at(moment), *train, runs_in_order, add_as_known)

        def add_tasks() -> list[str]:
            self._fold_tasks = [
                self._add_fold(builder, plan, fold, add_fits(fold), run_key) for fold in self.folds
            ]
            parts = (
                part
                for fold in self._fold_tasks
                for part in (fold.fits.values(), fold.outputs.values(), *fold.truths.values())
            )
            return list(dict.fromkeys(key for part in parts for key in part))

        return TaskJob(builder, add_tasks)

    def result(self, job_result: TaskResult) -> Backtest:
        """Score the folds from the result of `job`, or raise its error."""
        values, folds = job_result.get(), []

        @functools.cache
        def join_truth(name: str, keys: tuple[str, ...]) -> Block:
            return join_tiles(name, *(values[key] for key in keys))

        for fold, keys in zip(self.folds, self._fold_tasks, strict=True):
            graph = self.graph.copy({id: values[key].node for id, key in keys.fits.items()})
            outputs = {}
            for name, span in self.test_spans(fold).items():
                value = values[keys.outputs[name]]
                outputs[name] = (value if self.mode == "batch" else value[name]).over(span)
            truths = {name: join_truth(name, pieces) for name, pieces in keys.truths.items()}
            folds.append(FoldResult(fold, self._fit_time(fold), graph, outputs, truths))
        cache = cache_table(job_result.cache_lookups())
        return Backtest(self.setup, self.grid, self.mode, folds, cache, self._facts(folds))

    def _facts(self, folds: Sequence[FoldResult]) -> RunFacts:
        """Return what the result needs to know of the sources and of the fitted nodes."""
        forecasts = find_forecasts(folds[0], self._published, self.setup.section)
        late = [n for f in forecasts for n in describe_late_forecast(self.plan, f, self.embargo)]
        fallbacks, embargo = FallbackNotes(), None if self.mode == "batch" else self.embargo
        for fold in folds:
            fitted = self.plan.derive(fold.graph, self.plan.outputs)
            tested = self.test_spans(fold.bars)
            fallbacks.add_run(fitted, tested, embargo, self.setup.tile, self._store)
        truths = {one.truth for one in forecasts if self.mode != "batch"}
        unknown = {name: count_unknown_bars(self.plan, name, self.embargo) for name in truths}
        return RunFacts(self._published, unknown, late, fallbacks.describe())

    def _add_run_constant(
        self, tasks: TaskGraph, plan: Plan, mode: str, store: CacheStore | None
    ) -> str:
        """Add what `as_known.py` needs, under a fresh identity that no other config shares."""
        run = AsKnownRun(plan, mode, self.embargo, self.setup.tile, store)
        return tasks.constant(next(_unique), run)

    def _add_fold(
        self, builder: TaskGraphBuilder, plan: Plan, fold: Fold, fits: Fits, run_key: str | None
    ) -> _FoldTasks:
        wanted = self.test_spans(fold)
        if run_key is None:
            outputs = builder.add_run(plan, wanted, fits)
        else:
            key = add_as_known_task(builder, plan, self.mode, run_key, wanted, fits)
            outputs = dict.fromkeys(wanted, key)
            if isinstance(self.setup.design, Validation):
                # A choice made on the validation part must not use what was learned after it.
                plan = plan.at(self._decision_time(fold.test.stop - 1))
        # In runs of their own, so that the outputs have the bits of a plain `predict`.
        truths = {
            name: tuple(
                builder.add_run(plan, {name: span}, fits)[name]
                for span in self._truth_spans(name, fold)
            )
            for name in self.truths
        }
        return _FoldTasks(fits.keys, outputs, truths)

    def _truth_spans(self, name: str, fold: Fold) -> list[Span]:
        """Return the bars of a truth that score a fold: those before the test, and the rest.

        The two pieces are often tasks that the fit and the test need anyway. A truth that depends
        on no fit has the same pieces in all folds, and so is computed once.
        """
        start, middle, stop = self.bars.start, self.folds[0].test.start, self.bars.stop
        if any(step.needs_fit for step in self.graph.upstream([name])):
            start, middle = fold.train.start, fold.test.start
            stop = min(stop, self._stop_of_targets(name, fold))
        if isinstance(self.setup.design, Validation):
            stop = fold.test.stop
        pieces = [self._span(name, bars) for bars in (Span(start, middle), Span(middle, stop))]
        return [piece for piece in pieces if piece] or pieces[1:]

    def _stop_of_targets(self, truth: str, fold: Fold) -> int:
        """Return a bar beyond all that a fold can forecast. It is asked before the fits."""
        option, grid = self.setup.section.forecast, self.plan.grids[truth]
        if option and option.truth == truth and option.horizon is None:
            return self.bars.stop
        end = self.grid.label(fold.test.stop)
        first = grid.first_from(end)
        period = grid.first_from(end + _LONGEST_NEXT_PERIOD) - first
        steps = [_last_step(model, period) for model in self._models]
        reach = max(0, *steps, (option and option.horizon) or 0)
        return self.grid.first_from(grid.label(first + reach))

    def _decision_time(self, bar: int) -> int:
        return min(self.grid.completion(bar) + self.embargo, self.as_of)

    def _fit_time(self, fold: Fold) -> int:
        """Return the last decision time before the test part or, in sample, the last of all."""
        return self._decision_time(max(fold.test.start, fold.train.stop) - 1)

    def _span(self, name: str, bars: Span) -> Span:
        """Return the bars of a stream that cover the same time as these of the first output.

        They end where the stream's own data does, so that no node is handed padding.
        """
        span = self.plan.wanted(name, self.grid.label(bars.start), self.grid.label(bars.stop))
        extent = self.plan.extents[name]
        if not extent:
            return span
        # For no bars, the one before is computed to tell the columns. That should be a real one.
        return (span & extent) or Span(extent.stop, extent.stop)


def _last_step(model: Step, period: int) -> int:
    """Return a model's largest horizon by its settings, or `period` for one like "next day"."""
    steps = getattr(model.node, "steps", getattr(model.node, "horizon", 0))
    return period if isinstance(steps, str) else int(np.max(steps))
