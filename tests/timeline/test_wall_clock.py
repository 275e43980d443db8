"""Bars that divide a day end at the same local times all year."""

import datetime as dt
import zoneinfo
from functools import partial

import numpy as np
import pandas as pd
import pytest

from dataflow_core import DataFlowError, nodes, production
from dataflow_core.engine.tiles import time_tiles
from dataflow_core.sources import Events, Feed, Sql, Table
from dataflow_core.timeline.frequency import Frequency
from tests.frames import chain, only, series, through

assert_same = partial(pd.testing.assert_frame_equal, check_names=False, check_freq=False)
BERLIN = "Europe/Berlin"
# Days on which the clocks change: by an hour, by half of one, at midnight, at 02:45, by a day.
CHANGES = [
    (BERLIN, "2024-03-31"),
    (BERLIN, "2024-10-27"),
    ("America/St_Johns", "2024-11-03"),
    ("Australia/Lord_Howe", "2024-04-07"),
    ("Australia/Lord_Howe", "2024-10-06"),
    ("America/Sao_Paulo", "2017-10-15"),
    ("America/Sao_Paulo", "2018-02-18"),
    ("America/Havana", "2024-11-03"),
    ("Pacific/Chatham", "2024-09-29"),
    ("Pacific/Apia", "2011-12-30"),
    ("Asia/Kolkata", "2024-07-01"),
]


def edges_by_watching_the_clock(tz, day, minutes, offset):
    """The moments, around a day, at which the clock first reaches or passes a multiple."""
    zone, epoch = zoneinfo.ZoneInfo(tz), dt.datetime(1970, 1, 1)
    start = dt.datetime.fromisoformat(day).replace(tzinfo=dt.UTC) - dt.timedelta(days=2)
    moments = [start + dt.timedelta(minutes=5 * tick) for tick in range(4 * 288)]
    shown = [moment.astimezone(zone).replace(tzinfo=None) - epoch for moment in moments]
    marks = np.maximum.accumulate([(s.total_seconds() // 60 - offset) // minutes for s in shown])
    return pd.DatetimeIndex(moments[1:])[np.diff(marks) > 0]


@pytest.mark.parametrize(("tz", "day"), CHANGES)
def test_edges_are_where_the_clock_first_reaches_them(tz, day):
    for minutes, offset in [(40, 0), (45, 0), (120, 0), (180, 0), (240, 90), (360, 0), (720, 0)]:
        expected = edges_by_watching_the_clock(tz, day, minutes, offset)
        grid = Frequency.parse(f"{minutes}min", offset=f"{offset}min").bin_grid(tz)
        span = grid.span(expected[0].value, expected[-1].value + 1)
        labels = grid.labels(span.positions())
        if tz != "Pacific/Apia" or minutes > 60:
            np.testing.assert_array_equal(labels, expected.as_unit("ns").asi8)
        np.testing.assert_array_equal(grid.floor(labels), span.positions())
        np.testing.assert_array_equal(grid.floor(labels - 1), span.positions() - 1)


def test_hours_stay_hours_unless_the_clocks_change_by_less():
    assert len(through(series(np.ones(25), "2024-10-27", tz=BERLIN), nodes.Resample("1h"))) == 25
    halves = series(np.ones(96), "2024-04-06", "30min", "Australia/Lord_Howe")
    assert set(through(halves, nodes.Resample("1h"), freq="30min").index.minute) == {0}


@pytest.mark.parametrize("start", ["2024-07-01", "2024-03-29", "2024-10-25"])
@pytest.mark.parametrize("freq", ["3h", "6h", "12h"])
def test_resample_and_events_agree_with_pandas_on_the_wall_clock(start, freq):
    hours = series(np.arange(97.0), start, tz=BERLIN)
    local = hours.tz_localize(None).resample(freq, closed="right", label="right").sum()
    expected = local.tz_localize(BERLIN).rename_axis("time")
    assert_same(only(chain(Events(hours, freq=freq, how={"x": "sum"})).predict()), expected)
    dag = chain(hours, nodes.Resample(freq, "sum"))
    whole = only(dag.predict())
    assert len(whole) >= len(expected) - 1
    assert_same(whole, expected[: len(whole)])
    assert_same(only(dag.predict(tile="6h")), whole)


def test_tiles_begin_on_the_wall_clock():
    grid = Frequency.parse("1h").instant_grid(BERLIN)
    days = grid.span(*(pd.Timestamp(day, tz=BERLIN).value for day in ("2024-03-30", "2024-04-02")))
    tiles = time_tiles({"": days}, {"": grid}, "6h")
    assert [grid.index(tile[""])[0].hour for tile in tiles] == [0, 6, 12, 18] * 3


WINTER_TO_WINTER = {"start": "2024-03-30", "end": "2024-10-29", "freq": "6h"}
SIX_HOURLY = {
    "local": (pd.date_range(**WINTER_TO_WINTER).tz_localize(BERLIN), {}),
    "standard time": (pd.date_range(**WINTER_TO_WINTER, tz=BERLIN), {}),
    "UTC": (pd.date_range(**WINTER_TO_WINTER, tz="UTC"), {}),
    "UTC, shifted": (pd.date_range(**WINTER_TO_WINTER, tz="UTC"), {"offset": "1h"}),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", ["panel", "csv", "parquet", "sql"])
@pytest.mark.parametrize("clock", SIX_HOURLY)
def test_a_table_is_read_whichever_clock_its_rows_follow(clock, form, tmp_path):
    times, options = SIX_HOURLY[clock]
    frame = pd.DataFrame({"time": times, "x": np.arange(len(times), dtype=float)})
    options = {"time": "time", "freq": "6h", "tz": BERLIN, **options}
    path = tmp_path / f"rows.{form}"
    if form == "sql":
        frame.astype({"time": str}).to_sql("rows", f"sqlite:///{path}", index=False)
        source = Sql(f"sqlite:///{path}", "rows", **options)
    elif form == "panel":
        source = Table(frame.set_index("time"), **options)
    else:
        getattr(frame, f"to_{form}")(path, index=False)
        source = Table(path, **options)
    assert_same(through(source), frame.set_index("time").tz_convert(BERLIN))


def test_a_winter_of_rows_in_utc_keeps_utcs_hours_in_summer(tmp_path):
    series(np.ones(8), freq="6h").rename_axis("time").to_csv(tmp_path / "rows.csv")
    dag = chain(Table(tmp_path / "rows.csv", "time", freq="6h", tz="Europe/London"))
    assert list(only(dag.predict("2024-07-01", "2024-07-02")).index.hour) == [1, 7, 13, 19]


def test_a_row_on_neither_clock_is_refused():
    rows = series(np.ones(4), "2024-07-01 03:00", "6h", BERLIN)
    with pytest.raises(DataFlowError, match="set offset='3h'"):
        Table(rows, freq="6h", tz=BERLIN)
    assert len(through(Table(rows, freq="6h", tz=BERLIN, offset="3h"))) == 4
    with pytest.raises(DataFlowError, match="not on its grid .* tz='UTC'"):
        chain(Feed("6h", "x", tz=BERLIN)).stream().push("data", "2024-07-01 07:00", 1.0)


def test_a_dataset_that_began_in_winter_takes_the_clock_that_summer_shows(tmp_path, monkeypatch):
    monkeypatch.setenv("DATAFLOW_HOME", str(tmp_path))
    rows = series(np.ones(12), "2024-03-30", "6h", BERLIN)
    for batch in (rows[:4], rows[4:]):
        production.ingest("seen", Table(batch, freq="6h"))
    assert list(through(production.Observations("seen")).index) == list(rows.index)
