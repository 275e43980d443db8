"""`Backtest`, the result of a backtest: its predictions, errors and fitted graphs."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.engine.dag import Dag, Result, dag_of
from dataflow_core.errors import DataFlowError, plural
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.graph.data.frames import to_frame
from dataflow_core.nodes.models.model import linear_coefficients
from dataflow_core.research.designs import InSample, SingleOrigin
from dataflow_core.research.reports.summary import format_figure, write_summary
from dataflow_core.research.scored_forecasts import (
    FoldResult,
    RunFacts,
    ScoredForecast,
    score_forecasts,
)
from dataflow_core.research.setup import BacktestSetup
from dataflow_core.scoring.forecast_table import forecast_table
from dataflow_core.scoring.metrics import FIRST_METRICS, metrics_of_old_sums
from dataflow_core.scoring.ranking import RankingFacts
from dataflow_core.scoring.runs import step_names
from dataflow_core.scoring.scores import Scores
from dataflow_core.scoring.trading import SIGNAL_METRICS, score_signal
from dataflow_core.scoring.verdicts import describe_unscored
from dataflow_core.storage import Location
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import timestamp
from dataflow_core.timeline.span import Span
from dataflow_core.verify.contract.report import CheckReport, name_findings, sees_future

_SUSPECT_SKILL = 0.95


class Backtest:
    """The result of `backtest`. Print it for a summary.

    Attributes:
        metrics: Over all folds and steps: mae, skill, mase and the other scores of the first
            forecast, those of any other after its name, and a signal's.
        trading: A signal's pnl, turnover and drawdown by bar.
        validation: The leaderboard from which a `TrainValidateTest` chose.
        cache: For each node, its hits and misses and their reasons.
        check: What `check` found in your own nodes. None if there are none, or it was turned off.
    """

    check: CheckReport | None = None
    _facts = RunFacts()
    # Only in the pickle of an earlier release: its errors by forecast, fold and entity.
    _sums: pd.DataFrame | None = None

    def __init__(
        self,
        setup: BacktestSetup,
        grid: Grid,
        mode: str,
        folds: Sequence[FoldResult],
        cache: pd.DataFrame,
        facts: RunFacts,
    ) -> None:
        self._setup, self._grid, self._mode, self._folds = setup, grid, mode, folds
        self.cache, self._facts = cache, facts
        self.validation: pd.DataFrame | None = None
        self.trading: pd.DataFrame | None = None
        self.metrics: dict[str, float] = {}
        self._blocks = {
            name: _join_folds([f.outputs[name] for f in folds]) for name in folds[0].outputs
        }
        for number, scores in enumerate(self._scores):
            prefix = f"{scores.forecast.name}." if number else ""
            self.metrics |= {f"{prefix}{key}": value for key, value in scores.total.items()}
        for scores in self._scores:
            if names := step_names(folds[0].graph, scores.forecast):
                for horizon, row in scores.table("horizon").to_dict("index").items():
                    self.metrics |= {f"{names[horizon]}.{k}": float(row[k]) for k in FIRST_METRICS}
        if signal := setup.section.signal:
            returns = [f.truths[signal.truth].over(f.outputs[signal.output].span) for f in folds]
            blocks = self._blocks[signal.output], _join_folds(returns)
            self.trading, metrics = score_signal(*blocks, signal)
            self.metrics |= metrics

    def __repr__(self) -> str:
        figures = "".join(f", {name} {value:.4g}" for name, value in list(self.metrics.items())[:3])
        if self.metrics.get("skill", 0) < 0:
            figures += f": it loses to {self._scores[0].name_baseline(self._scores[0].total)}"
        failure = f"FAILS check ({name_findings(self.check)}): " if self._findings else ""
        return f"<{failure}Backtest of {plural(len(self._folds), 'fold')}{figures}>"

    def __str__(self) -> str:
        folds = self.folds
        first, last = map(format_figure, (folds["test_first"].iloc[0], folds["test_last"].iloc[-1]))
        heading = f"{plural(len(folds), 'fold')}{f', with {self.config}' if self.config else ''}"
        heading += f", tested from {first} to {last}." if first != last else f", tested at {last}."
        if isinstance(self._setup.design, InSample):
            heading += " It was trained on these bars, so they say nothing of new ones."
        signal = {name: self.metrics[name] for name in SIGNAL_METRICS if name in self.metrics}
        main = self._main_notes()
        others = self.notes[len(self._findings) + len(main) :]
        return write_summary([*self._findings, heading], self._scores, signal, main, others)

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        """Show the summary in a notebook."""
        printer.text(str(self))

    def __getstate__(self) -> dict[str, Any]:
        # The scores follow from the folds, and leaving them out keeps their classes free to change.
        return {name: value for name, value in vars(self).items() if name != "_scored"}

    @cached_property
    def _scored(self) -> list[ScoredForecast]:
        return score_forecasts(self._folds, self._grid, self._facts, self._setup.section)

    @property
    def _scores(self) -> list[Scores]:
        return [one.scores for one in self._scored]

    @property
    def _findings(self) -> list[str]:
        return describe_findings(self.check)

    @property
    def predictions(self) -> dict[str, pd.DataFrame]:
        """Each output on the test bars of all folds."""
        return Result({name: to_frame(block) for name, block in self._blocks.items()})

    @property
    def notes(self) -> list[str]:
        """What the metrics do not show: any finding of `check`, then late or empty forecasts."""
        notes = [*self._findings, *self._main_notes(), *self._facts.late_notes, *unit_notes(self)]
        for scores in self._scores:
            notes += describe_unscored(scores)
            if isinstance(self._setup.design, SingleOrigin) and 0 in scores.forecast.horizons:
                notes.append(f"Horizon 0 of {scores.forecast.name} is scored on a training bar.")
        notes += [*(() if self.check is None else self.check.notes), *self._facts.fallback_notes]
        return list(dict.fromkeys(notes))

    def _main_notes(self) -> list[str]:
        """Return the notes that the summary shows however many others there are."""
        notes = [*self._facts.late_notes[:1], *unit_notes(self)[:1]]
        notes += describe_unscored(self._scores[0]) if self._scores else []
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
        """Return each forecast's scores beside those of the baselines, in all or for each group.

        A `Model` with a list of horizons has rows for each, named like "model.y+3".

        Args:
            by: One or more of "fold", "entity" and "horizon", and of the target time's "hour",
                "weekday" (Monday is 0), "day", "week", "month", "quarter" and "year".
        """
        levels = list(dict.fromkeys([by] if isinstance(by, str) else by))
        if self._sums is not None and {"fold", "entity"}.issuperset(levels):
            return metrics_of_old_sums(self._sums.groupby(["forecast", *levels], sort=False).sum())
        tables = []
        for scores in self._require_scores("errors"):
            names = step_names(self._folds[0].graph, scores.forecast)
            table = scores.table(*["horizon"] * bool(names), *levels)
            name = table.index.get_level_values(0).map(names) if names else scores.forecast.name
            tables.append(table.reset_index().assign(forecast=name))
        return pd.concat(tables).set_index(["forecast", *levels])[table.columns]

    def forecasts(self, name: str | None = None) -> pd.DataFrame:
        """Return the forecasts as a table, with a row for each entity, time of issue and step.

        The columns are entity, time, target_time, horizon, field, forecast, one such as "q0.1" for
        each quantile, and actual. If there are several forecasts, a last column "name" has theirs.

        Args:
            name: Give only one forecast: by that name, or by the id of its model or its output.
        """
        scored = self._require_scores("forecasts")
        return forecast_table([pairing for one in scored for pairing in one.pairings], name)

    def _require_scores(self, method: str) -> list[Scores]:
        if not self._scores:
            raise DataFlowError(f"{method} needs a model or the option forecast.")
        return self._scores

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
        from dataflow_core.research.reports import pages

        coefficients = {}
        if len(self._folds) > 1:
            for node in dict.fromkeys(scores.forecast.model for scores in self._scores):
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
            forecasts=self._scores,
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


def forecast_scores(result: Backtest) -> Sequence[Scores]:
    """Return the scores of each of a backtest's forecasts. The first gives the headline metrics."""
    return result._scores  # noqa: SLF001


def ranking_facts(result: Backtest) -> list[RankingFacts]:
    """Return what a sweep needs to compare each of a backtest's forecasts with another's."""
    return [RankingFacts.of(one.scores, one.unit_note) for one in result._scored]  # noqa: SLF001


def unit_notes(result: Backtest) -> list[str]:
    """Return the notes on published forecasts that seem not to be in the unit of their truth."""
    return [one.unit_note for one in result._scored if one.unit_note]  # noqa: SLF001


def fold_results(result: Backtest) -> Sequence[FoldResult]:
    """Return what each of a backtest's folds gave."""
    return result._folds  # noqa: SLF001


def _join_folds(blocks: Sequence[Block]) -> Block:
    """Join the folds' blocks. Each reaches to the start of the next, padded or cut."""
    blocks = [block for block in blocks if block.span] or blocks[:1]
    stops = [*(block.span.start for block in blocks[1:]), blocks[-1].span.stop]
    pairs = zip(blocks, stops, strict=True)
    return join_in_time([block.over(Span(block.span.start, stop)) for block, stop in pairs])
