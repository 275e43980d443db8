"""The seasons that the calendar gives to a grid: the bars in a day, a week or a year."""

from __future__ import annotations

import functools

import numpy as np

from dataflow_core.timeline.grid import Grid, OwnGrid
from dataflow_core.timeline.moments import DAY

# Looking further back than a week of five-minute bars costs much, and tells little.
_LONGEST_SEASON = 2_016
# Twenty years of days from 2000-01-03, a Monday, as days since 1970-01-01.
_DAYS = np.arange(10_959, 18_264)


@functools.lru_cache(maxsize=256)
def natural_seasons(grid: Grid) -> tuple[int, ...]:
    """Return the lengths in bars after which a series on this grid tends to repeat, shortest first.

    Bars shorter than a day have a day and a week, days have a week and 52 weeks, and longer bars a
    year. A length that is no whole number of bars, or is very long, is left out.

    >>> from dataflow_core.timeline.grid import FixedGrid
    >>> natural_seasons(FixedGrid(DAY // 24)), natural_seasons(FixedGrid(DAY))
    ((24, 168), (7, 364))
    """
    if isinstance(grid, OwnGrid):
        return ()
    bars = grid.completed_by(_DAYS * DAY)
    day, week = _usual(np.diff(bars)), _usual(np.diff(bars[::7]))
    a_year = (bars[-1] - bars[0]) / (len(_DAYS) / 365.25)
    if week > 7:
        seasons = [day, week]
    elif week > 1:
        seasons = [week, round(a_year / week) * week]
    else:
        seasons = [round(a_year)] if a_year < 60 else []
    return tuple(season for season in seasons if 1 < season <= _LONGEST_SEASON)


def _usual(counts: np.ndarray) -> int:
    """Return the count that most periods have, or 0 if there is none."""
    lengths, periods = np.unique(counts, return_counts=True)
    is_regular = periods.max() > 0.62 * len(counts)
    return int(lengths[periods.argmax()]) if is_regular else 0
