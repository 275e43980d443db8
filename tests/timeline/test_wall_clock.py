"""Bars that divide a day end at the same local times all year."""

import datetime as dt
import zoneinfo
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from dataflow_core import Dag, DataFlowError, ReplayClock, nodes, production
from dataflow_core.engine.tiles import time_tiles
from dataflow_core.errors import DataFlowWarning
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


def joined_to_bins(table, bins):
    dag = Dag()
    dag.add("table", table)
    dag.add("hours", Table(HOURS, freq="1h", tz="Europe/London"))
    dag.add("bins", bins, "hours")
    dag.add("both", nodes.Join(), bins="bins", table="table")
    return dag


HOURS = series(np.arange(97.0) ** 2, "2024-03-29", tz="UTC")
UTC_SUMS = HOURS.resample("6h", closed="right", label="right").sum().rename_axis("time")


@pytest.mark.parametrize("in_file", [False, True])
def test_bins_that_are_joined_to_rows_on_utcs_hours_take_those_hours(in_file, tmp_path):
    UTC_SUMS.to_csv(path := tmp_path / "rows.csv")
    table = Table(path if in_file else UTC_SUMS, "time", freq="6h", tz="Europe/London")
    dag = joined_to_bins(table, nodes.Resample("6h", "sum"))
    sums = UTC_SUMS.tz_convert("Europe/London")
    expected = pd.DataFrame({"bins_x": sums["x"], "table_x": sums["x"]})
    assert_same(only(dag.predict(tile=3)), expected)
    assert_same(only(dag.predict(outputs="bins")), sums)
    decisions = dag.stream(sums.index[-2], sums.index[-1], clock=ReplayClock())
    assert [d["both"]["bins_x"].item() for d in decisions] == [sums["x"].iloc[-2]]


def test_a_model_is_fitted_on_the_edges_that_a_later_join_gives_it():
    dag = joined_to_bins(Table(UTC_SUMS, freq="6h"), nodes.Resample("6h", "sum"))
    dag.add("model", nodes.Model(LinearRegression(), 1), "bins", "bins")
    sums = UTC_SUMS.to_numpy()
    expected = LinearRegression().fit(sums[:-1], sums[1:]).predict(sums)
    np.testing.assert_allclose(dag.fit().predict()["model"], expected)


def test_rows_on_the_clock_do_not_join_rows_that_ignore_it():
    dag = Dag()
    dag.add("local", Table(series(np.ones(4), "2024-07-01", "6h", "Europe/London"), freq="6h"))
    dag.add("utc", Table(UTC_SUMS, freq="6h"))
    dag.add("both", nodes.Join(), a="local", b="utc")
    with pytest.raises(DataFlowError, match="'both': Its inputs are on different grids"):
        dag.predict()


def test_bins_of_two_zones_line_up_with_a_warning(tmp_path):
    HOURS.rename_axis("time").to_csv(path := tmp_path / "rows.csv")
    events = Events(path, "time", freq="6h", how={"x": "sum"}, tz="Europe/Lisbon")
    dag = joined_to_bins(events, nodes.Resample("6h", "sum"))
    with pytest.warns(DataFlowWarning, match="give them one tz="):
        both = only(dag.predict())
    assert both["bins_x"].tolist() == both["table_x"].tolist() == UTC_SUMS["x"].tolist()


@pytest.mark.parametrize("tz", [BERLIN, "Australia/Sydney"])
@pytest.mark.parametrize(("label", "first"), [(None, 0), ("start", 1)])
def test_days_begin_at_the_time_that_all_rows_have(tz, label, first):
    starts = pd.date_range("2024-03-01 06:00", "2024-11-01 06:00", tz=tz)
    rows = pd.DataFrame({"x": np.arange(len(starts) - 1.0)}, starts[:-1].tz_localize(None))
    found = through(Table(rows, freq="1D", tz=tz, label=label))
    assert_same(found, rows.set_axis(starts[first:][: len(rows)]))


def test_midnights_of_utc_are_not_taken_for_days_that_begin_at_one():
    with pytest.raises(DataFlowError, match="check tz="):
        Table(series(np.ones(4), freq="D", tz="UTC"), freq="1D", tz=BERLIN)


@pytest.mark.parametrize("form", ["index", "column"])
@pytest.mark.parametrize("options", [{}, {"freq": "1h"}, {"freq": "1h", "label": "start"}])
def test_an_hourly_period_is_known_when_it_ends(form, options):
    periods = pd.period_range("2024-07-01", periods=3, freq="h", name="time")
    rows = pd.DataFrame({"x": [1.0, 2.0, 3.0]}, periods)
    data = rows if form == "index" else rows.reset_index()
    known = only(chain(Table(data, "time", tz=BERLIN, **options)).predict(as_of="2024-07-01 02:00"))
    assert_same(known, rows[:2].set_axis((periods[:2] + 1).to_timestamp().tz_localize(BERLIN)))
