"""`Backtest`, the result of a backtest: its predictions, errors and fitted graphs."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.engine.dag import Dag, Result, dag_of
from dataflow_core.errors import DataFlowError, plural
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.graph.data.frames import to_frame
from dataflow_core.graph.data.values import is_missing
from dataflow_core.graph.graph import Graph
from dataflow_core.nodes.models.model import linear_coefficients
from dataflow_core.research.designs import Fold
from dataflow_core.research.setup import BacktestSetup
from dataflow_core.scoring import metrics as scoring
from dataflow_core.scoring.missing_values import MissingValueCounts
from dataflow_core.scoring.trading import score_signal
from dataflow_core.storage import Location
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import timestamp
from dataflow_core.timeline.span import Span
from dataflow_core.verify.contract.report import CheckReport, name_findings, sees_future

_SUSPECT_SKILL = 0.95


@dataclass(frozen=True)
class FoldResult:
    """One fold's fitted graph, and its outputs and truths on the test bars."""

    bars: Fold
    fitted_at: int
    graph: Graph
    outputs: Mapping[str, Block]
    truths: Mapping[str, Block]


class Backtest:
    """The result of `backtest`.

    Attributes:
        metrics: Over all folds: mae, naive_mae, skill, rmse and mape of the first forecast, those
            of any other after its name, and a signal's.
        trading: A signal's pnl, turnover and drawdown by bar.
        validation: The leaderboard from which a `TrainValidateTest` chose.
        cache: For each node, its hits and misses and their reasons.
        check: What `check` found in your own nodes. None if there are none, or it was turned off.
    """

    check: CheckReport | None = None

    def __init__(
        self,
        setup: BacktestSetup,
        grid: Grid,
        mode: str,
        folds: Sequence[FoldResult],
        cache: pd.DataFrame,
    ) -> None:
        self._setup, self._grid, self._mode, self._folds = setup, grid, mode, folds
        self.cache = cache
        self.validation: pd.DataFrame | None = None
        self.trading: pd.DataFrame | None = None
        self.metrics: dict[str, float] = {}
        self._blocks = {
            name: _join_folds([f.outputs[name] for f in folds]) for name in folds[0].outputs
        }
        self._truths = {
            name: _join_folds([f.truths[name] for f in folds]) for name in folds[0].truths
        }
        self._aims = list(
            scoring.forecast_targets(
                folds[0].graph, self._blocks, self._truths, setup.section.forecast
            )
        )
        sums = {
            (target.name, number): scoring.error_sums(
                target, fold.outputs[target.output], fold.truths[target.truth]
            )
            for target in self._aims
            for number, fold in enumerate(folds)
        }
        self._sums = pd.concat(sums, names=["forecast", "fold", "entity"]) if sums else None
        if sums:
            for number, (name, errors) in enumerate(self.errors().iterrows()):
                prefix = f"{name}." if number else ""
                self.metrics |= {f"{prefix}{key}": float(value) for key, value in errors.items()}
        if signal := setup.section.signal:
            blocks = self._blocks[signal.output], self._truths[signal.truth]
            self.trading, metrics = score_signal(*blocks, signal)
            self.metrics |= metrics

    def __repr__(self) -> str:
        figures = "".join(f", {name} {value:.4g}" for name, value in list(self.metrics.items())[:3])
        failure = f"FAILS check ({name_findings(self.check)}): " if self._findings else ""
        return f"<{failure}Backtest of {plural(len(self._folds), 'fold')}{figures}>"

    @property
    def _findings(self) -> list[str]:
        return describe_findings(self.check)

    @property
    def predictions(self) -> dict[str, pd.DataFrame]:
        """Each output on the test bars of all folds."""
        return Result({name: to_frame(block) for name, block in self._blocks.items()})

    @property
    def notes(self) -> list[str]:
        """What the metrics do not show: any finding of `check`, then empty or suspect forecasts."""
        notes = [*self._findings, *(() if self.check is None else self.check.notes)]
        for target in self._aims:
            missing = MissingValueCounts()
            for fold in self._folds:
                output = fold.outputs[target.output].select([target.field])
                now = scoring.shifted_truth(
                    fold.truths[target.truth], target.truth_field, output, 0
                )
                missing.add(output, among=~is_missing(now))
            if note := missing.describe(f"of {target.name} on bars with data"):
                notes.append(f"{note} Only a forecast whose truth is known is scored.")
        if self.metrics.get("skill", 0) > _SUSPECT_SKILL and not sees_future(self.check):
            notes.append(
                "So small an error often means that a node sees the future, which `check` "
                "looks for, or that the target is among the features."
            )
        return notes

    @property
    def config(self) -> dict[str, Any]:
        """The keys in which it differs from the system's own config."""
        return dict(self._setup.changes)

    @property
    def folds(self) -> pd.DataFrame:
        """Each fold's first and last bars, and the moment as of which it was fitted."""
        grid, rows = self._grid, []
        for fold in self._folds:
            train, test = fold.bars.train, fold.bars.test
            bars = np.array([train.start, train.stop - 1, test.start, test.stop - 1])
            rows.append([timestamp(at, grid.tz) for at in (*grid.labels(bars), fold.fitted_at)])
        columns = ["train_first", "train_last", "test_first", "test_last", "fitted_at"]
        return pd.DataFrame(rows, columns=columns).rename_axis("fold")

    def errors(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """Return each forecast's errors beside the naive one's, by "fold", "entity" or both."""
        levels = [by] if isinstance(by, str) else list(by)
        if self._sums is None or not {"fold", "entity"}.issuperset(levels):
            raise DataFlowError(
                "errors needs a model or the option forecast, and by fold or entity."
            )
        return scoring.error_metrics(self._sums.groupby(["forecast", *levels], sort=False).sum())

    def fitted(self, fold: int = -1) -> Dag:
        """Return the graph as it was fitted for a fold."""
        return dag_of(self._folds[fold].graph.copy_for_fitting())

    def coefficients(self, node: str) -> pd.DataFrame:
        """Return a linear model's coefficients, by the first bar that each fold tested."""
        rows = [
            linear_coefficients(self.fitted(number)[node]) for number in range(len(self._folds))
        ]
        if not any(rows):
            raise DataFlowError(f"Node {node!r} has no coefficients. See fitted(fold)[node].")
        return pd.DataFrame(rows, self.folds["test_first"].rename("time"))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the HTML report."""
        Location(os.fspath(path)).write(self._render())

    def _render(self) -> bytes:
        # Jinja and the charts load only if a report is asked for.
        from dataflow_core.research import pages

        forecasts = [
            pages.ForecastSection(
                target,
                self._blocks[target.output],
                self._truths[target.truth],
                *(self.errors(by).loc[target.name] for by in ((), "fold", "entity")),
            )
            for target in self._aims[: pages.MOST_FORECASTS]
        ]
        coefficients = {}
        if len(self._folds) > 1:
            for node in dict.fromkeys(target.output for target in self._aims):
                with suppress(DataFlowError):
                    coefficients[node] = self.coefficients(node)
        definition = self._setup.definition
        page = pages.BacktestPage(
            name=definition.name if definition else "Backtest",
            design=type(self._setup.design).__name__,
            mode=self._mode,
            folds=self.folds,
            metrics=self.metrics,
            findings=self._findings,
            notes=self.notes[len(self._findings) :],
            forecasts=forecasts,
            trading=self.trading,
            coefficients=coefficients,
            validation=self.validation,
            settings=definition.settings if definition else self.config,
        )
        return pages.render_backtest(page).encode()


def describe_findings(report: CheckReport | None) -> list[str]:
    """Return what each finding means for a backtest's scores, with any peeking first."""
    findings = [] if report is None else report.findings
    return [
        f"Do not trust the scores: check found {finding.kind}. {finding}"
        if finding.kind == "future_peeking"
        else f"Not fit for production: check found {finding.kind}. {finding}"
        for finding in sorted(findings, key=lambda one: one.kind != "future_peeking")
    ]


def render_report(result: Backtest) -> bytes:
    """Return a backtest's HTML report."""
    return result._render()  # noqa: SLF001


def output_blocks(result: Backtest) -> Mapping[str, Block]:
    """Return `result.predictions` as blocks."""
    return result._blocks  # noqa: SLF001


def fold_results(result: Backtest) -> Sequence[FoldResult]:
    """Return what each of a backtest's folds gave."""
    return result._folds  # noqa: SLF001


def _join_folds(blocks: Sequence[Block]) -> Block:
    """Join the folds' blocks. Each reaches to the start of the next, padded or cut."""
    blocks = [block for block in blocks if block.span] or blocks[:1]
    stops = [*(block.span.start for block in blocks[1:]), blocks[-1].span.stop]
    pairs = zip(blocks, stops, strict=True)
    return join_in_time([block.over(Span(block.span.start, stop)) for block, stop in pairs])
