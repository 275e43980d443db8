"""Issue times and the steps of the next period, against pandas' own calendar."""

import numpy as np
import pandas as pd
import pytest

from dataflow_core import DataFlowError
from dataflow_core.timeline import issues
from dataflow_core.timeline.exchange import ExchangeGrid
from dataflow_core.timeline.grid import FixedGrid
from dataflow_core.timeline.grid_description import describe_grid, grid_from_description
from dataflow_core.timeline.moments import HOUR, MINUTE
from dataflow_core.timeline.periods import PeriodGrid

BERLIN = "Europe/Berlin"
HOURS = FixedGrid(HOUR, 0, BERLIN)
DATES = PeriodGrid("day", complete="day end", tz=BERLIN)


def issued(base, at):
    return issues.IssueGrid.of(base, issues.parse_issue_times(at))


def year(grid):
    return grid.span(*(pd.Timestamp(day, tz=grid.tz).value for day in ("2024", "2025")))


@pytest.mark.parametrize(
    ("base", "at", "keep"),
    [
        (HOURS, "10:00", lambda t: t.hour == 10),
        (HOURS, ["18:00", "6:00"], lambda t: t.hour.isin([6, 18])),
        (HOURS, "monday 00:00", lambda t: (t.hour == 0) & (t.day_of_week == 0)),
        (DATES, ["Mon", "Thursday"], lambda t: t.day_of_week.isin([0, 3])),
        (ExchangeGrid("XNYS", None, True, "America/New_York"), "Mon", lambda t: t.day_of_week == 0),
    ],
)
def test_an_issue_grid_has_just_the_bars_at_those_times(base, at, keep):
    grid, times = issued(base, at), base.index(year(base))
    bars = year(grid).positions()
    assert grid.index(year(grid)).equals(times[keep(times)])
    assert (grid.completed_by(grid.completions(bars)) == bars).all()
    assert (grid.completed_by(grid.completions(bars) - 1) == bars - 1).all()
    assert grid_from_description(describe_grid(grid)) == grid


def test_a_time_that_the_clocks_skip_or_repeat_is_issued_once_a_day():
    grid = issued(FixedGrid(30 * MINUTE, 0, BERLIN), "02:30")
    times = grid.index(year(grid))
    assert len(times) == len(set(times.date)) == 366
    assert str(times[90]) == "2024-03-31 03:00:00+02:00"


@pytest.mark.parametrize("at", ["10:00", "00:00", "01:00", None])
@pytest.mark.parametrize(("period", "alias"), [("day", "D"), ("week", "W"), ("month", "M")])
def test_the_next_period_has_the_bars_that_end_in_it(at, period, alias):
    grid = issued(HOURS, at) if at else HOURS
    bars = year(grid).positions()

    def period_of(horizons):
        ends = pd.DatetimeIndex(
            HOURS.labels(issues.target_bars(grid, bars) + horizons) - 1, tz="UTC"
        )
        return ends.tz_convert(BERLIN).tz_localize(None).to_period(alias).asi8

    first, last = issues.steps_of_next_period(grid, bars, period)
    for horizons, later in [(first - 1, 0), (first, 1), (last, 1), (last + 1, 2)]:
        assert (period_of(horizons) == period_of(0) + later).all()
    assert {first.min(), last.max()} <= set(issues.possible_steps(grid, period))


def test_the_next_day_has_23_to_25_hours():
    grid = issued(HOURS, "10:00")
    bars = year(grid).positions()
    assert issues.possible_steps(grid, "day") == range(15, 40)
    counts = sum(issues.is_forecast(grid, bars, step, "day") * 1 for step in range(1, 50))
    assert dict(zip(*np.unique(counts, return_counts=True), strict=True)) == {23: 1, 24: 364, 25: 1}


def test_the_next_day_of_business_days_skips_the_weekend():
    grid = issued(PeriodGrid("business day", complete="day end"), "Fri")
    assert issues.possible_steps(grid, "day") == range(1, 2)
    assert issues.possible_steps(grid, "week") == range(1, 6)


@pytest.mark.parametrize(
    ("base", "at", "message"),
    [
        (HOURS, 600, "put a time in quotes"),
        (HOURS, "25:00", "from '00:00' to '23:59'"),
        (HOURS, [], "Give a local time"),
        (HOURS, "10:30", "none of its 1h bars ends then"),
        (HOURS, "Mon", "Add a time: 'Mon 10:00'"),
        (DATES, "10:00", "To wait longer, set the embargo"),
        (PeriodGrid("business day", complete="day end"), "Sun", "do not fall on that weekday"),
    ],
)
def test_a_time_that_no_bar_has_is_refused(base, at, message):
    with pytest.raises(DataFlowError, match=message):
        issued(base, at)
