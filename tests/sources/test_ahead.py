"""`ahead=` in batch runs, against a lookup of each cell in plain pandas."""

import itertools
import pickle
import sqlite3

import numpy as np
import pandas as pd
import pytest

from dataflow_core import Dag, DataFlowError, Node, StaticClock, Tile, nodes
from dataflow_core.graph.source import open_source
from dataflow_core.sources import Events, Sql, Table
from tests.site import command
from tests.vintages import cells_as_known, cells_of, vintages

AHEAD = 4
# The clocks go back in the night to 27 October.
HOURS = pd.date_range("2024-10-26 06:00", periods=50, freq="1h", tz="Europe/Berlin")
COLUMNS = {"time": "valid", "entity": "zone", "known_at": "issued"}
MINUTE = pd.Timedelta("1min")


def weather(data, **options):
    dag = Dag()
    dag.add("weather", Table(data, **{**COLUMNS, "freq": "1h", "ahead": AHEAD, **options}))
    return dag


def plan(values, **options):
    frame = pd.DataFrame({"promo": values}, HOURS[10 : 10 + len(values)])
    return Table(frame, freq="1h", **options)


def assert_as_known(frame, table, labels=HOURS, zone=None, **options):
    assert cells_of(frame, zone) == cells_as_known(table, labels, frame.index, AHEAD, **options)


@pytest.mark.parametrize("seed", range(3))
def test_each_step_is_the_latest_issue_by_the_decision(seed):
    table = vintages(HOURS[6:-6], seed, late=True)
    dag = weather(table)
    batch = dag.predict()["weather"]
    assert batch.index[0] == table["valid"].min() - pd.Timedelta(hours=AHEAD)
    assert batch.index[-1] == table["valid"].max()
    assert list(batch.columns.unique(0))[:7] == [
        *("temp", "temp+1", "temp+2", "temp+3", "temp+4", "sky", "sky+1")
    ]
    assert_as_known(batch, table)
    as_of = HOURS[20] + 15 * MINUTE
    assert_as_known(dag.predict(as_of=as_of)["weather"], table, as_of=as_of)
    assert_as_known(dag.simulate()["weather"], table, simulated=True)
    for embargo in 20 * MINUTE, 130 * MINUTE:
        simulated = dag.simulate(embargo=embargo, tile=7)["weather"]
        assert_as_known(simulated, table, embargo=embargo, simulated=True)
    delayed = dag.simulate(embargo="20min", delays={"weather": "70min"})["weather"]
    later = table.assign(issued=table["issued"] + 70 * MINUTE)
    assert_as_known(delayed, later, embargo=20 * MINUTE, simulated=True)


@pytest.mark.parametrize(
    "options",
    [
        {"tile": 1},
        {"tile": Tile(9, entities=1, fields=3)},
        {"tile": Tile(11, entities=1), "executor": "threads", "workers": 2},
    ],
)
def test_tiles_and_executors_give_the_same(options):
    table = vintages(HOURS[6:-6], late=True)
    assert_as_known(weather(table).predict(**options)["weather"], table)


@pytest.mark.parametrize("form", ["csv", "parquet", "sql", "pickle"])
def test_every_form_of_table(form, tmp_path):
    table = vintages(HOURS[6:-6], 1).drop(columns="frost")
    path = tmp_path / f"weather.{form}"
    if form == "sql":
        with sqlite3.connect(path) as connection:
            table.astype({"valid": str, "issued": str}).to_sql("w", connection, index=False)
        connection.close()
        dag = Dag()
        source = Sql(f"sqlite:///{path}", "w", **COLUMNS, freq="1h", tz=HOURS.tz.key, ahead=AHEAD)
        dag.add("weather", source)
    elif form == "pickle":
        dag = pickle.loads(pickle.dumps(weather(table)))
    else:
        getattr(table, f"to_{form}")(path, index=False)
        dag = weather(path, tz=HOURS.tz.key)
    assert_as_known(dag.predict(tile=13)["weather"], table)
    # No bar with a row is complete yet, but the first issue is known.
    as_of = table["issued"].min()
    first = dag.predict(as_of=as_of)["weather"]
    assert len(first) > 1
    assert_as_known(first, table, as_of=as_of)


@pytest.mark.parametrize(
    ("freq", "length"),
    [("1D", {"days": 1}), ("B", {"days": 1}), ("W-MON", {"days": 7}), ("MS", {"months": 1})],
)
def test_calendar_bars_without_entities(freq, length):
    labels = pd.date_range("2024-03-01", periods=40, freq=freq, tz="Europe/Berlin")
    completions = labels + pd.DateOffset(**length)
    table = vintages(labels[6:-6], zones="a", completions=completions[6:-6])
    dates = table.drop(columns="zone").assign(valid=table["valid"].dt.date)
    dag = weather(dates, entity=None, freq=freq, tz="Europe/Berlin")
    frame = dag.simulate(embargo="15min")["weather"]
    assert_as_known(frame, table, labels, "a", embargo=15 * MINUTE, completions=completions)


def test_a_batch_and_a_fit_take_the_largest_delay_of_the_graph():
    table = vintages(HOURS[6:-6])[["valid", "zone", "issued", "temp"]]
    dag = weather(table)
    dag.add("load", plan([1.0] * 20, delay="20min"))
    assert_as_known(dag.predict(outputs="weather")["weather"], table, embargo=20 * MINUTE)
    assert_as_known(dag.simulate(outputs="weather")["weather"], table, embargo=20 * MINUTE)

    class Keep(Node):
        def fit(self, x):
            self.seen_ = x

        def predict(self, x):
            return x

    dag.add("keep", Keep(), "weather")
    assert_as_known(dag.fit()["keep"].seen_, table, embargo=20 * MINUTE)
    assert_as_known(dag.fit(embargo="45min")["keep"].seen_, table, embargo=45 * MINUTE)


def test_a_plan_is_known_as_early_as_stated():
    dag = Dag()
    dag.add("plan", plan([1, 2, 3, 4], ahead=2, delay="10min"))

    def rows(result):
        return result["plan"].astype(float).fillna(0).to_numpy().tolist()

    whole = [[0, 0, 1], [0, 1, 2], [1, 2, 3], [2, 3, 4], [3, 4, 0], [4, 0, 0]]
    assert dag.predict()["plan"].index[0] == HOURS[8]
    assert rows(dag.predict()) == rows(dag.simulate()) == whole
    assert rows(dag.predict(as_of=HOURS[10] + 10 * MINUTE)) == whole[:3]
    assert rows(dag.predict(as_of=HOURS[10])) == [*whole[:2], [1, 2, 0]]
    too_early = [[*row[:2], 0] for row in whole]
    assert rows(dag.simulate(embargo="5min")) == too_early
    assert rows(dag.simulate(delays={"plan": "1min"})) == too_early
    assert not dag.simulate(embargo="5min").notes


def test_the_steps_of_a_plan_share_one_array():
    reader = open_source(plan(np.arange(30.0), ahead=9))
    fields = reader.read_all(reader.extent(None), None).fields
    assert all(np.shares_memory(fields["promo"], array) for array in fields.values())


def test_a_plan_does_not_lengthen_what_reads_it_beside_other_data():
    dag = Dag()
    dag.add("sales", Table(pd.DataFrame({"sold": 1.0}, HOURS[10:20]), freq="1h"))
    dag.add("plan", plan([1.0] * 30, ahead=3))
    dag.add("next", nodes.Select("promo+3"), "plan")
    dag.add("both", nodes.Join(), "next", "sales")
    for result in dag.predict(), dag.simulate():
        assert result["both"].index.equals(HOURS[10:20])
        assert not result.notes
    dag.add("sum", nodes.Resample("2h", "sum"), "both")
    for result in dag.predict(), dag.predict(as_of=HOURS[19]):
        assert sorted(result.notes) == [
            f"'sum' leaves out 1 row of {source!r}: the last bar is not yet complete."
            for source in ("plan", "sales")
        ]


@pytest.mark.parametrize("ahead", [0, -1, 1.5, "48h", True, 10**9])
def test_ahead_must_be_a_number_of_bars(ahead):
    with pytest.raises(DataFlowError, match=r"ahead.* bars"):
        plan([1.0], ahead=ahead)


def test_what_ahead_cannot_mean_is_refused():
    frame = pd.DataFrame({"x": 1.0, "x+2": 2.0}, HOURS)
    with pytest.raises(DataFlowError, match="needs freq="):
        Table(frame, ahead=1)
    with pytest.raises(DataFlowError, match="no delay= of months"):
        Table(frame, freq="1h", ahead=1, delay="1 month")
    with pytest.raises(DataFlowError, match=r"adds the field 'x\+2', which the data has"):
        open_source(Table(frame, freq="1h", ahead=2))


@pytest.mark.parametrize("form", ["frame", "parquet"])
def test_known_rows_of_later_bars_are_noted_without_ahead(form, tmp_path):
    data = pd.DataFrame({"valid": HOURS[1:7], "issued": HOURS[0], "temp": 1.0})
    if form == "parquet":
        data.to_parquet(data := tmp_path / "weather.parquet")
    dag = weather(data, entity=None, ahead=None)
    result = dag.predict(as_of=HOURS[2])
    assert result["weather"].index.equals(HOURS[1:3])
    assert result.notes == [
        "'weather' leaves out 4 rows: already known, but for bars that are not yet complete. To "
        "read such rows from the bars before them, give the source ahead=4."
    ]
    stream = dag.stream(embargo=0, clock=StaticClock(HOURS[2]))
    assert (len(list(stream)), stream.notes) == (2, result.notes)
    assert not dag.predict(end=HOURS[3], as_of=HOURS[2]).notes
    assert not dag.predict(as_of=HOURS[0] - MINUTE).notes
    assert not dag.predict().notes
    assert not weather(data, entity=None).predict(as_of=HOURS[2]).notes


def test_inspect_proposes_ahead_for_rows_known_before_their_times(tmp_path):
    issues = [(HOURS[i + step], HOURS[i], 1.0) for i in range(0, 30, 6) for step in range(1, 13)]
    table = pd.DataFrame(issues, columns=["valid", "issued", "temp"])
    table.to_csv(path := tmp_path / "weather.csv", index=False)
    assert "known_at='issued', freq='1h', ahead=12)" in command("inspect", path).out
    assert "ahead=3)" in command("inspect", path, "--set", "ahead=3").out
    table.assign(issued=table["valid"] + MINUTE).to_csv(path, index=False)
    assert "ahead" not in command("inspect", path).out.replace(str(path), "").splitlines()[-1]


def test_the_cache_sees_the_embargo_and_only_the_rows_that_matter(tmp_path):
    table = vintages(HOURS[6:-6])[["valid", "zone", "issued", "temp"]]

    def run(rows, delay):
        dag = weather(rows)
        dag.add("same", nodes.Select("temp+2"), "weather")
        dag.add("load", plan([1.0], delay=delay))
        result = dag.predict(HOURS[8], HOURS[30], outputs="same", cache=tmp_path)
        expected = cells_as_known(rows, HOURS, HOURS[8:30], AHEAD, pd.Timedelta(delay))
        assert cells_of(result["same"]).items() <= expected.items()
        return result.cache.loc["same", "hits"]

    later = table[table["issued"] > HOURS[32]].assign(issued=HOURS[33] + MINUTE, temp=9.0)
    assert run(table, "0min") == 0
    assert run(pd.concat([table, later.drop_duplicates()]), "0min") == 1
    assert run(table, "50min") == 0


@pytest.mark.parametrize(("seed", "form"), [(0, "frame"), (1, "parquet")])
def test_events_are_aggregated_as_they_were_on_the_books(seed, form, tmp_path):
    random = np.random.default_rng(seed)
    at = HOURS[8] + pd.to_timedelta(random.integers(0, 1200, 80), "min")
    booked = at - pd.to_timedelta(random.integers(-30, 400, 80), "min")
    data = events = pd.DataFrame({"at": at, "booked": booked, "seats": random.integers(1, 9, 80)})
    if form == "parquet":
        events.to_parquet(data := tmp_path / "events.parquet")
    dag, how = Dag(), {"seats": "sum", "parties": ("seats", "count")}
    dag.add("books", Events(data, "at", freq="1h", how=how, known_at="booked", ahead=AHEAD))
    dag.add("stated", Events(data, "at", freq="1h", how=how, ahead=AHEAD))
    for result in dag.predict(tile=7), dag.simulate():
        for name, frame in result.items():
            for bar, step in itertools.product(frame.index, range(1, AHEAD + 1)):
                end = bar + pd.Timedelta(hours=step)
                is_counted = (at > end - 60 * MINUTE) & (at <= end)
                seats = events["seats"][is_counted & ((booked <= bar) | (name == "stated"))]
                found = frame.loc[bar, [f"seats+{step}", f"parties+{step}"]].fillna(0)
                assert found.tolist() == [seats.sum(), len(seats)]
