"""Turn one config's backtest into tasks, and their values into its result."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np

from dataflow_core.engine.batch.left_out import warn_of_losses
from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.batch.shared_state import require_no_hand_over
from dataflow_core.engine.batch.turns import take_turn
from dataflow_core.engine.cache.node_cache import NodeCache, cache_table
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.dag import graph_of
from dataflow_core.engine.parallel.run import TaskJob
from dataflow_core.engine.parallel.task_builder import Fits, TaskGraphBuilder
from dataflow_core.engine.parallel.task_graph import TaskGraph, TaskResult, cache_lookups
from dataflow_core.engine.parallel.worker_tasks import NodePayload
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import plan_warm_up
from dataflow_core.engine.streaming.decision import blocks_of
from dataflow_core.engine.streaming.stream import Stream
from dataflow_core.engine.tiles import Tile
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.source import source_delay
from dataflow_core.research.designs import Fold, Validation, cut_folds
from dataflow_core.research.result import Backtest, FoldResult
from dataflow_core.research.setup import BacktestSetup
from dataflow_core.research.universe import restrict_to_universe
from dataflow_core.timeline.clocks import ReplayClock, WallClock
from dataflow_core.timeline.span import Span

_unique = itertools.count()
_BARS_PER_SCAN = 20_000


@dataclass(frozen=True)
class _FoldTasks:
    """The keys of the tasks that give one fold's fitted nodes, outputs and truths, by name."""

    fits: Mapping[str, str]
    outputs: Mapping[str, str]
    truths: Mapping[str, str]


class Experiment:
    """One config's backtest, with its sources open and its folds cut.

    Attributes:
        outputs: The streams that it keeps: what the system publishes, and each forecast.
        truths: The streams against which those are scored.
        bars: All bars that it trains or tests on, on the first output's grid.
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
        horizons = [getattr(step.node, "horizon", 0) for step in models]
        horizons += [options.forecast.horizon] if options.forecast else []
        self._has_horizon_zero = any(0 in np.atleast_1d(horizon) for horizon in horizons)
        self.outputs = graph.streams_named(outputs)
        self.truths = graph.streams_named(truths) if truths else []
        plan = Plan.open(graph, list(dict.fromkeys([*self.outputs, *self.truths])))
        self.embargo = plan.embargo(options.embargo)
        plan = restrict_to_universe(plan.with_embargo(self.embargo), options.universe)
        as_of = plan.moment(options.as_of, "as_of")
        self.as_of = WallClock().now() if as_of is None else as_of
        self.plan, self.grid = plan.at(self.as_of), plan.grid
        start, end = plan.interval(options.start, options.end)
        extent = self.plan.extents[self.outputs[0]]
        self.bars = self.plan.wanted(self.outputs[0], start, end) & extent
        if not self.bars:
            raise DataFlowError(
                f"The interval holds no data, which has {self.grid.name_bars(extent)}."
            )
        warn_of_losses(self.plan, start, end)
        self.folds = cut_folds(setup.design, self.grid, self.bars)
        self.mode: str = options.mode or ("simulate" if self._has_late_rows() else "batch")
        self._trains_as_known = bool(
            setup.definition and setup.definition.spec.production.train_as_known
        )
        self._user_nodes = frozenset(step.id for step in plan.steps if not step.is_builtin)
        self.aligned = self._user_nodes if setup.aligned is None else setup.aligned
        self._fold_tasks: list[_FoldTasks] = []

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
        self.identities = builder.identities
        run_key = None
        if self.mode != "batch":
            run_key = self._add_run_constant(tasks, self.plan, self.mode, store)

        def add_fits(fold: Fold) -> Fits:
            moment, add_as_known = self._fit_time(fold), None
            if self._trains_as_known:
                key = self._add_run_constant(tasks, self.plan.at(moment), "simulate", store)
                add_as_known = functools.partial(_add_as_known, builder, plan, "simulate", key)
            train = self.grid.label(fold.train.start), self.grid.label(fold.train.stop)
            return builder.add_fits(plan.at(moment), *train, runs_in_order, add_as_known)

        def add_tasks() -> list[str]:
            self._fold_tasks = [
                self._add_fold(builder, plan, fold, add_fits(fold), run_key) for fold in self.folds
            ]
            parts = (part for f in self._fold_tasks for part in (f.fits, f.outputs, f.truths))
            return [key for part in parts for key in part.values()]

        return TaskJob(builder, add_tasks)

    def result(self, job_result: TaskResult) -> Backtest:
        """Score the folds from the result of `job`, or raise its error."""
        values, folds = job_result.get(), []
        for fold, keys in zip(self.folds, self._fold_tasks, strict=True):
            graph = self.graph.copy({id: values[key].node for id, key in keys.fits.items()})
            outputs = {}
            for name, span in self.test_spans(fold).items():
                value = values[keys.outputs[name]]
                outputs[name] = (value if self.mode == "batch" else value[name]).over(span)
            truths = {name: values[key] for name, key in keys.truths.items()}
            folds.append(FoldResult(fold, self._fit_time(fold), graph, outputs, truths))
        cache = cache_table(job_result.cache_lookups())
        return Backtest(self.setup, self.grid, self.mode, folds, cache)

    def _add_run_constant(
        self, tasks: TaskGraph, plan: Plan, mode: str, store: CacheStore | None
    ) -> str:
        """Add what `_run_as_known` needs, under a fresh identity that no other config shares."""
        run = _AsKnownRun(plan, mode, self.embargo, self.setup.tile, store)
        return tasks.constant(next(_unique), run)

    def _add_fold(
        self, builder: TaskGraphBuilder, plan: Plan, fold: Fold, fits: Fits, run_key: str | None
    ) -> _FoldTasks:
        outputs, truths = self.test_spans(fold), self._truth_spans(fold)
        if run_key is None:
            return _FoldTasks(fits.keys, *self._add_batch(builder, plan, fits, outputs, truths))
        key = _add_as_known(builder, plan, self.mode, run_key, outputs, fits)
        if isinstance(self.setup.design, Validation):
            # A choice made on the validation part must not use what was learned after it.
            plan = plan.at(self._decision_time(fold.test.stop - 1))
        return _FoldTasks(
            fits.keys, dict.fromkeys(outputs, key), builder.add_run(plan, truths, fits)
        )

    def _add_batch(
        self,
        builder: TaskGraphBuilder,
        plan: Plan,
        fits: Fits,
        outputs: dict[str, Span],
        truths: dict[str, Span],
    ) -> tuple[Mapping[str, str], Mapping[str, str]]:
        """Add the outputs and the truths, in one run if that gives users' nodes the same frames.

        So a fold has the bits of a plain `predict`, even where a function's rounding depends on
        its first row.
        """
        fitted = plan.with_nodes(fits.known)
        alone, together = (plan_warm_up(fitted, wanted) for wanted in (outputs, outputs | truths))
        widens = any(alone[id] != together.get(id) for id in self._user_nodes if id in alone)
        adds_bars = not set(truths.values()) <= set(outputs.values())
        moves_tiles = adds_bars and self.setup.tile.time is not None
        if widens or moves_tiles:
            return builder.add_run(plan, outputs, fits), builder.add_run(plan, truths, fits)
        keys = builder.add_run(plan, outputs | truths, fits)
        return {name: keys[name] for name in outputs}, {name: keys[name] for name in truths}

    def _truth_spans(self, fold: Fold) -> dict[str, Span]:
        """Return the test bars of each truth.

        With horizon 0 they include the bar before, which the naive forecast repeats.
        """
        first = fold.test.start - 1 if self._has_horizon_zero else fold.test.start
        bars = Span(first, fold.test.stop)
        return {name: self._span(name, bars) for name in self.truths}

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


@dataclass(frozen=True)
class _AsKnownRun:
    """What a worker needs to compute test bars from what was known at their decision times."""

    plan: Plan
    mode: str
    embargo: int
    tile: Tile
    store: CacheStore | None


def _add_as_known(
    builder: TaskGraphBuilder,
    plan: Plan,
    mode: str,
    run_key: str,
    wanted: Mapping[str, Span],
    fits: Fits,
) -> str:
    """Add the task that gives these bars from what was known at their decision times."""
    nodes = {id: key for id, key in builder.payload_keys(fits).items() if id not in plan.readers}
    needs = [run_key, *nodes.values()]
    return builder.tasks.add(mode, wanted, _run_as_known, (wanted, list(nodes)), needs)


def _run_as_known(
    wanted: Mapping[str, Span], ids: Sequence[str], run: _AsKnownRun, *payloads: NodePayload
) -> dict[str, Block]:
    """Simulate or stream some bars, in one task. `payloads` are the nodes with `ids`."""
    with take_turn() if any(payload.takes_turns for payload in payloads) else nullcontext():
        return _compute_as_known(wanted, run, dict(zip(ids, payloads, strict=True)))


def _compute_as_known(
    wanted: Mapping[str, Span], run: _AsKnownRun, nodes: Mapping[str, NodePayload]
) -> dict[str, Block]:
    graph = run.plan.graph.copy({id: payload.node for id, payload in nodes.items()})
    plan = run.plan.derive(graph, list(wanted))
    if run.mode == "simulate":
        if run.store:
            identities = {id: payload.identity for id, payload in nodes.items()}
            plan = replace(plan, cache=NodeCache(run.store, identities, cache_lookups.get()))
        return compute_spans(plan, wanted, run.embargo, run.tile)
    span = wanted[plan.outputs[0]]
    interval = plan.grid.label(span.start), plan.grid.label(span.stop)
    streamed: dict[str, list[Block]] = {}
    for decision in Stream(plan, interval, run.embargo, ReplayClock()):
        for name, block in blocks_of(decision).items():
            streamed.setdefault(name, []).append(block)
    never_due = {name: span for name, span in wanted.items() if name not in streamed}
    joined = {name: join_in_time(blocks) for name, blocks in streamed.items()}
    return joined | compute_spans(plan, never_due, run.embargo)
