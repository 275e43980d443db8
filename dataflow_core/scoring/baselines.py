"""The simple forecasts that a model must beat: the last value, and that of a season earlier."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dataflow_core.errors import plural
from dataflow_core.graph.data.values import Floats
from dataflow_core.scoring.pairing import take_bars
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import DAY, Ints
from dataflow_core.timeline.seasons import natural_seasons
from dataflow_core.timeline.span import Span

LAST_VALUE = "the last value"
_PERIODS_BY_DAYS = {1: "day", 7: "week", 364: "year", 365: "year", 366: "year"}


@dataclass(frozen=True)
class History:
    """The true values of some entities, as (entities, bars) on `span`, with NaN where unknown."""

    values: Floats
    span: Span

    def at(self, bars: Ints) -> Floats:
        """Return the values of these bars."""
        return take_bars(self.values, self.span, bars)

    def last_values(self, known: Ints) -> Floats:
        """Return each entity's latest value at or before each of the bars `known`."""
        return take_bars(self._filled, self.span, np.minimum(known, self.span.stop - 1))

    def seasonal_values(self, targets: Ints, known: Ints, season: int) -> Floats:
        """Return the values the fewest whole seasons before `targets` that are `known` by then."""
        return self.at(targets + (known - targets) // season * season)

    def mase_scales(self, trained: Sequence[Span], season: int) -> Floats:
        """Return the mean absolute seasonal change as (entities, training parts), or NaN for 0.

        A series that is too short for the season takes the change from bar to bar.
        """
        scales = self._mean_changes(trained, season)
        if np.isnan(scales).any():
            scales = np.where(np.isnan(scales), self._mean_changes(trained, 1), scales)
        return np.where(scales > 0, scales, np.nan)

    def _mean_changes(self, parts: Sequence[Span], lag: int) -> Floats:
        edges = np.array([(part.start, part.stop - lag) for part in parts]).T - self.span.start
        changes = abs(self.values[:, lag:] - self.values[:, :-lag])
        firsts, stops = np.clip(np.maximum.accumulate(edges), 0, changes.shape[1])
        running = np.zeros((2, len(changes), changes.shape[1] + 1))
        np.cumsum([np.nan_to_num(changes), ~np.isnan(changes)], axis=2, out=running[:, :, 1:])
        sums, counts = running[:, :, stops] - running[:, :, firsts]
        return np.asarray(sums / counts)

    @cached_property
    def _filled(self) -> Floats:
        is_gap = np.isnan(self.values)
        if not is_gap.any():
            return self.values
        latest = np.maximum.accumulate(np.where(is_gap, 0, np.arange(len(self.span))), axis=1)
        return np.take_along_axis(self.values, latest, axis=1)


def baseline_seasons(grid: Grid) -> tuple[int, ...]:
    """Return the seasons, in bars, that may serve as the seasonal baseline, shortest first."""
    seasons = natural_seasons(grid)
    # A daily series' year follows either the weekdays, after 364 days, or the dates.
    return (*seasons, 365) if seasons == (7, 364) else seasons


def name_seasonal_baseline(grid: Grid, bar: int, season: int) -> str:
    """Return a phrase for the seasonal baseline, such as "the value a week earlier"."""
    bars = np.arange(bar, bar + 5)
    days = round(float(np.median(grid.labels(bars + season) - grid.labels(bars))) / DAY)
    period = _PERIODS_BY_DAYS.get(days)
    return f"the value {f'a {period}' if period else plural(season, 'bar')} earlier"
