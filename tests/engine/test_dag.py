import traceback

import numpy as np
import pandas as pd
import pytest

from dataflow_core import Dag, DataFlowError, node, nodes
from dataflow_core.examples.data import nycflights13_file
from dataflow_core.sources import Table
from tests.frames import assert_same_bits, chain, only, panel, series, through


@node(window=lambda lag: lag + 1)
def change(x, lag=24):
    return x - x.shift(lag)


@pytest.fixture
def weather():
    path = nycflights13_file("weather.csv")
    dag = Dag()
    dag.add("weather", Table(path, time="time_hour", entity="origin", fields=["temp"], freq="1h"))
    dag.add("change", change(lag=24), "weather")
    dag.add("smooth", nodes.RollingMean(window=6), "change")
    return dag


def test_the_front_door_on_real_weather(weather):
    table = pd.read_csv(nycflights13_file("weather.csv"), parse_dates=["time_hour"])
    wide = table.pivot(index="time_hour", columns="origin", values="temp").asfreq("1h")
    whole = weather.predict()["smooth"]
    assert weather.context_window == 30
    np.testing.assert_allclose(whole["temp"], wide.diff(24).rolling(6).mean(), atol=1e-9)
    for tile in ("7D", 500):
        part = weather.predict("2013-03-01", "2013-06-01", tile=tile)["smooth"]
        assert_same_bits(part, whole["2013-03-01":"2013-05-31"])
    then = weather.predict(as_of="2013-02-01 10:30", outputs=["change"])
    assert list(then) == ["change"]
    assert then["change"].index[-1] == pd.Timestamp("2013-02-01 10:00Z")


def test_a_mean_of_a_mean_has_window_five():
    dag = chain(series([1.0, 2, 3, 4, 5]), nodes.RollingMean(3), nodes.RollingMean(3))
    assert dag.context_window == 5
    assert only(dag.predict("2024-01-01 04:00"))["x"].tolist() == [3.0]


def test_a_node_gets_exactly_its_warm_up():
    lengths = []

    @node(window=4)
    def spy(x):
        lengths.append(len(x))
        return x

    chain(panel(), spy(), nodes.Lag(2)).predict("2024-01-03", "2024-01-03 10:00")
    assert lengths == [10 + 2 + 3]


def test_a_node_cannot_change_its_input():
    @node
    def vandal(x):
        x.iloc[:] = 0
        return x

    data = panel()
    dag = chain(data, vandal())
    result = dag.predict(outputs=["data", "n0"])
    assert_same_bits(result["data"], panel())
    assert_same_bits(data, panel())


def test_a_failure_names_node_and_tile_and_keeps_the_traceback():
    @node
    def broken(x):
        return 1 / 0 if x.index[0].day == 2 else x

    with pytest.raises(DataFlowError, match="'n0' failed on the bars 2024-01-02 00:00") as raised:
        chain(panel(), broken()).predict(tile="1D")
    assert traceback.extract_tb(raised.value.__cause__.__traceback__)[-1].name == "broken"


@pytest.mark.parametrize(
    ("id", "added", "inputs", "message"),
    [
        ("data", nodes.Log(), ["data"], "already has a node 'data'"),
        ("log", nodes.Log(), ["dta"], "Did you mean 'data'"),
        ("log", nodes.Log(), ["log"], "cannot have a cycle"),
        ("log", nodes.Log(), [], "given 0 inputs"),
        ("log", nodes.Log, ["data"], r"Call it: Log\("),
        ("both", nodes.Join(), ["data", "fast"], "different grids"),
    ],
)
def test_a_bad_graph_is_refused_as_it_is_built(id, added, inputs, message):
    dag = chain(panel())
    dag.add("fast", Table(panel(freq="5min"), freq="5min"))
    with pytest.raises(DataFlowError, match=message):
        dag.add(id, added, *inputs)


@pytest.mark.parametrize("interval", [("1970-01-01", None), (None, "2224-01-01")])
def test_a_slip_in_a_runs_year_is_refused(interval):
    with pytest.raises(DataFlowError, match="of 1s bars.*Check start and end"):
        chain(series([1.0, 2], freq="1s"), freq="1s").predict(*interval)


def test_named_inputs_and_outputs():
    @node(outputs=["spread", "mid"])
    def quote(bid, ask):
        return {"spread": ask - bid, "mid": (ask + bid) / 2}

    dag = Dag()
    dag.add("b", Table(series([1.0, 2]), freq="1h"))
    dag.add("a", Table(series([2.0, 6]), freq="1h"))
    dag.add("quote", quote(), ask="a", bid="b")
    dag.add("wider", nodes.Diff(), "quote.spread")
    result = dag.predict()
    assert result["quote.mid"]["x"].tolist() == [1.5, 4]
    assert result["wider"]["x"].iloc[-1] == 3


def test_types_do_not_depend_on_gaps_or_tiles():
    data = series([1, 2, 3, 4]).assign(up=[True, False, True, True], word=list("abcd"))
    dag = chain(data.drop(data.index[2]), nodes.Lag(1))
    whole = only(dag.predict())
    assert list(map(str, whole.dtypes)) == ["Int64", "boolean", "str"]
    assert whole["x"].tolist() == [pd.NA, 1, 2, pd.NA]
    assert_same_bits(only(dag.predict(tile=1)), whole)


@pytest.mark.parametrize("form", ["entity", "long"])
def test_a_function_of_one_entity_or_of_a_long_frame(form):
    @node(form=form, window=2)
    def ratio(frame):
        earlier = (frame.groupby("entity") if form == "long" else frame)["y"].shift()
        return frame["x"] / earlier

    data = panel(fields=("x", "y"), gaps=0.1)
    np.testing.assert_array_equal(through(data, ratio())["n0"], data["x"] / data["y"].shift())
