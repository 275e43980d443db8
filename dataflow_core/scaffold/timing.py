"""Propose a new system's embargo, its schedule and its backtest's design."""

from __future__ import annotations

from typing import Any

import numpy as np

from dataflow_core.engine.tiles import time_tiles
from dataflow_core.graph.data.block import entity_count
from dataflow_core.graph.source import Reader
from dataflow_core.scaffold.forecast_settings import ForecastProposal
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.issues import IssueGrid
from dataflow_core.timeline.moments import DAY, MINUTE, time_index
from dataflow_core.timeline.span import Span

_TESTED_SHARE = 0.3
# A first backtest should be quick, so it tests about this many forecasts at most.
_MOST_FORECASTS_TESTED = 1_000_000
# It refits after the first of these intervals that gives few enough folds, of enough bars.
_REFIT_INTERVALS = ("1D", "7D", "MS", "QS", "YS", "2YS", "5YS", "10YS")
_MOST_FOLDS, _LEAST_BARS_IN_FOLD = 4, 6
_CRON_NAMES = {"0 * * * *": "@hourly", "0 0 * * *": "@daily"}


def propose_embargo(reader: Reader) -> int:
    """Return the delay within which 99% of the bars first became known, rounded up to minutes."""
    rows = reader.rows(reader.extent(None))
    delays = (rows.known_at - reader.grid.completions(rows.position))[rows.begins_cell()]
    return -(-max(int(np.quantile(delays, 0.99)), 0) // MINUTE) * MINUTE


def propose_schedules(forecast: ForecastProposal, embargo: int) -> dict[str, str]:
    """Return the config's `schedules`, on which predict runs as soon as each issue is decided."""
    predict = _cron_line(forecast.grid, forecast.issues.stop - 1, embargo)
    schedules = {"train": "@weekly", "predict": predict, "reconcile": "@daily"}
    return schedules if forecast.grid.tz == "UTC" else schedules | {"tz": forecast.grid.tz}


def _cron_line(grid: Grid, last_bar: int, embargo: int) -> str:
    """Return a cron line, in the grid's zone, for the decision times of the year up to a bar.

    It may name further times, at which a run finds no bar due and does nothing.
    """
    year_ago = grid.first_from(grid.label(last_bar) - 366 * DAY)
    # So many bars hold every time of day, even where they are seconds long.
    bars = Span(max(year_ago, last_bar - 200_000), last_bar + 1).positions()
    times = time_index(-(-(grid.completions(bars) + embargo) // MINUTE) * MINUTE, grid.tz)
    # Bars of a week or a month are looked for daily, so that a missed run is soon made up for.
    weekdays = (times.day_of_week + 1) % 7 if isinstance(grid, IssueGrid) else range(7)
    minute, hour = _cron_field(times.minute, 60), _cron_field(times.hour, 24)
    line = f"{minute} {hour} * * {_cron_field(weekdays, 7)}"
    return _CRON_NAMES.get(line, line)


def _cron_field(numbers: Any, count: int) -> str:
    """Return cron's text for these of the numbers from 0 to `count - 1`.

    >>> _cron_field([30, 0, 15, 45], 60), _cron_field([10, 16], 24)
    ('*/15', '10,16')
    """
    distinct = np.unique(numbers).tolist()
    if len(distinct) == count:
        return "*"
    if len(distinct) > 2 and distinct == list(range(0, count, distinct[1])):
        return f"*/{distinct[1]}"
    return ",".join(map(str, distinct))


def propose_design(reader: Reader, bars: Span, forecast: ForecastProposal) -> dict[str, Any]:
    """Return the config's `backtest` section, for a target that has values on these bars.

    It tests the last 30% in a few folds. Where that would take long, it tests less after one fit.
    """
    count = entity_count(reader.entities) * len(forecast.issues) * len(forecast.steps)
    if count * _TESTED_SHARE > _MOST_FORECASTS_TESTED:
        share = max(_MOST_FORECASTS_TESTED / count, 2 * forecast.steps[-1] / len(bars))
        return {"design": "train_test", "test": min(float(f"{share:.1g}"), _TESTED_SHARE)}
    tested = Span(bars.stop - round(_TESTED_SHARE * len(bars)), bars.stop)
    for every in _REFIT_INTERVALS:
        folds = time_tiles({"": tested}, {"": reader.grid}, every)
        if 1 < sum(1 for _ in folds) <= min(_MOST_FOLDS, len(tested) // _LEAST_BARS_IN_FOLD):
            return {"design": "expanding", "train": 1 - _TESTED_SHARE, "every": every}
    return {"design": "train_test", "test": _TESTED_SHARE}
