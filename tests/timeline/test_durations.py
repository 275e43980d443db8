"""Each spelling of a duration has one meaning, in every place that takes one."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from dataflow_core import Dag, DataFlowError, nodes
from dataflow_core.engine.tiles import time_tiles
from dataflow_core.research.designs import Rolling, TrainTest, cut_folds
from dataflow_core.sources import Events, Feed, Synthetic, Table
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.moments import duration_ns
from dataflow_core.timeline.span import Span
from tests.frames import chain, only, series

Offset, td64 = pd.DateOffset, np.timedelta64
# Each meaning, with its spellings.
SPELLINGS = [
    (Offset(milliseconds=1), ["1ms", "1 milli", "0.001s", "PT0.001S", pd.offsets.Milli()]),
    (Offset(minutes=1), ["1m", "1Min", "1MIN", "min", "PT1M", "00:01:00", td64(1, "m")]),
    (Offset(minutes=90), ["1.5h", "1h 30min", "1h30m", "1h, 30min", "PT1.5H", "+90 minutes"]),
    (Offset(hours=2), ["2H", "2 Hours", "P2H", dt.timedelta(hours=2), pd.offsets.Hour(2)]),
    (Offset(hours=36), ["1.5D", "1D 12h", "P1DT12H", "1 day, 12:00:00", "1 days +12:00:00"]),
    (Offset(days=1), ["1D", "1d", "1 day", "P1D", pd.Timedelta(days=1), pd.offsets.Day()]),
    (Offset(days=7), ["1W", "1w", "1 week", "P1W", "7D", td64(1, "W"), Offset(weeks=1)]),
    (Offset(months=1), ["1MS", "1M", "ME", "1mo", "1 month", "P1M", td64(1, "M")]),
    (Offset(months=1), [Offset(months=1), pd.offsets.MonthBegin(), pd.offsets.MonthEnd()]),
    (Offset(months=3), ["1Q", "QS", "3 months", "0.25Y", pd.offsets.QuarterEnd(startingMonth=12)]),
    (Offset(years=1), ["1Y", "1YS", "1 year", "P1Y", td64(1, "Y"), pd.offsets.YearBegin()]),
]
CASES = [(spelling, meaning) for meaning, spellings in SPELLINGS for spelling in spellings]
UNCLEAR = [
    *["5", "1.5", "-1h", "1h-5min", "1,5h", "1 5h", "1:30", "1Ms", "1.5M", "0.5ns", "NaT", "P"],
    *["P1X", "300Y", "soon", pd.NaT, td64("NaT", "s"), td64(5), td64(-1, "h"), Offset(month=1)],
    *[dt.timedelta(hours=-1), pd.offsets.Hour(-1), Offset(months=1, days=-1), float("nan")],
]
START = pd.Timestamp("2024-01-01", tz="UTC")
ONE_ROW = pd.DataFrame({"time": [START], "x": [1.0]})
TICK = pd.Timedelta(1, "us")


def is_known_at(source, moment):
    return len(only(chain(source).predict(as_of=moment))) == 1


def joined(tolerance, left, right):
    dag = Dag()
    dag.add("left", left)
    dag.add("right", right)
    dag.add("join", nodes.AsOfJoin(tolerance, "r_"), "left", "right")
    return dag


def probes(*moments):
    """A source whose own timestamps are these."""
    return Table(pd.DataFrame({"x": 0.0}, pd.DatetimeIndex(moments)))


@pytest.mark.slow
@pytest.mark.parametrize(("spelling", "meaning"), CASES, ids=repr)
def test_a_spelling_means_the_same_everywhere(spelling, meaning):
    end = START + meaning
    for source in (
        Table(ONE_ROW, "time", freq="1h", delay=spelling),
        Table(ONE_ROW.set_index("time"), freq="1h", delay=spelling),
        Events(ONE_ROW, "time", freq="1h", how={"x": "sum"}, delay=spelling),
    ):
        assert (is_known_at(source, end - TICK), is_known_at(source, end)) == (False, True)

    row = Table(ONE_ROW, "time", freq="1h")
    join = joined(spelling, probes(end, end + TICK), row)
    assert only(join.predict())["r_x"].notna().tolist() == [True, False]
    join = joined("1000D", probes(end - TICK, end), row)
    delayed = only(join.simulate(delays={"right": spelling}))
    assert delayed["r_x"].notna().tolist() == [False, True]

    grid = Frequency.parse("1ms").instant_grid("UTC")
    first, stop = (grid.first_from(moment.value) for moment in (START, end))
    bars = Span(first - 10, stop + 10)
    assert cut_folds(TrainTest(10, gap=spelling), grid, bars)[0].train.stop == first
    assert cut_folds(TrainTest(spelling), grid, Span(bars.start, stop))[0].test.start == first

    bins = Frequency.parse(spelling).bin_grid("UTC")
    edges = bins.index(Span(bins.first_from(START.value), bins.first_from(START.value) + 2))
    assert edges[1] == edges[0] + meaning
    tiles = time_tiles({"": Span(grid.first_from(edges[0].value), 2**42)}, {"": grid}, spelling)
    assert grid.label(next(tiles)[""].stop) == edges[1].value

    if meaning.kwds.keys() & {"months", "years"}:
        with pytest.raises(DataFlowError, match="embargo is .* months differ. Write days"):
            chain(row).simulate(embargo=spelling)
    else:
        assert chain(row).simulate(embargo=spelling).known_at["data"].tolist() == [end]


PLACES = {
    "delay": lambda value: Table(ONE_ROW, "time", freq="1h", delay=value),
    "Synthetic's delay": lambda value: Synthetic("2024", "2025", delay=value),
    "delays": lambda value: chain(series([1.0])).simulate(delays={"data": value}),
    "embargo": lambda value: chain(series([1.0])).simulate(embargo=value),
    "tolerance": nodes.AsOfJoin,
    "freq": nodes.Resample,
    "Feed's freq": lambda value: Feed(value, "x"),
    "offset": lambda value: nodes.Resample("1h", offset=value),
    "tile": lambda value: chain(series([1.0])).predict(tile=value),
    "gap": lambda value: cut_folds(TrainTest(5, value), Feed("1h", "x")._open().grid, Span(0, 99)),
}


@pytest.mark.parametrize("place", PLACES)
def test_an_unclear_spelling_is_refused_everywhere(place):
    for spelling in UNCLEAR:
        with pytest.raises(DataFlowError, match=" is "):
            PLACES[place](spelling)


@pytest.mark.parametrize(
    ("spelling", "advice"),
    [(5, "'5s', '5h' or '5D'"), ("-1h", "negative"), ("2B", "Write days"), ("W-MON", "'1W'")],
)
def test_an_error_says_what_to_write(spelling, advice):
    with pytest.raises(DataFlowError, match=advice):
        duration_ns(spelling, "delay")


@pytest.mark.parametrize("zero", [0, "0", 0.0, "0s", "0D", "00:00:00", dt.timedelta(), td64(0)])
def test_zero_needs_no_unit(zero):
    assert duration_ns(zero, "delay") == 0


@pytest.mark.parametrize("stored", [False, True])
def test_monthly_figures_that_come_a_month_late_are_not_seen_before(stored, tmp_path):
    months = pd.DataFrame({"month": pd.date_range("2024-01", periods=3, freq="MS"), "x": [1, 2, 3]})
    months.to_parquet(tmp_path / "months.parquet")
    data = tmp_path / "months.parquet" if stored else months
    figures = Table(data, "month", freq="MS", delay="1MS", tz="Europe/Berlin")
    days = Table(series(np.zeros(150), freq="D", tz="Europe/Berlin"), freq="1D")
    dag = joined("1Y", days, figures)
    with pytest.raises(DataFlowError, match="a delay of months.*set the embargo"):
        dag.simulate()
    seen = only(dag.simulate(embargo=0))["r_x"].dropna().drop_duplicates()
    assert list(seen.index.strftime("%m-%d")) == ["03-01", "04-01", "05-01"]


@pytest.mark.parametrize(("day", "hours"), [("2024-03-31", 23), ("2024-10-27", 25)])
def test_a_day_is_the_calendars_along_a_grid_and_24_hours_as_a_wait(day, hours):
    hourly = series(np.zeros(48), day, tz="Europe/Berlin")
    row = Table(hourly[:1], freq="1h", delay="1D")
    assert only(joined("1D", Table(hourly, freq="1h"), row).predict())["r_x"].count() == hours + 1
    assert only(joined("24h", Table(hourly, freq="1h"), row).predict())["r_x"].count() == 25
    assert [is_known_at(row, hourly.index[at]) for at in (23, 24)] == [False, True]

    grid = Frequency.parse("1D").instant_grid("Europe/Berlin")
    middle = grid.first_from(hourly.index[0].value)
    folds = cut_folds(Rolling("7D", 1, gap="2D"), grid, Span(middle - 15, middle + 15))
    assert {(len(fold.train), fold.test.start - fold.train.stop) for fold in folds} == {(7, 2)}


def test_a_tolerance_of_a_month_is_the_same_in_any_tile_and_in_a_stream():
    hours = series(np.arange(400.0), "2024-01-25", "6h")
    right = hours.iloc[[17, 22, 25, 150]]
    dag = joined("1 month", Table(hours, freq="6h"), Table(right, freq="6h"))
    whole = only(dag.predict())["r_x"]
    # January's last days all expire on 29 February, and none before an older one.
    expiries = pd.Series(hours.index + Offset(months=1), hours.index).cummax()
    expected = right.assign(expiry=expiries).reindex(hours.index, method="ffill")
    expected = expected["x"].where(hours.index <= expected["expiry"])
    np.testing.assert_array_equal(whole, expected)
    np.testing.assert_array_equal(only(dag.predict(tile=7))["r_x"], expected)
    stream = dag.stream(hours.index[135])
    streamed = [stream.step()["join"]["r_x"].item() for _ in range(20)]
    np.testing.assert_array_equal(streamed, expected[135:155])


def test_a_length_of_centuries_does_not_overflow():
    with pytest.raises(DataFlowError, match="over 100 years"):
        Table(ONE_ROW, "time", freq="1h", delay="100000D")
    result = joined("280Y", probes(START + TICK), Table(ONE_ROW, "time", freq="1D")).predict()
    assert (only(result)["r_x"].tolist(), result.notes) == ([1], [])
