"""Render the HTML pages of a backtest, a sweep and a profile, from `templates/`."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import pandas as pd

from dataflow_core import charts
from dataflow_core.engine.parallel.task_graph import TaskEvent
from dataflow_core.errors import plural
from dataflow_core.research.reports import forecast_charts
from dataflow_core.research.reports.summary import format_figure, name_forecast, worst_entities
from dataflow_core.scoring.scores import Scores
from dataflow_core.scoring.verdicts import describe_band, describe_skill

_MOST_FORECASTS, _MOST_LINES, _MOST_ENTITIES, _MOST_STEP_RANGES = 4, 8, 50, 12
_COLUMNS = (
    "mae",
    "naive_mae",
    "seasonal_mae",
    "skill",
    "mase",
    "bias",
    "coverage",
    "values",
    "missing",
)
_MODES = {
    "batch": "Bars were computed in batch, from the data as it stands.",
    "simulate": "Each bar was computed from what was known at its decision time.",
    "streaming": "Each bar was streamed, from what was known at its decision time.",
}


@dataclass(frozen=True)
class _ForecastSection:
    """One forecast's part of a backtest's page.

    Attributes:
        verdict: The sentences on its error and on its band.
        charts: By their descriptions.
        tables: By their titles.
    """

    title: str
    verdict: str
    total: Mapping[str, float]
    charts: Mapping[str, str]
    tables: Mapping[str, pd.DataFrame]


@dataclass(frozen=True)
class BacktestPage:
    """What a backtest's page shows. Most fields are those of `Backtest`.

    Attributes:
        findings: What `check` found, which `notes` does not repeat.
        coefficients: By node, each fold's coefficients.
        settings: The config's keys that decide what is computed.
    """

    name: str
    design: str
    mode: str
    folds: pd.DataFrame
    metrics: Mapping[str, float]
    findings: Sequence[str]
    notes: Sequence[str]
    forecasts: Sequence[Scores]
    trading: pd.DataFrame | None
    coefficients: Mapping[str, pd.DataFrame]
    validation: pd.DataFrame | None
    settings: Mapping[str, Any]


def _render(name: str, /, **content: Any) -> str:
    return _templates().get_template(name).render(content)


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("dataflow_core.research.reports")
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    templates.filters |= {"figure": format_figure, "plural": plural}
    return templates


def render_backtest(page: BacktestPage) -> str:
    """Return a backtest's page, with its charts inside it."""
    return _render(
        "backtest.html",
        page=page,
        mode=_MODES[page.mode],
        forecasts=[_describe_forecast(one, page.folds) for one in page.forecasts[:_MOST_FORECASTS]],
        others={name_forecast(s): describe_skill(s) for s in page.forecasts[_MOST_FORECASTS:]},
        trading=None if page.trading is None else _trading_chart(page.trading),
        coefficients={id: _coefficient_chart(table) for id, table in page.coefficients.items()},
    )


def render_sweep(
    name: str, metric: str, best: Mapping[str, Any], board: pd.DataFrame, finding: str
) -> str:
    """Return a sweep's page: its leaderboard, with a link to each config's own report."""
    links = {number: f"{number:03}/report.html" for number in board.index[board["error"].isna()]}
    return _render(
        "sweep.html", name=name, metric=metric, best=best, board=board, links=links, finding=finding
    )


def render_profile(figures: Mapping[str, Any], events: Sequence[TaskEvent]) -> str:
    """Return a profile's page, from the fields of a `Profile` and its tasks' events."""
    rows = list(dict.fromkeys(e.label for e in sorted(events, key=lambda e: e.began) if e.label))
    workers = list(dict.fromkeys(event.worker for event in events))
    figure, first = charts.new_figure(8, 0.9 + 0.26 * len(rows)), min(e.began for e in events)
    panel = figure.subplots()
    for number, worker in enumerate(workers):
        own = [event for event in events if event.worker == worker and event.label]
        panel.barh(
            [rows.index(event.label) for event in own],
            [event.seconds for event in own],
            0.6,
            [event.began - first for event in own],
            label=f"worker {number + 1}",
        )
    charts.style_axes(panel, "Each task, in seconds from the start")
    panel.set_yticks(range(len(rows)), map(charts.escape_math, rows))
    panel.set_ylim(len(rows) - 0.5, -0.5)
    charts.add_legend(figure)
    return _render(
        "profile.html", profile=figures, chart=charts.png_data_uri(charts.render_png(figure))
    )


def _describe_forecast(scores: Scores, folds: pd.DataFrame) -> _ForecastSection:
    pictures = {
        "The forecasts at their target times, over what happened": forecast_charts.draw_forecasts(
            scores
        ),
        "The error beside the baselines'": forecast_charts.draw_errors(scores, folds["test_first"]),
        "The calibration of the quantiles": forecast_charts.draw_calibration(scores),
    }
    title, entities = "By entity", scores.table("entity").sort_values("mae", ascending=False)
    if len(entities) > _MOST_ENTITIES:
        title = f"The worst of {len(entities):,} entities, by their error and then by their skill"
        entities = worst_entities(scores, _MOST_ENTITIES // 2, _MOST_ENTITIES // 2)
    tables = {
        "By horizon": scores.table_by_step_ranges(_MOST_STEP_RANGES).rename_axis("horizon"),
        title: entities,
        "By fold": folds[["test_first"]].join(scores.table("fold")),
    }
    shown = ["test_first", *(name for name in _COLUMNS if name in scores.total)]
    return _ForecastSection(
        name_forecast(scores),
        " ".join(filter(None, [describe_skill(scores), describe_band(scores)])),
        scores.total,
        {description: chart for description, chart in pictures.items() if chart},
        {title: table.filter(shown) for title, table in tables.items() if len(table) > 1},
    )


def _trading_chart(trading: pd.DataFrame) -> str:
    figure, times = charts.new_figure(8, 3.2), trading.index.to_pydatetime()
    above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    above.plot(times, 100 * trading["pnl"].cumsum(), color=charts.BLUE, lw=1.2)
    below.fill_between(times, -100 * trading["drawdown"], color=charts.RED, alpha=0.5, lw=0)
    charts.style_axes(above, "P&L, in percent of the gross position")
    charts.style_axes(below, "Drawdown")
    charts.label_times(below, times[0].tzinfo, with_year=True)
    return charts.png_data_uri(charts.render_png(figure))


def _coefficient_chart(table: pd.DataFrame) -> str:
    figure, times = charts.new_figure(8, 2.6), table.index.to_pydatetime()
    panel = figure.subplots()
    largest = table.abs().mean().nlargest(_MOST_LINES).index
    for name in largest:
        panel.plot(times, table[name], "o-", ms=2.5, lw=1, label=f" {charts.escape_math(name)}")
    some = f"The largest {len(largest)} of {table.shape[1]}, by fold"
    charts.style_axes(panel, some if len(largest) < table.shape[1] else "By fold")
    charts.label_times(panel, times[0].tzinfo, with_year=True)
    charts.add_legend(figure)
    return charts.png_data_uri(charts.render_png(figure))
