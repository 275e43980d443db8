"""`simulate` and a stream against a brute-force run as of each bar's decision time."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression

from dataflow_core import Dag, DataFlowError, ReplayClock, Tile, node, nodes
from dataflow_core.sources import Table
from tests.frames import assert_same_bits, chain, long, only, panel, public_data
from tests.random_graphs import GRIDS, grow, random_frame


def joined(decisions):
    decisions = list(decisions)
    names = dict.fromkeys(name for decision in decisions for name in decision)
    return {name: pd.concat([d[name] for d in decisions if name in d]) for name in names}


def brute_force(dag, simulated):
    return {
        name: pd.concat(
            dag.predict(time, time + pd.Timedelta("1us"), as_of=moment, outputs=name)[name]
            for time, moment in known_at.items()
        )
        for name, known_at in simulated.known_at.items()
        if len(known_at)
    }


def arrivals(random, times, options, entities, step, on_time):
    """Rows that are late, revised, withdrawn, doubled and absent."""
    table = long(random_frame(random, times, entities))
    table = table[random.random(len(table)) > 0.05]
    stamps = table["time"]
    if stamps.dt.tz is None:
        stamps = stamps.dt.tz_localize(
            options.get("tz", "America/New_York" if "calendar" in options else "UTC")
        )
    complete = stamps + pd.Timedelta("1D" if options["freq"] in ("1D", "B") else 0)
    late = random.choice([0, 0, 0, 0, 0, 0, 0, 0, 0, 2, 3, 9, 30], len(table)) * (not on_time)
    table = table.assign(known_at=complete + step * (late + random.random(len(table)) / 2))
    revised = table.sample(frac=0.08, random_state=random.integers(99))
    later = random.random(len(revised)) / 4 if on_time else random.exponential(6, len(revised))
    revised = revised.assign(
        x=revised["x"] + 1, known_at=revised["known_at"] + step * (later + 0.01)
    )
    revised.loc[revised.index[::3], "y"] = np.nan
    table = pd.concat([table, revised, table.iloc[::11]])
    return table.sample(frac=1, random_state=random.integers(99))


def late_graph(seed, on_time=False):
    random = np.random.default_rng(seed)
    times, options, longer, tolerance = GRIDS[seed % 5]
    step = pd.Timedelta(options["freq"].replace("B", "1D"))
    times, dag = times[:70], Dag()
    for id, entities in (("one", list("dbca")), ("two", list("abe"))):
        table = arrivals(random, times, options, entities, step, on_time)
        dag.add(id, Table(table, "time", "entity", known_at="known_at", **options))
    return grow(dag, random, ["one", "two"], longer, tolerance).fit(), step, times[8], times[-2]


@pytest.mark.parametrize("seed", range(30))
def test_simulate_and_a_stream_give_the_bits_of_a_run_as_of_each_decision(seed):
    dag, embargo, start, end = late_graph(seed)
    simulated = dag.simulate(start, end, embargo=embargo)
    expected = brute_force(dag, simulated)
    assert_same_bits({name: simulated[name] for name in expected}, expected)
    assert_same_bits(dag.simulate(start, end, embargo=embargo, tile=Tile(13, 2)), simulated)
    streamed = joined(dag.stream(start, end, embargo=embargo, clock=ReplayClock()))
    assert streamed.keys() == expected.keys()
    assert_same_bits({name: streamed[name] for name in expected}, expected)


@pytest.mark.parametrize("seed", range(30, 45))
def test_they_equal_batch_when_every_row_is_in_time(seed):
    dag, embargo, start, end = late_graph(seed, on_time=True)
    batch = {name: frame for name, frame in dag.predict(start, end).items() if len(frame)}
    streamed = joined(dag.stream(start, end, embargo=embargo, clock=ReplayClock()))
    for result in (dag.simulate(start, end, embargo=embargo), streamed):
        assert_same_bits({name: result[name] for name in batch}, batch)


def test_the_random_arrivals_do_make_a_difference():
    dag, embargo, start, end = late_graph(1)
    honest, naive = dag.simulate(start, end, embargo=embargo), dag.predict(start, end)
    assert any(not honest[name].equals(naive[name]) for name in naive)


def test_covid_vintages():
    path = public_data("covid_vintages.csv.gz")
    source = Table(path, "time_value", "geo_value", known_at="version", freq="1D")
    dag = chain(source, nodes.ForwardFill(5), nodes.RollingMean(7, 1), nodes.Demean())
    seen = [
        dag.predict("2020-06-01", "2020-06-02", as_of=day, outputs="data")["data"]
        for day in ("2020-06-06", "2020-06-07", "2020-06-10", None)
    ]
    values = [frame["percent_cli", "ca"].item() for frame in seen]
    np.testing.assert_allclose(values, [np.nan, 2.140116, 2.114430, 2.75315], rtol=1e-7)
    interval = "2020-06-01", "2021-01-01"
    simulated = dag.simulate(*interval, embargo="2D")
    assert only(simulated)["percent_cli"].notna().mean().min() > 0.9
    assert_same_bits(simulated, brute_force(dag, simulated))
    assert_same_bits(joined(dag.stream(*interval, embargo="2D", clock=ReplayClock())), simulated)


def test_a_value_as_of_a_moment_is_the_same_before_and_after_its_revision_is_stored(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("time,x,known\n2024-01-01 10:00,1,2024-01-01 10:01\n")
    dag = chain(path, time="time", known_at="known")

    def value(as_of):
        return only(dag.predict(as_of=f"2024-01-01 {as_of}"))["x"].item()

    assert value("11:00") == 1
    path.write_text(path.read_text() + "2024-01-01 10:00,2,2024-01-01 12:00\n")
    assert (value("11:00"), value("12:30")) == (1, 2)


def test_what_if_a_source_were_later():
    frame = panel(20, freq="5min")
    dag = chain(frame, nodes.ForwardFill(3), freq="5min", delay="1min")
    assert_same_bits(dag.simulate(), dag.predict())
    later = dag.simulate(delays={"data": "5min"})
    np.testing.assert_array_equal(only(later), frame.shift())
    assert (later.known_at["n0"] - frame.index == pd.Timedelta("1min")).all()
    with pytest.raises(DataFlowError, match="no source.*Did you mean 'data'"):
        dag.simulate(delays={"dta": "5min"})


def test_a_known_at_column_needs_an_embargo():
    table = long(panel(5)).assign(known=lambda t: t["time"])
    with pytest.raises(DataFlowError, match="set the embargo"):
        chain(table, time="time", entity="entity", known_at="known").simulate()


def test_only_a_late_row_inside_a_window_splits_the_batch():
    calls = []

    @node(window=3)
    def spy(x):
        calls.append(len(x))
        return x

    table = long(panel(500)).assign(known=lambda t: t["time"])
    table.loc[300, "known"] += pd.Timedelta("2h")
    chain(table, spy(), time="time", entity="entity", known_at="known").simulate(embargo="0s")
    assert calls == [104, 400]


def test_a_fit_can_take_features_as_they_were_known_and_targets_as_they_are():
    """The first reading of each value is half of it, and the series doubles each bar."""
    times = pd.date_range("2024-01-01", periods=12, freq="1h", tz="UTC")
    final = pd.DataFrame(
        {"time": times, "x": 2.0 ** np.arange(12), "known": times + pd.Timedelta("30min")}
    )
    table = pd.concat([final.assign(x=final["x"] / 2, known=times), final])
    dag = chain(table, nodes.Model(LinearRegression(), 1), time="time", known_at="known")
    slopes = [dag.fit(embargo=e)["n0"].estimators_[1, None].coef_.item() for e in (None, "0s")]
    assert slopes == pytest.approx([2, 4])
