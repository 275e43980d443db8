"""A stream gives a batch run's bits: on any clock, when pushed to, restarted or replayed."""

import asyncio
import threading
import time

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge, SGDRegressor

from dataflow_core import Dag, DataFlowError, Recording, ReplayClock, StaticClock, node, nodes
from dataflow_core.sources import Feed, ParquetSink, Table
from dataflow_core.testing import assert_replays
from tests.engine.batch.test_simulate import joined, late_graph
from tests.frames import assert_same_bits, chain, long, only, panel

FRAME = panel(60, gaps=0.05)
TIMES = FRAME.index


def smoothing():
    """Return nodes that need a window of bars and every entity."""
    return nodes.Diff(), nodes.RollingStd(5, 2), nodes.Demean()


def test_each_clock_and_asyncio_give_the_same_bits():
    dag = chain(FRAME, *smoothing())
    batch = dag.predict()

    async def gathered():
        return [decision async for decision in dag.stream(clock=ReplayClock())]

    assert_same_bits(joined(asyncio.run(gathered())), batch)
    assert_same_bits(joined(dag.stream(clock=ReplayClock(speed=1e7))), batch)
    assert_same_bits(joined(dag.stream(clock=StaticClock(TIMES[-1]))), batch)
    assert_same_bits(joined(dag.stream(TIMES[0], TIMES[-1] + pd.Timedelta("1h"))), batch)
    assert len(list(dag.stream(clock=StaticClock(TIMES[9])))) == 10
    assert next(iter(dag.stream(clock=ReplayClock(TIMES[9])))).time == TIMES[10]


def test_simulated_time_does_not_sleep(monkeypatch):
    monkeypatch.setattr(time, "sleep", None)
    monkeypatch.setattr(threading.Event, "wait", None)
    assert len(list(chain(FRAME).stream(clock=ReplayClock()))) == 60


def test_overrun_bars_are_caught_up_and_counted():
    stream = chain(FRAME).stream(TIMES[0], TIMES[8], clock=ReplayClock(TIMES[5]))
    assert [(d.time, d.overrun) for d in stream] == [(TIMES[bar], bar < 5) for bar in range(8)]
    assert stream.overruns == 5


@pytest.mark.parametrize(
    "form",
    [
        lambda row: row,
        lambda row: row["x"].to_dict(),
        lambda row: row.to_numpy(),
        lambda row: row.tolist(),
        lambda row: row.unstack(0).iloc[::-1],
        lambda row: row.to_frame().T,
    ],
)
def test_it_warms_up_from_history_and_goes_on_with_pushed_rows(form):
    stream, decisions = chain(FRAME[:30], *smoothing()).stream(), []
    for moment, row in FRAME[30:].iterrows():
        stream.push("data", moment, form(row))
        decisions.append(stream.step())
    assert_same_bits(joined(decisions), chain(FRAME, *smoothing()).predict(TIMES[30]))


def test_a_late_row_repairs_later_bars_and_rewrites_none():
    stream = chain(Feed("1h", "x"), nodes.RollingSum(3, 1)).stream()
    stream.push("data", TIMES[0], 1.0)
    decisions = [stream.step(), stream.step()]
    stream.push("data", TIMES[1], 10.0)
    stream.push("data", TIMES[2], 100.0)
    stream.push("data", TIMES[2], 200.0, known_at=TIMES[3])
    decisions += [stream.step(), stream.step()]
    assert [d.array("n0").item() for d in decisions] == [1, 1, 111, 210]
    assert [d.known_at for d in decisions] == list(TIMES[:4])


def test_pushed_fields_keep_their_types_and_an_entity_can_join():
    stream = chain(Feed("1h", {"n": "integer", "s": "text"}, ["a"]), nodes.Lag(1)).stream()
    stream.push("data", TIMES[0], pd.DataFrame({"n": [2**60 + 1, 2], "s": ["u", "v"]}, ["a", "b"]))
    stream.step()
    assert stream.step().table("n0").to_dict() == {
        "n": {"a": 2**60 + 1, "b": 2},
        "s": {"a": "u", "b": "v"},
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("dta", TIMES[0], [1, 2, 3]), "Did you mean 'data'"),
        (("data", "2024-01-01 00:30", [1, 2, 3]), "not on its grid"),
        (("data", TIMES[0], [1, 2]), r"shape \(3, 1\)"),
        (("data", TIMES[0], np.ones(2)), r"shape \(3, 1\)"),
        (("data", TIMES[0], ["a", "b", "c"]), "holds float values, and was given text"),
        (("data", TIMES[0], {"x": 1.0}), "Push a frame of entities by fields"),
        (("data", TIMES[0], pd.DataFrame({"y": [1.0]}, ["a"])), "no field 'y'"),
    ],
)
def test_a_bad_push_is_refused(arguments, message):
    with pytest.raises(DataFlowError, match=message):
        chain(Feed("1h", "x", list("abc"))).stream().push(*arguments)


def test_a_users_node_gets_just_its_own_window():
    window_lengths = []

    @node(window=3)
    def spy(x):
        window_lengths.append(len(x))
        return x

    list(chain(FRAME, spy(), nodes.RollingMean(10)).stream(TIMES[20], clock=ReplayClock()))
    assert window_lengths == [12] + [3] * 39


def test_a_polled_file_is_read_again_and_an_outage_loses_no_bar(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("time,x\n2024-01-01 00:00,1.0\n")
    stream = chain(path, nodes.RollingSum(2, 1), time="time").stream(TIMES[0])
    first = stream.step()
    path.unlink()
    with pytest.raises(DataFlowError, match="no file"):
        stream.step()
    path.write_text("time,x\n2024-01-01 00:00,5.0\n2024-01-01 01:00,2.0\n")
    assert [first.array("n0").item(), stream.step().array("n0").item()] == [1, 7]


def test_a_sink_gets_each_bar(tmp_path):
    list(chain(FRAME, ParquetSink(tmp_path / "out")).stream(end=TIMES[4], clock=ReplayClock()))
    stored = chain(tmp_path / "out", time="time", entity="entity").predict()
    assert_same_bits(stored, chain(FRAME[:4]).predict())


def remembering(source):
    """Return a graph with three carries, one of them on a slower grid."""
    dag = chain(source, nodes.Returns(), nodes.CumSum("2024-01-01 05:00"), nodes.Lags([0, 2]))
    learner = SGDRegressor(learning_rate="constant")
    dag.add("online", nodes.OnlineModel(learner, 2, "2024-01-01 09:00", target="x"), "n2", "n0")
    dag.add("slow", nodes.Resample("6h", "last"), "online")
    dag.add("ewma", nodes.ExactEwma(0.1, "2024-01-01"), "slow")
    dag.add("both", nodes.AsOfJoin("12h", "slow_"), "online", "ewma")
    return dag


def late_table():
    """Return `FRAME` as a source in which three rows become known three hours late."""
    table = long(FRAME).assign(known=lambda t: t["time"])
    table.loc[[40, 91, 130], "known"] += pd.Timedelta("3h")
    return Table(table, "time", "entity", known_at="known", freq="1h")


def test_carries_give_the_same_bits_in_any_tiles_and_from_any_start():
    dag = remembering(FRAME)
    whole = only(dag.predict())
    assert whole[20:].notna().mean().min() > 0.6
    for tile in (1, 7, "1D"):
        assert_same_bits(only(dag.predict(tile=tile)), whole)
    assert_same_bits(only(dag.predict(TIMES[41], tile=5)), whole[41:])
    assert_same_bits(only(joined(dag.stream(clock=ReplayClock()))), whole)
    with pytest.raises(DataFlowError, match="no window"):
        _ = dag.context_window


def test_a_carry_consumes_each_bar_once_as_known_at_its_decision():
    table = pd.DataFrame(
        {"time": TIMES[:4], "x": [1.0, 10, 100, 1000], "known": TIMES[[0, 2, 2, 3]]}
    )
    dag = chain(table, nodes.CumSum(TIMES[0]), time="time", known_at="known")
    assert only(dag.predict())["x"].tolist() == [1, 11, 111, 1111]
    np.testing.assert_array_equal(only(dag.simulate(embargo="0s"))["x"], [1, np.nan, 101, 1101])
    dag = remembering(late_table())
    simulated = only(dag.simulate(embargo="0s"))
    assert not simulated.equals(only(dag.predict()))
    assert_same_bits(only(dag.simulate(embargo="0s", tile=4)), simulated)
    for first in (0, 7, 31):
        stream = dag.stream(TIMES[first], embargo="0s", clock=ReplayClock())
        assert_same_bits(only(joined(stream)), simulated[first:])


def test_a_restart_from_a_checkpoint_gives_the_same_bits_without_the_history(tmp_path):
    decisions, file = [], tmp_path / "checkpoint.zip"
    for part in (FRAME[:3], FRAME[3:26], FRAME[26:]):
        with remembering(Feed("1h", "x", list("abc"))).stream(checkpoint=file) as stream:
            for moment, row in part.iterrows():
                stream.push("data", moment, row)
                decisions.append(stream.step())
    assert_same_bits(joined(decisions), remembering(FRAME).predict())
    other = chain(Feed("1h", "x", list("abc")), nodes.Returns(2), nodes.CumSum("2024-01-01 05:00"))
    with pytest.raises(DataFlowError, match="'n1'.*has changed"):
        other.stream(checkpoint=file).step()
    file.write_bytes(file.read_bytes()[:-30])
    with pytest.raises(DataFlowError, match="damaged"):
        other.stream(checkpoint=file)


@pytest.mark.parametrize("seed", range(8))
def test_a_capture_at_any_cut_replays_to_the_same_bits(seed, tmp_path):
    dag, embargo, start, end = late_graph(seed)
    options = {"embargo": embargo, "clock": ReplayClock(), "capture": tmp_path}
    live = joined(dag.stream(start, end, **options))
    assert_same_bits(joined(Recording(tmp_path).replay(dag)), live)
    options |= {"capture": tmp_path / "cut", "clock": ReplayClock()}
    list(dag.stream(start, end, record="n1", **options))
    assert_same_bits(joined(Recording(tmp_path / "cut").replay(dag, "n1")), live)
    assert_replays(dag, tmp_path / "cut")


def test_a_capture_is_a_fixture_that_needs_no_data_and_no_fit(tmp_path, folder_uri):
    def graph(source, window=3):
        return chain(
            source, nodes.RollingMean(window, 1), nodes.Model(Ridge(), 1), nodes.CumSum(TIMES[0])
        )

    dag = graph(late_table()).fit()
    list(dag.stream(TIMES[10], embargo="0s", clock=ReplayClock(), capture=folder_uri))
    absent = Table(tmp_path / "gone.csv", "time", freq="1h")
    assert_replays(graph(absent), folder_uri)
    with pytest.raises(AssertionError, match="values differ. At 2024-01-01 10:00"):
        assert_replays(graph(absent, 2), folder_uri)
    rows = Recording(folder_uri)["data"].set_index(["time", "entity"])
    assert rows.loc[(TIMES[20], "a"), "known_at"] == TIMES[20]
    with pytest.raises(DataFlowError, match="already holds a capture"):
        dag.stream(embargo="0s", capture=folder_uri)


@pytest.mark.slow
def test_a_run_on_the_real_clock_is_captured_and_replayed_to_the_same_bits(tmp_path):
    dag = chain(Feed("100ms", "x", list("abc")), nodes.ForwardFill(3), nodes.RollingStd(4, 2))
    start = pd.Timestamp.now("UTC").ceil("100ms")
    times = pd.date_range(start, periods=25, freq="100ms")
    stream = dag.stream(start, times[-1], embargo="30ms", capture=tmp_path)

    async def produce():
        random = np.random.default_rng(0)
        for bar, moment in enumerate(times[1:], 1):
            await asyncio.sleep((moment - pd.Timestamp.now("UTC")).total_seconds())
            stream.push("data", moment, {"a": random.normal(), "b": random.normal()})
            stream.push("data", times[bar - 1], {"c": random.normal()})

    async def consume():
        return [(decision, pd.Timestamp.now("UTC")) async for decision in stream]

    async def both():
        return (await asyncio.gather(consume(), produce()))[0]

    timed = asyncio.run(both())
    assert all(now >= decision.known_at for decision, now in timed)
    live = joined(decision for decision, _ in timed)
    assert only(live).notna().to_numpy().mean() > 0.5
    recorded = Recording(tmp_path)["data"].query("entity == 'c'").dropna()
    assert (recorded["known_at"] - recorded["time"] > pd.Timedelta("100ms")).any()
    assert_same_bits(joined(Recording(tmp_path).replay(dag)), live)
    assert_same_bits(joined(Recording(tmp_path).replay(dag, speed=20)), live)


def test_a_graph_on_its_own_timestamps_cannot_stream():
    dag = Dag()
    dag.add("data", Table(FRAME))
    with pytest.raises(DataFlowError, match="Give it a freq"):
        dag.stream()
