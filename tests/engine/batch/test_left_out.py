"""Each row that is binned or joined is in a bar, or counted in a note."""

import re

import numpy as np
import pandas as pd
import pytest

from dataflow_core import Dag, nodes
from dataflow_core.errors import DataFlowWarning
from dataflow_core.sources import Events, Feed, Sql, Table
from tests.frames import chain, only, panel, series, through

GRIDS = {
    "fixed": {"freq": "7h"},
    "local": {"freq": "6h", "tz": "Europe/Berlin"},
    "half an hour's change": {"freq": "8h", "tz": "Australia/Lord_Howe", "offset": "2h"},
    "daily": {"freq": "1D", "tz": "America/Santiago"},
    "gas days": {"freq": "1D", "tz": "Europe/Berlin", "offset": "6h"},
    "business": {"freq": "B", "tz": "America/New_York"},
    "every other business day": {"freq": "2B"},
    "weekly": {"freq": "W-FRI", "tz": "Asia/Kolkata"},
    "fortnightly": {"freq": "2W", "offset": "1W"},
    "monthly": {"freq": "ME"},
    "business monthly": {"freq": "BME", "tz": "Europe/London"},
    "fiscal": {"freq": "QS-JAN", "tz": "Asia/Tokyo"},
    "exchange": {"freq": "4h", "calendar": "XNYS"},
    "sessions": {"freq": "1D", "calendar": "XNYS"},
}
END = "2024-07-02"


def noted(notes):
    return sum(int(re.search(r"leaves out ([\d,]+) row", n)[1].replace(",", "")) for n in notes)


def random_rows(seed):
    """Rows around Easter 2024, some late. Each value is a bit of its own, so a sum names them."""
    random = np.random.default_rng(seed)
    halves = np.sort(random.choice(11 * 48, 50, replace=False))
    times = pd.Timestamp("2024-03-27", tz="UTC") + pd.to_timedelta(30 * halves, "min")
    late = pd.to_timedelta(random.choice([0, 0, 0, 5, 30], 50), "h")
    return pd.DataFrame({"time": times, "known": times + late, "x": 2.0 ** np.arange(50)})


def assert_conserved(rows, sums, notes, as_known):
    members = {
        label: rows[(int(total) >> np.arange(len(rows))) % 2 == 1]
        for label, total in sums.dropna().items()
    }
    used = pd.concat([rows[:0], *members.values()])
    assert used.index.is_unique
    assert len(used) + noted(notes) == len(rows)
    for label, inside in members.items():
        assert (inside["known" if as_known else "time"] <= label).all()
    return used


@pytest.mark.filterwarnings("ignore::dataflow_core.errors.DataFlowWarning")
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", ["Events", "Resample"])
@pytest.mark.parametrize("name", GRIDS)
def test_every_row_is_in_one_bar_or_in_a_note(name, kind, seed):
    rows, grid = random_rows(seed), GRIDS[name]
    if kind == "Events":
        dag = chain(Events(rows, "time", known_at="known", how={"x": "sum"}, **grid))
    else:
        source = Table(rows, "time", known_at="known", freq="30min")
        dag = chain(source, nodes.Resample(how="sum", **grid))

    batch = dag.predict(tile=15)
    used = assert_conserved(rows, only(batch)["x"], batch.notes, as_known=False)
    if "calendar" not in grid:
        assert list(used.index) == list(range(len(rows) if kind == "Events" else len(used)))
    simulated = dag.simulate(embargo=0)
    assert_conserved(rows, only(simulated)["x"], simulated.notes, as_known=True)

    stream, sums = dag.stream("2024-03-26", embargo=0), {}
    while not sums or max(sums) < rows["time"].max():
        decision = stream.step()
        sums[decision.time] = decision.array(next(iter(batch))).item()
    assert_conserved(rows, pd.Series(sums), stream.notes, as_known=True)


def test_the_weekend_goes_to_mondays_bar(tmp_path):
    noons = series([1.0, 2, 4, 8, 16], "2024-05-03 12:00", "D").rename_axis("time")
    noons.to_parquet(tmp_path / "noons.parquet")
    for dag in (
        chain(Events(noons, freq="B", how={"x": "sum"})),
        chain(Events(tmp_path / "noons.parquet", "time", freq="B", how={"x": "sum"})),
        chain(noons, nodes.Resample("B", "sum"), freq="24h", offset="12h"),
    ):
        result = dag.predict(tile=1)
        assert (only(result)["x"].tolist(), result.notes) == ([1, 14, 16], [])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"tile": 1}, {"executor": "threads", "tile": 2}])
@pytest.mark.parametrize("kind", ["frame", "parquet", "resampled", "sql"])
def test_rows_outside_the_sessions_are_counted_in_a_warning(kind, options, tmp_path):
    # From Friday to Monday night. Twelve hours end inside a session.
    hours = series(np.ones(96), "2024-05-03", tz="America/New_York").rename_axis("time")
    sessions = {"freq": "1D", "calendar": "XNYS"}
    if kind == "sql":
        url = f"sqlite:///{tmp_path}/rows.db"
        hours.reset_index().astype({"time": str}).to_sql("rows", url, index=False)
        dag = chain(Sql(url, "rows", "time", freq="1h"), nodes.Resample(how="sum", **sessions))
    elif kind == "resampled":
        dag = chain(hours, nodes.Lag(0), nodes.Resample(how="sum", **sessions))
    else:
        hours.to_parquet(tmp_path / "rows.parquet")
        data = hours if kind == "frame" else tmp_path / "rows.parquet"
        dag = chain(Events(data, "time", how={"x": "sum"}, **sessions))
    with pytest.warns(DataFlowWarning, match="out 82 rows.*: outside the sessions of XNYS") as seen:
        result = dag.predict(**options)
    assert (only(result)["x"].tolist(), result.notes) == ([7, 7], [str(seen[0].message)])
    with pytest.warns(DataFlowWarning, match="out 65 rows"):
        dag.predict("2024-05-04", "2024-05-07", **options)


def test_events_after_a_calendar_has_run_out_are_counted():
    rows = series([1.0, 2], "2049-12-30 18:00", "5D")
    with pytest.warns(DataFlowWarning, match="leaves out 1 row"):
        assert through(Events(rows, freq="1D", calendar="XNYS", how={"x": "sum"}))["x"].sum() == 1


def test_pushed_rows_that_are_late_or_outside_the_sessions_are_counted():
    feed = Feed("1h", "x", ["a", "b"], tz="America/New_York")
    stream = chain(feed, nodes.Resample("1D", "sum", calendar="XNYS")).stream("2024-05-03")
    with pytest.warns(DataFlowWarning, match="leaves out 2 rows of 'data': outside"):
        stream.push("data", "2024-05-03 08:00", [1.0, 1.0])
    stream.push("data", "2024-05-03 09:00", {"a": 2.0})
    stream.push("data", "2024-05-03 12:00", [4.0, 4.0])
    assert stream.step().array("n0").tolist() == [4, 4]
    stream.push("data", "2024-05-03 13:00", {"b": 8.0})
    outside, late = stream.notes
    assert (noted([outside]), noted([late]), "known only after" in late) == (3, 1, True)


def test_a_fit_warns_of_rows_outside_the_sessions():
    from sklearn.linear_model import Ridge

    days = nodes.Resample("1D", "sum", calendar="XNYS")
    with pytest.warns(DataFlowWarning, match="outside the sessions"):
        chain(panel(300), days, nodes.Model(Ridge(), 1)).fit()


def join(left, right, tolerance):
    dag = Dag()
    dag.add("left", left)
    dag.add("right", right)
    dag.add("join", nodes.AsOfJoin(tolerance, "r_"), "left", "right")
    return dag


@pytest.mark.parametrize("tile", [None, 1, 3])
@pytest.mark.parametrize("tolerance", ["0s", "2h", "1D"])
def test_a_join_counts_the_rows_that_it_never_takes(tolerance, tile):
    right = panel(78, "abc", gaps=0.6)
    left = Table(panel(12, "ab", freq="7h"), freq="7h", offset="5h")
    result = join(left, Table(right, freq="1h"), tolerance).predict(tile=tile)
    taken = only(result)["r_x"].stack().nunique()
    assert taken + noted(result.notes) == right.count().sum()
    assert (
        f"{right['x', 'c'].count()} rows of 'right': its left input lacks the entities c."
        in str(result.notes)
    )


def test_a_join_of_slow_rows_onto_fast_bars_has_no_note():
    slow = Table(series([1.0, 2], freq="D"), freq="1D")
    assert join(Table(series(np.ones(48)), freq="1h"), slow, "1D").predict().notes == []


@pytest.mark.parametrize(("values", "keep"), [([1.0, 1.0], None), ([1.0, 2.0], "last")])
def test_duplicates_are_counted(values, keep):
    rows = pd.DataFrame({"time": ["2024-01-01 10:00"] * 2, "x": values})
    (note,) = chain(Table(rows, "time", freq="1h", duplicates=keep)).predict().notes
    assert note == "'data' leaves out 1 row: another row has the same time and entity."


@pytest.mark.parametrize("freq", ["6h", "1D"])
@pytest.mark.parametrize("step", ["6h", "1D"])
def test_a_scan_of_naive_events_gives_the_bars_of_the_whole_table(step, freq, tmp_path):
    # The first and the last fall on midnight, which makes dates of them only if all the others do.
    rows = series(np.arange(9.0), freq=step, tz=None).rename_axis("time")
    rows.to_parquet(tmp_path / "rows.parquet")
    whole, scanned = (
        only(chain(Events(data, "time", freq=freq, how={"x": "sum"})).predict(tile=1))
        for data in (rows, tmp_path / "rows.parquet")
    )
    assert scanned["x"].sum() == 36
    pd.testing.assert_frame_equal(scanned, whole)


def test_predict_and_the_report_count_rows_outside_the_sessions(site):
    site.write_code(rest='dag.add("days", nodes.Resample("1D", calendar="XNYS"), "own")')
    site.fit()
    # From Friday's close to Monday's, 7 of 72 hours end inside the session.
    note = f"'days' leaves out {65 * 3} rows of 'data': outside the sessions of XNYS."
    assert site.predict().notes == site.reconcile().content["notes"] == [note]
