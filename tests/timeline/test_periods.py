"""Fiscal periods, business months, fortnights and gas days are the ones that pandas has."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from dataflow_core import DataFlowError, Recording, nodes, production
from dataflow_core.sources import Events, Feed, Table
from dataflow_core.sources.inspection import inspect_file
from tests.frames import chain, only, series, through
from tests.site import command

assert_same = partial(pd.testing.assert_frame_equal, check_names=False, check_freq=False)
BERLIN = "Europe/Berlin"
STARTS = ["QS-DEC", "QS-NOV", "YS-JUL", "BMS", "BQS", "BQS-DEC", "BYS-APR", "SMS"]
ENDS = ["QE-NOV", "YE-JUN", "BME", "BQE", "BQE-NOV", "BYE-MAR", "SME"]
MULTIPLES = ["2W-MON", "2W-SUN", "2D", "10D", "2MS", "2ME", "2QS-DEC", "2YS"]


def dates(freq, periods=30, skip=0):
    """Dates of a frequency. `skip` moves a multiple into its next phase."""
    offset = pd.tseries.frequencies.to_offset(freq)
    first = offset.base.rollforward(pd.Timestamp("1990-01-01")) + skip * offset.base
    return pd.date_range(first, periods=periods, freq=offset, name="time")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("freq", "skip"),
    [
        *((freq, 0) for freq in STARTS + ENDS),
        *((freq, skip) for freq in MULTIPLES for skip in (0, 1)),
    ],
)
def test_dates_are_inferred_and_read_and_known_once_their_period_is_over(freq, skip, tmp_path):
    index = dates(freq, skip=skip)
    rows = pd.DataFrame({"x": np.arange(30.0)}, index).drop(index[5])
    rows.to_csv(tmp_path / "rows.csv")
    rows.to_parquet(tmp_path / "rows.parquet")
    inferred = inspect_file(str(tmp_path / "rows.csv"), {}).arguments["freq"]
    assert list(pd.date_range(index[0], periods=30, freq=inferred)) == list(index)

    expected = rows.reindex(index).tz_localize(BERLIN)
    is_end = freq.partition("-")[0].endswith("E")
    known_at = index + (pd.Timedelta("1D") if is_end else index.freq)
    for data, written in ((rows, index.freq), (tmp_path / "rows.parquet", freq)):
        result = chain(Table(data, "time", freq=written, tz=BERLIN)).simulate(tile=20)
        assert_same(only(result), expected)
        assert list(result.known_at["data"]) == list(known_at.tz_localize(BERLIN))


@pytest.mark.parametrize("freq", ["3MS", "6MS", "14D", "2W-MON", "2B"])
def test_a_bar_has_one_number_whichever_rows_are_loaded(freq):
    rows = pd.DataFrame({"x": 1.0}, dates(freq, skip=1))
    assert Table(rows, freq=freq)._open().grid == Table(rows[7:8], freq=freq)._open().grid
    stray = pd.DataFrame({"x": 1.0}, dates(freq, 1))
    with pytest.raises(DataFlowError, match=f"{stray.index[0]:%Y-%m-%d} .* is not on the grid"):
        Table(pd.concat([stray, rows]), freq=freq)


@pytest.mark.parametrize("freq", STARTS + ENDS)
def test_resample_and_events_sum_the_days_of_each_period(freq):
    days = series(np.arange(1203.0), "2019-01-01", "D", None)
    is_end = freq in ENDS
    marks = pd.date_range("2017", "2025", freq=freq) + pd.Timedelta(days=int(is_end))
    expected = days.groupby(marks[marks.searchsorted(days.index, "right")].rename("time")).sum()
    expected = expected.tz_localize(BERLIN)
    assert_same(through(Events(days, freq=freq, how={"x": "sum"}, tz=BERLIN)), expected)
    dag = chain(days, nodes.Resample(freq, "sum"), freq="1D", tz=BERLIN)
    assert_same(only(dag.predict(tile=freq)), expected[:-1])


@pytest.mark.parametrize(("freq", "offset", "days"), [("2W", "1W", 7), ("2MS", "1MS", 29)])
def test_an_offset_gives_bins_their_other_phase(freq, offset, days):
    rows = series(np.ones(200), freq="D")
    plain, shifted = (
        through(rows, nodes.Resample(freq, "sum", offset=by), freq="1D") for by in (None, offset)
    )
    both = plain.index.union(shifted.index)
    assert len(both) == len(plain) + len(shifted)
    assert np.diff(both).min() == pd.Timedelta(days=days)


@pytest.mark.parametrize(("start", "hours"), [("2024-03-29", 23), ("2024-10-25", 25)])
def test_a_gas_day_has_the_hours_from_six_to_six(start, hours):
    rows = series(np.ones(48 + hours), f"{start} 07:00", tz=BERLIN)
    for result in (
        through(rows, nodes.Resample("1D", "sum", offset="6h")),
        through(Events(rows, freq="1D", offset="6h", how={"x": "sum"})),
    ):
        assert (result["x"].tolist(), set(result.index.hour)) == ([24, hours, 24], {6})


@pytest.mark.parametrize(
    ("freq", "offset"),
    [("1D", "6h"), ("W-MON", "6h"), ("MS", "6h"), ("B", "16h"), ("6h", "30min"), ("1h", "30min")],
)
def test_times_at_one_local_hour_are_inferred_and_read(freq, offset, tmp_path):
    index = pd.date_range("2024-03-31 04:00" if freq == "1h" else "2024-03-25", None, 40, freq)
    index += pd.Timedelta(offset)
    rows = pd.DataFrame({"x": np.arange(40.0)}, index.rename("time"))
    rows.to_csv(path := tmp_path / "rows.csv")
    arguments = inspect_file(str(path), {"tz": BERLIN}).arguments
    assert (arguments["freq"], arguments["offset"]) == (freq, offset)
    assert_same(through(Table(path, **arguments)), rows.tz_localize(BERLIN))
    if freq != "1D":
        with pytest.raises(DataFlowError, match=f"offset='{offset}'"):
            Table(rows, freq=freq, tz=BERLIN)


def test_inspect_asks_for_the_zone_of_gas_days_that_are_written_with_offsets(tmp_path):
    rows = series(np.ones(8), "2024-03-27 06:00", "D", BERLIN).rename_axis("time")
    rows.to_csv(path := tmp_path / "rows.csv")
    assert "name their zone with --tz" in inspect_file(str(path), {}).doubts[0]


@pytest.mark.parametrize("label", [None, "start"])
def test_the_date_of_a_gas_day_is_known_at_six_the_next_morning(label):
    rows = series([1.0, 2], "2024-03-30", "D", None)
    result = chain(Table(rows, freq="1D", offset="6h", tz=BERLIN, label=label)).simulate()
    assert list(result.known_at["data"].dt.strftime("%d %H")) == ["31 06", "01 06"]


@pytest.mark.parametrize("freq", ["2W-MON", "BMS", "SMS"])
def test_dates_without_a_freq_are_not_known_before_their_period_is_over(freq):
    index = dates(freq)
    result = chain(Table(pd.DataFrame({"x": 1.0}, index))).simulate()
    assert list(result.known_at["data"]) == list((index + index.freq).tz_localize("UTC"))


@pytest.mark.parametrize("freq", ["QS-DEC", "BME", "2W-MON"])
def test_the_error_for_another_period_names_the_right_one(freq):
    with pytest.raises(DataFlowError, match=f"fit freq='{freq}'"):
        Table(pd.DataFrame({"x": 1.0}, dates(freq)), freq="QS")


@pytest.mark.parametrize(("freq", "offset"), [("BME", None), ("1D", "6h"), ("6h", None)])
def test_a_capture_and_a_checkpoint_keep_the_grid(freq, offset, tmp_path):
    def graph():
        return chain(Feed(freq, "x", tz=BERLIN, offset=offset), nodes.CumSum("2024-03-28"))

    times = only(graph().predict("2024-03-28", "2024-09-01")).index[:4]
    for part, options in ((times[:2], {"capture": tmp_path / "day"}), (times[2:], {})):
        with graph().stream(checkpoint=tmp_path / "saved", **options) as stream:
            for time in part:
                stream.push("data", time, 1.0)
                total = stream.step().array("n0")
    assert total.tolist() == [4]
    assert list(Recording(tmp_path / "day")["data"]["time"]) == list(times[:2])


def test_init_proposes_the_season_of_fiscal_quarters(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": np.arange(80.0)}, dates("BQE-NOV", 80)).to_csv("a.csv")
    assert command("init", "--data", "a.csv").code == 0
    config = (tmp_path / "a/system.yaml").read_text()
    assert "freq: BQE-NOV" in config
    assert "steps: 4\n" in config


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (dates("QS-DEC", 40), {"freq": "QS-DEC"}),
        (dates("2W-MON", 40, skip=1), {"freq": "2W-MON"}),
        (pd.date_range("2024-02-26 06:00", periods=40), {"freq": "1D", "offset": "6h"}),
        (pd.date_range("2024-03-22 18:00", periods=40, freq="6h"), {"freq": "6h"}),
    ],
    ids=["seasons", "fortnights", "gas days", "six hours"],
)
def test_such_bars_are_ingested_and_published_and_match(times, options, site):
    rows = pd.DataFrame({"time": times, "x": np.sin(np.arange(40))})
    rows["known_at"] = rows["time"]
    for batch in (rows[:5], rows[5:]):
        production.ingest("seen", Table(batch, "time", known_at="known_at", tz=BERLIN, **options))
    site.write_code(source='Observations("seen")')
    site.fit(end=times[30])
    assert site.predict(times[30], times[38]).bars == {"replay": 8}
    assert list(site.published()["time"]) == list(times[30:38].tz_localize(BERLIN))
    assert site.reconcile(times[30], times[38]).verdict == "match"
