"""Draws the charts of one forecast in a backtest's report."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core import charts
from dataflow_core.graph.data import values
from dataflow_core.scoring.forecast_table import forecast_table, quantile_column
from dataflow_core.scoring.pairing import Pairing, take_bars
from dataflow_core.scoring.scores import Scores
from dataflow_core.timeline.moments import time_index
from dataflow_core.timeline.span import Span

# About so many bars are drawn, but never more than so many forecasts of several steps.
_BARS_DRAWN, _MOST_PATHS = 200, 8
_MOST_MARKERS = 60
_ORANGE = "#d9822b"


def draw_forecasts(scores: Scores) -> str | None:
    """Draw the last forecasts at their target times, for a typical entity and for the worst.

    There is no chart of classes, or if nothing was scored.
    """
    kinds = {*scores.pairings[0].issued.kinds.values(), *scores.pairings[0].truth.kinds.values()}
    ranked = scores.table("entity")["mae"].dropna().sort_values(kind="stable").index
    if "text" in kinds or not len(ranked):
        return None
    titles = {ranked[(len(ranked) - 1) // 2]: "a typical error", ranked[-1]: "the largest error"}
    figure = charts.new_figure(8, 0.5 + 2.1 * len(titles))
    for panel, entity in zip(
        figure.subplots(len(titles), squeeze=False)[:, 0], titles, strict=True
    ):
        paths = _draw_entity(panel, scores, entity)
        steps = pd.concat(paths)["horizon"].unique()
        what = (
            f"Step {steps[0]}"
            if len(steps) == 1 < len(scores.forecast.horizons)
            else "The last forecasts"
        )
        whose = f"{entity}, with {titles[entity]}" if len(ranked) > 1 else entity
        charts.style_axes(panel, what if whose == "" else f"{what} for {whose}")
    return _finish(figure)


def draw_errors(scores: Scores, fold_starts: pd.Series) -> str | None:
    """Draw the error beside the baselines', by horizon and by fold, where there are several."""
    groups = {"horizon": len(scores.forecast.horizons), "fold": len(fold_starts)}
    levels = [level for level, count in groups.items() if count > 1]
    if not levels or not scores.total["values"]:
        return None
    figure = charts.new_figure(8, 2.5)
    for panel, level in zip(figure.subplots(1, len(levels), squeeze=False)[0], levels, strict=True):
        table = _by_usual_horizon(scores) if level == "horizon" else scores.table(level)
        x = table.index if level == "horizon" else fold_starts[table.index].dt.to_pydatetime()
        style = {"marker": "o" if len(table) <= _MOST_MARKERS else "", "ms": 2.5, "lw": 1.2}
        panel.plot(x, table["naive_mae"], color=charts.GREY, label="the last value", **style)
        if scores.season:
            panel.plot(x, table["seasonal_mae"], color=_ORANGE, label=scores.seasonal_name, **style)
        panel.plot(x, table["mae"], color=charts.BLUE, label="the model", **style)
        charts.style_axes(panel, f"Mean absolute error by {level}")
        panel.set_ylim(bottom=0)
        if level == "fold":
            charts.label_times(
                panel, fold_starts.dt.tz, with_year=True, most_ticks=10 // len(levels)
            )
        else:
            charts.label_steps(panel)
    return _finish(figure)


def draw_calibration(scores: Scores) -> str | None:
    """Draw each quantile's observed share against its level, and the band's coverage by step."""
    observed, nominal = scores.calibration(), scores.nominal_coverage
    if observed.isna().all():
        return None
    by_step = nominal is not None and len(scores.forecast.horizons) > 1
    figure = charts.new_figure(8, 2.6)
    panels = figure.subplots(1, 1 + by_step, squeeze=False)[0]
    ideal = {"color": charts.GREY, "lw": 1, "ls": "--", "label": "nominal"}
    panels[0].plot([0, 100], [0, 100], **ideal)
    panels[0].plot(
        100 * observed.index, 100 * observed, "o", color=charts.BLUE, ms=4, label="observed"
    )
    charts.style_axes(panels[0], "Actual values at or below each quantile, in %")
    panels[0].set_ylim(-4, 104)
    panels[0].set_xlabel("quantile, in %", fontsize=8.5, color="#52606d")
    if by_step and nominal is not None:
        coverage = _by_usual_horizon(scores)["coverage"]
        panels[1].axhline(100 * nominal, **ideal)
        panels[1].plot(coverage.index, 100 * coverage, "o-", color=charts.BLUE, ms=2.5, lw=1.2)
        charts.style_axes(panels[1], f"Coverage of the {100 * nominal:g}% band by horizon, in %")
        panels[1].set_ylim(-4, 104)
        charts.label_steps(panels[1])
    return _finish(figure)


def _draw_entity(panel: Any, scores: Scores, entity: Any) -> list[pd.DataFrame]:
    """Draw one entity's last forecasts over its truth, and return the rows of each line."""
    pairings = [_of_entity(pairing, entity) for pairing in scores.pairings]
    paths = _last_paths(forecast_table(_last_issues(pairings)).dropna(subset="target_time"), scores)
    levels = scores.quantiles
    for path in paths:
        times = path["target_time"].dt.to_pydatetime()
        for low, high in zip(levels[: len(levels) // 2], levels[::-1], strict=False):
            edges = (path[quantile_column(level)].astype(float) for level in (low, high))
            # Bands overlap, so the inner ones come out darker.
            label = f"{100 * (high - low):g}% band" if low == levels[0] else None
            panel.fill_between(times, *edges, color=charts.BLUE, alpha=0.18, lw=0, label=label)
        marker = "o" if len(path) < _MOST_PATHS else ""
        forecast = path["forecast"].astype(float)
        panel.plot(
            times, forecast, color=charts.BLUE, lw=1.3, marker=marker, ms=2.5, label="forecast"
        )
    truth = pairings[-1].truth
    ends = paths[0]["time"].iloc[0].value, paths[-1]["target_time"].iloc[-1].value
    first, last = truth.grid.floor(np.array(ends)).tolist()
    # Some of what came before shows what the first forecast had to go on.
    bars = np.arange(first - max(min(last - first, _BARS_DRAWN - (last - first)), 0), last + 1)
    actual = values.as_floats(take_bars(truth.field(scores.forecast.target), truth.span, bars))[0]
    times = time_index(truth.grid.labels(bars), truth.grid.tz).to_pydatetime()
    panel.plot(times, actual, color=charts.INK, lw=0.9, label="what happened")
    charts.label_times(panel, times[0].tzinfo, with_year=True)
    return paths


def _of_entity(pairing: Pairing, entity: Any) -> Pairing:
    if pairing.issued.entities is None:
        return pairing
    issued, truth = (block.for_entities((entity,)) for block in (pairing.issued, pairing.truth))
    return replace(pairing, issued=issued, truth=truth)


def _last_issues(pairings: list[Pairing]) -> list[Pairing]:
    """Return the pairings of one entity, cut to the last bars of issue that have a score."""
    horizons = pairings[0].forecast.horizons
    wanted, kept = _BARS_DRAWN + 2 * horizons[-1], []
    for pairing in reversed(pairings):
        cells = ((pairing.values(horizon), pairing.actual(horizon)) for horizon in horizons)
        is_scored = [
            ~(values.is_missing(one) | values.is_missing(other))[0] for one, other in cells
        ]
        if len(columns := np.flatnonzero(np.any(is_scored, axis=0))):
            first, stop = max(columns[0], columns[-1] + 1 - wanted), columns[-1] + 1
            start = pairing.issued.span.start
            issued = pairing.issued.over(Span(start + first, start + stop))
            kept.append(replace(pairing, bars=pairing.bars[first:stop], issued=issued))
            if (wanted := wanted - (stop - first)) <= 0:
                break
    return kept[::-1]


def _last_paths(table: pd.DataFrame, scores: Scores) -> list[pd.DataFrame]:
    """Return the lines to draw: whole forecasts that do not overlap, or else one step's values."""
    horizons = scores.forecast.horizons
    if len(horizons) < 3 or len(horizons) <= horizons[-1] - horizons[0]:
        scored = table[table["actual"].notna()]
        return [table[table["horizon"] == scored["horizon"].max()].tail(_BARS_DRAWN)]
    issues = [path for _, path in table.groupby("time")]
    # The last forecast whose truth is all in, or failing that the one with the most.
    last = max(reversed(range(len(issues))), key=lambda n: issues[n]["actual"].notna().mean())
    paths = [issues[last]]
    for path in reversed(issues[:last]):
        if len(paths) == _MOST_PATHS or sum(map(len, paths)) >= _BARS_DRAWN:
            break
        if path["target_time"].iloc[-1] < paths[-1]["target_time"].iloc[0]:
            paths.append(path)
    return paths[::-1]


def _by_usual_horizon(scores: Scores) -> pd.DataFrame:
    """Return the scores by horizon, without a rare step such as a day's 25th hour.

    Its few values would draw a spike that means nothing.
    """
    table = scores.table("horizon")
    return table[table["values"] >= 0.05 * table["values"].median()]


def _finish(figure: Any) -> str:
    charts.add_legend(figure)
    return charts.png_data_uri(charts.render_png(figure))
