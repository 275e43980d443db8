import numpy as np
import pandas as pd
import pytest

from dataflow_core import DataFlowError
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid_description import describe_grid, grid_from_description
from dataflow_core.timeline.moments import duration_ns, moment_ns


def labels(grid, start, end):
    span = grid.span(*(moment_ns(moment, grid.tz, "") for moment in (start, end)))
    return grid.index(span)


@pytest.mark.parametrize("tz", ["UTC", "America/New_York", "Asia/Kolkata", "Australia/Sydney"])
@pytest.mark.parametrize("freq", ["15min", "1h", "1D", "W-MON", "W-SUN", "MS", "QS", "YS"])
def test_labels_are_those_of_pandas_across_daylight_saving(freq, tz):
    expected = pd.date_range("2020-01-01", "2022-01-01", freq=freq, tz=tz, inclusive="left")
    grid = Frequency.parse(freq).instant_grid(tz)
    assert list(labels(grid, "2020-01-01", "2022-01-01")) == list(expected)


GRIDS = [
    Frequency.parse("7min").instant_grid("Europe/Paris"),
    Frequency.parse("3D").instant_grid("America/Sao_Paulo"),
    Frequency.parse("B").date_grid("Europe/London", False),
    Frequency.parse("ME").date_grid("UTC", False),
    Frequency.parse("W-FRI").bin_grid("America/New_York"),
    Frequency.parse("MS").date_grid("Asia/Tokyo", False),
    Frequency.parse("1h", "XNYS").instant_grid("America/New_York"),
    Frequency.parse("1D", "XNYS").date_grid("America/New_York", False),
]


@pytest.mark.parametrize("grid", GRIDS, ids=str)
def test_positions_labels_and_completions_agree(grid):
    bars = grid.span(*(moment_ns(day, grid.tz, "") for day in ("2017-01-01", "2019-06-01")))
    at = bars.positions()
    assert (grid.floor(grid.labels(at)) == at).all()
    assert (grid.floor(grid.labels(at) - 1) == at - 1).all()
    assert (grid.completed_by(grid.completions(at)) == at).all()
    assert (grid.completed_by(grid.completions(at) - 1) == at - 1).all()
    assert (grid.completions(at) >= grid.labels(at)).all()
    assert grid_from_description(describe_grid(grid)) == grid


def test_an_exchange_has_holidays_and_early_closes():
    grid = Frequency.parse("1h", "XNYS").instant_grid("America/New_York")
    found = labels(grid, "2023-11-23", "2023-11-27 11:00").strftime("%d %H:%M")
    assert list(found) == ["24 10:30", "24 11:30", "24 12:30", "24 13:00", "27 10:30"]


def test_a_date_is_complete_when_its_period_ends():
    grid = Frequency.parse("MS").date_grid("UTC", False)
    january = np.array([grid.first_from(moment_ns("2024-01-01", "UTC", ""))])
    assert grid.completions(january)[0] == pd.Timestamp("2024-02-01").value


@pytest.mark.parametrize("moment", ["01/02/2024", 20240101, "soon", "2024-03-10 02:30"])
def test_unclear_moments_are_refused(moment):
    with pytest.raises(DataFlowError, match="start is"):
        moment_ns(moment, "America/New_York", "start")


@pytest.mark.parametrize("duration", [5, "5", "-1h", "long"])
def test_unclear_durations_are_refused(duration):
    with pytest.raises(DataFlowError, match="no length of time"):
        duration_ns(duration, "embargo")
