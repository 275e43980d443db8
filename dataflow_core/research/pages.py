"""The pages of a backtest, a sweep and a profile."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd

from dataflow_core import charts
from dataflow_core.errors import DataFlowError, plural
from dataflow_core.scoring.metrics import ForecastTarget, shifted

if TYPE_CHECKING:
    from dataflow_core.research.profiler import Profile
    from dataflow_core.research.result import Backtest
    from dataflow_core.research.sweeps import Sweep

_MOST_FORECASTS, _MOST_LINES, _BARS_DRAWN = 4, 8, 240
_SHARES = ("skill", "mape", "hit_rate", "pnl", "max_drawdown", "turnover", "share")
_MODES = {
    "batch": "Bars were computed in batch, from the data as it stands.",
    "simulate": "Each bar was computed from what was known at its decision time.",
    "streaming": "Each bar was streamed, from what was known at its decision time.",
}


def figure_text(value: object, name: object = "") -> str:
    """
    >>> figure_text(0.1234, "skill"), figure_text(1234.56), figure_text(float("nan"))
    ('12.3%', '1,235', '')
    """
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d %H:%M}"
    if not isinstance(value, float):
        return "" if value is None else f"{value:,}" if type(value) is int else str(value)
    if value != value:
        return ""
    if str(name).rpartition(".")[2] in _SHARES:
        return f"{value:.1%}"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def _page(name: str, /, **content: Any) -> str:
    return _templates().get_template(name).render(content)


@functools.cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("dataflow_core.research")
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    templates.filters |= {"figure": figure_text, "plural": plural}
    return templates


def backtest_page(result: Backtest) -> str:
    setup, folds, forecasts = result._setup, result.folds, []
    for aim in result._aims[:_MOST_FORECASTS]:
        by_fold = result.errors("fold").loc[aim.name]
        forecasts.append(
            {
                "aim": aim,
                "total": result.errors().loc[aim.name],
                "by_fold": folds[["test_first", "test_last"]].join(by_fold),
                "by_entity": result.errors("entity").loc[aim.name],
                "chart": _forecast_chart(result, aim, by_fold),
            }
        )
    definition = setup.definition
    return _page(
        "backtest.html",
        name=definition.name if definition else "Backtest",
        result=result,
        design=type(setup.design).__name__,
        mode=_MODES[result._mode],
        folds=folds,
        forecasts=forecasts,
        trading=None if result.trading is None else _trading_chart(result.trading),
        coefficients=list(_coefficient_charts(result)),
        settings=definition.settings if definition else result.config,
    )


def sweep_page(sweep: Sweep, name: str) -> str:
    board = sweep.leaderboard
    links = {at: f"{at:03}/report.html" for at in board.index if not sweep._entries[at].error}
    return _page("sweep.html", name=name, sweep=sweep, board=board, links=links)


def profile_page(profile: Profile) -> str:
    events = profile._events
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
    panel.set_yticks(range(len(rows)), map(charts.literal, rows))
    panel.set_ylim(len(rows) - 0.5, -0.5)
    _legend(figure)
    return _page("profile.html", profile=profile, chart=charts.data_address(charts.png(figure)))


def _legend(figure: Any) -> None:
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=8.5)


def _forecast_chart(result: Backtest, aim: ForecastTarget, by_fold: pd.DataFrame) -> str | None:
    output, truth = result._blocks[aim.output], result._truths[aim.truth]
    said = output.fields[aim.field]
    if said.dtype != np.float64:
        return None
    happened = output.with_fields(
        {"": shifted(truth, aim.truth_field, output, aim.horizon)}
    ).floats("")
    row = int(np.isfinite(said).sum(axis=1).argmax())
    last = slice(-_BARS_DRAWN - aim.horizon, -aim.horizon or None)
    times = output.grid.index(output.span)[-len(said[row, last]) :].to_pydatetime()
    if not len(said[row, last]):
        return None
    several = len(by_fold) > 1
    figure = charts.new_figure(8, 2.3 + 1.6 * several)
    panels = figure.subplots(1 + several, squeeze=False)[:, 0]
    panels[0].plot(times, happened[row, last], color=charts.INK, lw=1, label="what happened")
    panels[0].plot(times, said[row, last], color=charts.BLUE, lw=1.3, label="forecast")
    whose = f" for {output.entities[row]}" if output.entities else ""
    charts.style_axes(panels[0], f"The last bars{whose}, at the time that each forecast was for")
    if several:
        starts = result.folds["test_first"].dt.to_pydatetime()
        panels[1].plot(starts, by_fold["naive_mae"], "o-", color=charts.GREY, ms=3, label="naive")
        panels[1].plot(starts, by_fold["mae"], "o-", color=charts.BLUE, ms=3)
        charts.style_axes(panels[1], "Mean absolute error by fold")
        panels[1].set_ylim(bottom=0)
    for panel in panels:
        charts.label_times(panel, times[0].tzinfo, with_year=True)
    _legend(figure)
    return charts.data_address(charts.png(figure))


def _trading_chart(trading: pd.DataFrame) -> str:
    figure, times = charts.new_figure(8, 3.2), trading.index.to_pydatetime()
    above, below = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    above.plot(times, 100 * trading["pnl"].cumsum(), color=charts.BLUE, lw=1.2)
    below.fill_between(times, -100 * trading["drawdown"], color=charts.RED, alpha=0.5, lw=0)
    charts.style_axes(above, "P&L, in percent of the gross position")
    charts.style_axes(below, "Drawdown")
    charts.label_times(below, times[0].tzinfo, with_year=True)
    return charts.data_address(charts.png(figure))


def _coefficient_charts(result: Backtest) -> Iterator[tuple[str, str]]:
    for node in dict.fromkeys(aim.output for aim in result._aims) if len(result._folds) > 1 else ():
        try:
            table = result.coefficients(node)
        except DataFlowError:
            continue
        figure, times = charts.new_figure(8, 2.6), table.index.to_pydatetime()
        panel = figure.subplots()
        for name in (largest := table.abs().mean().nlargest(_MOST_LINES).index):
            panel.plot(times, table[name], "o-", ms=2.5, lw=1, label=f" {charts.literal(name)}")
        charts.style_axes(panel, f"The largest {len(largest)} of {table.shape[1]}, by fold")
        charts.label_times(panel, times[0].tzinfo, with_year=True)
        _legend(figure)
        yield node, charts.data_address(charts.png(figure))
