"""`ahead=` in streams, against a lookup of each cell in plain pandas."""

import itertools

import pandas as pd
import pytest

from dataflow_core import Dag, DataFlowError, Recording, ReplayClock, System, nodes
from dataflow_core.sources import Feed, Input, Table
from tests.vintages import cells_as_known, cells_of, vintages

AHEAD = 3
HOURS = pd.date_range("2024-10-26 12:00", periods=44, freq="1h", tz="Europe/Berlin")
BARS = HOURS[10:34]
EMBARGO = pd.Timedelta("20min")
KINDS = {"temp": "float", "sky": "text", "level": "integer", "frost": "boolean"}


def build(source):
    dag = Dag()
    dag.add("weather", source)
    dag.add("before", nodes.Lag(2), "weather")
    return dag


def table_of(rows):
    return Table(rows, "valid", "zone", known_at="issued", freq="1h", ahead=AHEAD)


def feed():
    return Feed("1h", KINDS, ["a", "b"], tz="Europe/Berlin", ahead=AHEAD)


def start(dag, **options):
    return dag.stream(BARS[0], HOURS[34], embargo=EMBARGO, outputs=["weather", "before"], **options)


def push(stream, rows):
    for (issued, valid), bar in rows.groupby(["issued", "valid"]):
        stream.push("weather", valid, bar.set_index("zone")[list(KINDS)], known_at=issued)


def assert_as_known(decisions, table):
    assert len(decisions) == len(BARS)
    weather, before = (pd.concat(d[name] for d in decisions) for name in ("weather", "before"))
    assert cells_of(weather) == cells_as_known(table, HOURS, BARS, AHEAD, EMBARGO, simulated=True)
    # A window shows each earlier bar's steps as they were then, though newer issues have come.
    earlier = cells_as_known(table, HOURS, HOURS[8:32], AHEAD, EMBARGO)
    found = cells_of(before.set_axis(HOURS[8:32]))
    assert all(found[key] == value for key, value in earlier.items() if "+" in key[0])


@pytest.mark.parametrize("seed", range(2))
def test_on_a_clock_and_in_its_replay(seed, tmp_path):
    table = vintages(HOURS[4:-4], seed, late=True)
    dag = build(table_of(table))
    assert_as_known(list(start(dag, clock=ReplayClock(), capture=tmp_path / "capture")), table)
    assert_as_known(list(Recording(tmp_path / "capture").replay(dag)), table)


@pytest.mark.parametrize("seed", range(2))
def test_pushed_before_the_first_decision(seed):
    table = vintages(HOURS[4:-4], seed, late=True)
    stream = start(build(feed()))
    push(stream, table)
    assert_as_known([stream.step() for _ in BARS], table)


@pytest.mark.slow
def test_pushed_after_a_history_and_across_a_restart(tmp_path):
    table = vintages(HOURS[4:-4], reach=12, late=True)
    dag = build(table_of(table[table["issued"] <= HOURS[9] + EMBARGO]))
    stream, decisions = start(dag, checkpoint=tmp_path / "checkpoint"), []
    for bar in BARS:
        decided = bar + EMBARGO
        push(stream, table[table["issued"].between(decided - pd.Timedelta("1h"), decided, "right")])
        if bar == HOURS[20]:
            stream.close()
            stream = start(dag, checkpoint=tmp_path / "checkpoint")
        decisions.append(stream.step())
    assert_as_known(decisions, table)
    other = Feed("1h", KINDS, ["a", "b"], tz="Europe/Berlin", ahead=AHEAD + 1)
    with pytest.raises(DataFlowError, match="has changed since"):
        start(build(other), checkpoint=tmp_path / "checkpoint").step()


def test_a_plan_that_is_pushed_first_does_not_say_where_the_stream_begins():
    dag = Dag()
    dag.add("plan", Feed("1h", "promo", ahead=2))
    dag.add("sales", Feed("1h", "sold"))
    dag.add("both", nodes.Join(), "sales", "plan")
    stream = dag.stream()
    with pytest.raises(DataFlowError, match="no field 'promo\\+1'"):
        stream.push("plan", HOURS[0], {"promo+1": 1.0})
    stream.push("plan", HOURS[0], 100.0)
    stream.push("plan", HOURS[1], 101.0)
    # Long enough for a graph of plain feeds to be on the fast path.
    for bar in range(12):
        stream.push("plan", HOURS[bar + 2], 102.0 + bar)
        stream.push("sales", HOURS[bar], float(bar))
        decision = stream.step()
        assert decision.time == HOURS[bar]
        assert decision.table("both").tolist() == [bar, 100 + bar, 101 + bar, 102 + bar]
    assert not stream.notes


def test_a_coarser_output_sees_each_bar_as_at_its_own_decision():
    table = vintages(HOURS[4:-4])
    streams = []
    for source in table_of(table), feed():
        dag = Dag()
        dag.add("weather", source)
        dag.add("next", nodes.Select("temp+2"), "weather")
        dag.add("sum", nodes.Resample("4h", "sum"), "next")
        streams.append(dag.stream(HOURS[10], HOURS[34], embargo=EMBARGO))
    push(streams[1], table)
    cells = cells_as_known(table, HOURS, HOURS[:-AHEAD], AHEAD, EMBARGO)
    hourly = pd.Series([cells["temp+2", "a", bar] for bar in HOURS[:-AHEAD]], HOURS[:-AHEAD], float)
    for stream in streams:
        sums = pd.concat(stream.step()["sum"] for _ in range(5))["temp+2", "a"]
        bins = [hourly[after:until].iloc[1:] for after, until in itertools.pairwise(sums.index)]
        expected = [bin.sum(min_count=1) for bin in bins]
        assert sums.tolist()[1:] == pytest.approx(expected, nan_ok=True)


def test_an_input_asks_for_a_stream_that_is_known_so_far_ahead():
    part = build(Input(ahead=AHEAD))
    dag = Dag()
    dag.add("long", feed())
    dag.add("short", Feed("1h", "temp", ahead=AHEAD - 1))
    dag.include("part", part, weather="long")
    with pytest.raises(DataFlowError, match="Give the source of 'short' ahead=3 or more"):
        dag.include("other", part, weather="short")


def test_a_system_cannot_feed_later_bars():
    system = System()
    system.add("maker", lambda time: None)
    system.add("graph", build(feed()), weather="maker")
    with pytest.raises(DataFlowError, match="feeds it only the present bar"):
        system.run(HOURS[0], HOURS[3])
