"""The reference work that the benchmarks share, as a DataFlow graph and in pandas.

It divides each log return by its rolling standard deviation, takes a rolling mean of that, and
subtracts the mean over all entities.
"""

import numpy as np
import pandas as pd


def prices(bars=100_000, entities=100, gaps=0.0):
    random = np.random.default_rng(0)
    values = np.empty((entities, bars))
    for row in values:
        row[:] = 100 * np.exp(random.normal(0, 1e-3, bars).cumsum())
        row[random.random(bars) < gaps] = np.nan
    columns = pd.MultiIndex.from_product([["price"], [f"e{at:04}" for at in range(entities)]])
    index = pd.date_range("2024-01-01", periods=bars, freq="1min", tz="UTC")
    return pd.DataFrame(values.T, index, columns, copy=False)


def graph(source, window=60, least=(None, None), demean=True):
    from dataflow_core import Dag, nodes

    dag = Dag()
    dag.add("price", source)
    dag.add("log", nodes.Log(), "price")
    dag.add("r", nodes.Diff(), "log")
    dag.add("std", nodes.RollingStd(window, least[0]), "r")
    dag.add("z", nodes.Divide(), "r", "std")
    dag.add("m", nodes.RollingMean(20, least[1]), "z")
    if demean:
        dag.add("signal", nodes.Demean(), "m")
    return dag


def in_pandas(frame, window=60, least=(None, None), demean=True):
    r = np.log(frame).diff()
    m = (r / r.rolling(window, least[0]).std()).rolling(20, least[1]).mean()
    return m.sub(m.mean(axis=1), axis=0) if demean else m


def assert_agree(ours, theirs):
    ours, theirs = np.asarray(ours, float), np.asarray(theirs, float)
    assert np.isfinite(ours).mean() > 0.8
    np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-7)
