"""Render the HTML pages of a backtest, a sweep and a profile, from `templates/`."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from dataflow_core import charts
from dataflow_core.engine.parallel.task_graph import TaskEvent
from dataflow_core.errors import plural
from dataflow_core.graph.data.block import Block
from dataflow_core.scoring.metrics import ForecastTarget, shifted_truth

MOST_FORECASTS = 4
_MOST_LINES, _BARS_DRAWN = 8, 240
_PERCENTAGES = ("skill", "mape", "hit_rate", "pnl", "max_drawdown", "turnover", "share")
_MODES = {
    "batch": "Bars were computed in batch, from the data as it stands.",
    "simulate": "Each bar was computed from what was known at its decision time.",
    "streaming": "Each bar was streamed, from what was known at its decision time.",
}


@dataclass(frozen=True)
class ForecastSection:
    """One forecast's part of a backtest's page: its values, its truth, and its errors."""

    target: ForecastTarget
    output: Block
    truth: Block
    total: pd.Series
    by_fold: pd.DataFrame
    by_entity: pd.DataFrame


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
    forecasts: Sequence[ForecastSection]
    trading: pd.DataFrame | None
    coefficients: Mapping[str, pd.DataFrame]
    validation: pd.DataFrame | None
    settings: Mapping[str, Any]


def format_figure(value: object, name: object = "") -> str:
    """Format a table's cell for people. `name` is its column, which tells if it is a percentage.

    >>> format_figure(0.1234, "skill"), format_figure(1234.56), format_figure(float("nan"))
    ('12.3%', '1,235', '')
    """
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d %H:%M}"
    if not isinstance(value, float):
        return "" if value is None else f"{value:,}" if type(value) is int else str(value)
    if value != value:
        return ""
    if str(name).rpartition(".")[2] in _PERCENTAGES:
        return f"{value:.1%}"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def _render(name: str, /, **content: Any) -> str:
    return _templates().get_template(name).render(content)


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("dataflow_core.research")
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    templates.filters |= {"figure": format_figure, "plural": plural}
    return templates


def render_backtest(page: BacktestPage) -> str:
    """Return a backtest's page, with its charts inside it."""
    return _render(
        "backtest.html",
        page=page,
        mode=_MODES[page.mode],
        forecasts=[(one, _forecast_chart(one, page.folds)) for one in page.forecasts],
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
    _legend(figure)
    return _render(
        "profile.html", profile=figures, chart=charts.png_data_uri(charts.render_png(figure))
    )


def _legend(figure: Any) -> None:
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=8.5)


def _forecast_chart(section: ForecastSection, folds: pd.DataFrame) -> str | None:
    """Draw the last forecasts of the fullest entity, and the error by fold, if there are any."""
    target, output, truth, by_fold = section.target, section.output, section.truth, section.by_fold
    forecast = output.fields[target.field]
    if forecast.dtype != np.float64:
        return None
    actual = output.with_fields(
        {"": shifted_truth(truth, target.truth_field, output, target.horizon)}
    ).floats("")
    row = int(np.isfinite(forecast).sum(axis=1).argmax())
    last = slice(-_BARS_DRAWN - target.horizon, -target.horizon or None)
    times = output.grid.index(output.span)[-len(forecast[row, last]) :].to_pydatetime()
    if not len(forecast[row, last]):
        return None
    several = len(by_fold) > 1
    figure = charts.new_figure(8, 2.3 + 1.6 * several)
    panels = figure.subplots(1 + several, squeeze=False)[:, 0]
    panels[0].plot(times, actual[row, last], color=charts.INK, lw=1, label="what happened")
    panels[0].plot(times, forecast[row, last], color=charts.BLUE, lw=1.3, label="forecast")
    whose = f" for {output.entities[row]}" if output.entities else ""
    charts.style_axes(panels[0], f"The last bars{whose}, at the time that each forecast was for")
    if several:
        starts = folds["test_first"].dt.to_pydatetime()
        panels[1].plot(starts, by_fold["naive_mae"], "o-", color=charts.GREY, ms=3, label="naive")
        panels[1].plot(starts, by_fold["mae"], "o-", color=charts.BLUE, ms=3)
        charts.style_axes(panels[1], "Mean absolute error by fold")
        panels[1].set_ylim(bottom=0)
    for panel in panels:
        charts.label_times(panel, times[0].tzinfo, with_year=True)
    _legend(figure)
    return charts.png_data_uri(charts.render_png(figure))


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
    charts.style_axes(panel, f"The largest {len(largest)} of {table.shape[1]}, by fold")
    charts.label_times(panel, times[0].tzinfo, with_year=True)
    _legend(figure)
    return charts.png_data_uri(charts.render_png(figure))
