import asyncio
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dataflow_core import DataFlowError, ReplayClock, System, examples, load_system, nodes
from dataflow_core.examples.flight_delays import run as flights
from dataflow_core.examples.trading import run as trading
from dataflow_core.sources import Feed, ParquetSink
from tests.frames import assert_same_bits, chain, public_data, series

EXAMPLES = Path(examples.__file__).parent


def every_way(system, *interval):
    result = system.run(*interval)
    assert_same_bits(system.run(*interval, clock=ReplayClock()), result)
    assert_same_bits(asyncio.run(system.run_async(*interval, clock=ReplayClock())), result)
    return result


def test_a_loop_closes_through_a_graph_and_an_async_component():
    async def add(time, data, before):
        await asyncio.sleep(0)
        return data + before.fillna(0)

    system = System()
    system.add("source", chain(series([1.0, 2, 3, 4])))
    system.add(
        "memory", chain(Feed("1h", "x"), nodes.RollingSum(2, 1)), data=system.previous("add")
    )
    system.add("add", add, data="source.data", before="memory.n0")
    assert every_way(system)["add"]["x"].tolist() == [1, 3, 7, 14]


def test_mistakes_are_named():
    system = System()
    system.add("source", chain(series([1.0, 2])))
    with pytest.raises(DataFlowError, match=r"system.previous\('later'\)"):
        system.add("early", print, x="later")
    system.add("broken", lambda time: 1 / 0)
    with pytest.raises(DataFlowError, match="'broken' failed at 2024-01-01.*ZeroDivisionError"):
        system.run()


@pytest.mark.slow
@pytest.mark.parametrize("data", ["synthetic", "real"])
def test_the_trading_system_makes_the_same_trades_every_way_and_its_books_balance(data):
    folder = str(public_data("ohlcv_5m")) if data == "real" else None
    dag = load_system(EXAMPLES / "trading", {"dag.bars.folder": folder})
    start = dag.predict(outputs="close")["close"].index[-500 if folder else -100]
    result = every_way(trading.trading_system(dag.fit(end=start)), start)
    fills, book, bars = result["broker"], result["portfolio"], result["model.bars"]
    assert len(fills) > 200
    np.testing.assert_array_equal(fills["price"], bars["open"].stack()[fills.index])
    last = book.loc[book.index[-1][0]]
    np.testing.assert_allclose(fills["shares"].groupby("entity").sum(), last["shares"], atol=1e-3)
    closes = bars["close"].ffill().iloc[-1]
    gains = fills["shares"] * (closes[fills.index.get_level_values(1)].to_numpy() - fills["price"])
    assert last["equity"].iloc[0] == pytest.approx(trading.CASH + gains.sum() - fills["fee"].sum())


@pytest.mark.slow
def test_on_flight_delays_the_naive_backtest_flatters():
    dag = load_system(EXAMPLES / "flight_delays")
    final = dag.predict(outputs="flights")["flights"]
    for embargo, share in (("1h", 0.41), ("3h", 0.09)):
        seen = dag.simulate(embargo=embargo, outputs="flights")["flights"]
        changed = (
            (seen != final) & final.notna()
        ).to_numpy().sum() / final.notna().to_numpy().sum()
        assert round(changed, 2) == share
    naive, honest, retrained = flights.errors().values()
    assert naive < retrained < honest


@pytest.mark.parametrize("way", ["batch", "clock", "async", "fed"])
def test_a_sink_inside_a_system_gets_every_bar_on_its_own_grid(way, tmp_path):
    values = series(np.arange(12.0), "2024-01-01 01:00")
    graph = chain(Feed("1h", "x") if way == "fed" else values, nodes.RollingSum(2))
    graph.add("stored", ParquetSink(tmp_path / "sums"), "n0")
    slow = chain(values, nodes.Resample("4h", "sum"))
    slow.add("hours", ParquetSink(tmp_path / "hours"), "data")
    slow.add("bins", ParquetSink(tmp_path / "bins"), "n0")
    hourly, four_hourly = System(), System()
    hourly.add("source", chain(values))
    hourly.add("graph", graph, **({"data": "source.data"} if way == "fed" else {}))
    hourly.add("reader", lambda time, x: x, x="graph.stored")
    four_hourly.add("graph", slow)

    def run(system):
        if way == "async":
            return asyncio.run(system.run_async(clock=ReplayClock()))
        return system.run(clock=ReplayClock() if way == "clock" else None)

    def stored(name):
        return pd.read_parquet(tmp_path / name).sort_values("time")["x"].dropna().tolist()

    result = run(hourly)
    assert stored("sums") == result["reader"]["x"].dropna().tolist() == list(range(1, 22, 2))
    assert list(run(four_hourly)) == ["graph.n0"]
    assert (stored("hours"), stored("bins")) == (list(range(12)), [6, 22, 38])


@pytest.mark.parametrize("clock", [None, ReplayClock])
@pytest.mark.parametrize(("freq", "longer", "count"), [("1h", "1D", 24), ("1D", "MS", 60)])
def test_a_sink_on_shorter_bars_gets_just_the_runs_own(clock, freq, longer, count, tmp_path):
    times = pd.date_range("2024-01-01 01:00" if freq == "1h" else "2024-01-01", None, 99, freq)
    data = pd.DataFrame({"x": np.arange(99.0)}, times)

    def graph(rows):
        dag = chain(rows, nodes.Resample(longer, "sum"), freq=freq)
        dag.add("stored", ParquetSink(tmp_path), "data")
        return dag

    graph(data[count:]).predict()
    system = System()
    system.add("graph", graph(data[:count]))
    system.run(clock=clock and clock())
    assert pd.read_parquet(tmp_path).sort_values("time")["x"].tolist() == data["x"].tolist()
