"""A backtest's result."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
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
from dataflow_core.research.designs import Fold
from dataflow_core.research.setup import Setup
from dataflow_core.scoring import metrics as _scoring
from dataflow_core.scoring.missing_values import MissingValueCounts
from dataflow_core.storage import Location
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import timestamp
from dataflow_core.timeline.span import Span

_SUSPECT_SKILL = 0.95


@dataclass(frozen=True)
class FoldResult:
    bars: Fold
    fitted_at: int
    graph: Graph
    outputs: Mapping[str, Block]
    truths: Mapping[str, Block]


class Backtest:
    """What `backtest` returns.

    Attributes:
        metrics: Over all folds: mae, naive_mae, skill, rmse and mape of the first forecast, those
            of any other after its name, and a signal's.
        folds: Each fold's bars, and the moment as of which it was fitted.
        trading: A signal's pnl, turnover and drawdown by bar.
        validation: The leaderboard from which a `TrainValidateTest` chose.
        cache: For each node, its hits and misses and their reasons.
    """

    def __init__(
        self, setup: Setup, grid: Grid, mode: str, folds: Sequence[FoldResult], cache: pd.DataFrame
    ) -> None:
        self._setup, self._grid, self._mode, self._folds = setup, grid, mode, folds
        self.cache = cache
        self.validation: pd.DataFrame | None = None
        self.trading: pd.DataFrame | None = None
        self.metrics: dict[str, float] = {}
        self._blocks = {
            name: _joined([f.outputs[name] for f in folds]) for name in folds[0].outputs
        }
        self._truths = {name: _joined([f.truths[name] for f in folds]) for name in folds[0].truths}
        self._aims = list(
            _scoring.forecast_targets(
                folds[0].graph, self._blocks, self._truths, setup.options["forecast"]
            )
        )
        sums = {
            (aim.name, number): _scoring.error_sums(
                aim, fold.outputs[aim.output], fold.truths[aim.truth]
            )
            for aim in self._aims
            for number, fold in enumerate(folds)
        }
        self._sums = pd.concat(sums, names=["forecast", "fold", "entity"]) if sums else None
        for number, (name, row) in enumerate(self.errors().iterrows() if sums else ()):
            self.metrics |= {f"{name}.{key}" if number else key: float(v) for key, v in row.items()}
        if signal := setup.options["signal"]:
            blocks = self._blocks[signal.output], self._truths[signal.truth]
            self.trading, metrics = _scoring.trading(*blocks, signal)
            self.metrics |= metrics

    def __repr__(self) -> str:
        figures = "".join(f", {name} {value:.4g}" for name, value in list(self.metrics.items())[:3])
        return f"<Backtest of {plural(len(self._folds), 'fold')}{figures}>"

    @property
    def predictions(self) -> dict[str, pd.DataFrame]:
        """Each output on the test bars of all folds."""
        return Result({name: to_frame(block) for name, block in self._blocks.items()})

    @property
    def notes(self) -> list[str]:
        """What the metrics do not show: forecasts that are empty, or too good to be true."""
        notes = []
        for aim in self._aims:
            blanks = MissingValueCounts()
            for fold in self._folds:
                output = fold.outputs[aim.output].select([aim.field])
                now = _scoring.shifted(fold.truths[aim.truth], aim.truth_field, output, 0)
                blanks.add(output, among=~is_missing(now))
            if note := blanks.note(f"of {aim.name} on bars with data"):
                notes.append(f"{note} Only a forecast whose truth is known is scored.")
        if self.metrics.get("skill", 0) > _SUSPECT_SKILL:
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
        grid, rows = self._grid, []
        for fold in self._folds:
            train, test = fold.bars.train, fold.bars.test
            bars = np.array([train.start, train.stop - 1, test.start, test.stop - 1])
            rows.append([timestamp(at, grid.tz) for at in (*grid.labels(bars), fold.fitted_at)])
        columns = ["train_first", "train_last", "test_first", "test_last", "fitted_at"]
        return pd.DataFrame(rows, columns=columns).rename_axis("fold")

    def errors(self, by: str | Sequence[str] = ()) -> pd.DataFrame:
        """Each forecast's errors beside the naive one's, by "fold", "entity" or both."""
        levels = [by] if isinstance(by, str) else list(by)
        if self._sums is None or not {"fold", "entity"}.issuperset(levels):
            raise DataFlowError(
                "errors needs a model or the option forecast, and by fold or entity."
            )
        return _scoring.error_metrics(self._sums.groupby(["forecast", *levels], sort=False).sum())

    def fitted(self, fold: int = -1) -> Dag:
        """The graph as it was fitted for a fold."""
        return dag_of(self._folds[fold].graph.copy_for_fitting())

    def coefficients(self, node: str) -> pd.DataFrame:
        """A linear model's coefficients, by the first bar that each fold tested."""
        rows = [_coefficients(self.fitted(number)[node]) for number in range(len(self._folds))]
        if not any(rows):
            raise DataFlowError(f"Node {node!r} has no coefficients. See fitted(fold)[node].")
        return pd.DataFrame(rows, self.folds["test_first"].rename("time"))

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write the HTML report."""
        from dataflow_core.research.pages import backtest_page

        Location(os.fspath(path)).write(backtest_page(self).encode())


def _joined(blocks: Sequence[Block]) -> Block:
    stops = [*(block.span.start for block in blocks[1:]), blocks[-1].span.stop]
    pairs = zip(blocks, stops, strict=True)
    return join_in_time([block.over(Span(block.span.start, stop)) for block, stop in pairs])


def _coefficients(node: Any) -> dict[str, float]:
    found: dict[str, float] = {}
    estimators = getattr(node, "estimators_", {})
    for key, estimator in estimators.items() if node._has_target else ():
        last = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator
        weights = np.ravel(getattr(last, "coef_", []))
        names = node.features_ if len(weights) == len(node.features_) else range(len(weights))
        parts = [f"+{key[0]}"] * node._several + [str(key[1])] * (key[1] is not None)
        found |= {" ".join([str(n), *parts]): float(w) for n, w in zip(names, weights, strict=True)}
    return found
