"""`Events` aggregates rows at irregular times into the bars that pandas makes of them."""

import numpy as np
import pandas as pd
import pytest

from dataflow_core import DataFlowError, Tile
from dataflow_core.sources import Events
from tests.frames import assert_close, assert_same_bits, chain, only

HOW = {"last": ("price", "last"), "size": "sum", "trades": ("price", "count")}


@pytest.fixture
def trades():
    random = np.random.default_rng(0)
    times = pd.to_datetime(random.integers(0, 600, 400) * 60, unit="s", utc=True)
    rows = {"time": times, "name": random.choice(list("ab"), 400), "price": random.random(400)}
    late = pd.to_timedelta(random.integers(0, 90, 400), "min")
    return pd.DataFrame(rows | {"size": random.integers(1, 9, 400), "known": times + late})


@pytest.mark.parametrize("as_of", [None, "1970-01-01 06:10Z"])
@pytest.mark.parametrize("stored", [False, True])
def test_events_make_the_bars_that_pandas_does(trades, as_of, stored, tmp_path):
    trades.to_parquet(tmp_path / "trades.parquet", row_group_size=50)
    data = tmp_path / "trades.parquet" if stored else trades
    dag = chain(Events(data, "time", "name", freq="10min", how=HOW, known_at="known"))
    bars = only(dag.predict(as_of=as_of))
    known = trades[trades["known"] <= as_of] if as_of else trades
    known = known.sort_values("time", kind="stable")
    groups = known.groupby([known["time"].dt.ceil("10min"), "name"])
    expected = groups.agg(last=HOW["last"], size=("size", "sum"), trades=HOW["trades"]).unstack()
    assert_close(bars, expected.reindex(bars.index))
    assert bars["trades"].sum(axis=None) == len(known)
    assert_same_bits(only(dag.predict(as_of=as_of, tile=Tile(7, 1, 1))), bars)


@pytest.mark.parametrize("rule", [(), ("price", "size", "sum"), 3])
def test_a_rule_that_is_no_aggregate_of_one_column_is_refused(trades, rule):
    with pytest.raises(DataFlowError, match="Write an aggregate"):
        Events(trades, "time", freq="1h", how={"paid": rule})
