"""Small inputs, and the comparison that tests of exactness use."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dataflow_core import Dag
from dataflow_core.sources import Table


def public_data(name):
    """A public data set, which is not part of the project: see docs/contributing.md."""
    folder = os.environ.get("TESTS_PUBLIC_DATA")
    if not folder:
        pytest.skip("TESTS_PUBLIC_DATA names no folder of public data")
    return Path(folder, name)


def series(values, start="2024-01-01", freq="1h", tz="UTC", name="x"):
    index = pd.date_range(start, periods=len(values), freq=freq, tz=tz)
    return pd.DataFrame({name: values}, index)


def panel(bars=200, entities="abc", fields=("x",), gaps=0.0, seed=0, freq="1h", tz="UTC"):
    """Positive random walks."""
    random = np.random.default_rng(seed)
    columns = pd.MultiIndex.from_product([fields, list(entities)], names=["field", "entity"])
    values = 100 * np.exp(random.normal(0, 0.01, (bars, len(columns))).cumsum(axis=0))
    values[random.random(values.shape) < gaps] = np.nan
    index = pd.date_range("2024-01-01", periods=bars, freq=freq, tz=tz, name="time")
    return pd.DataFrame(values, index, columns)


def long(frame):
    return frame.stack("entity").rename_axis(columns=None).reset_index()


def chain(data, *nodes, freq="1h", **options):
    """A graph of 'data', then 'n0', 'n1'..."""
    dag = Dag()
    last = dag.add("data", data if hasattr(data, "_open") else Table(data, freq=freq, **options))
    for number, node in enumerate(nodes):
        last = dag.add(f"n{number}", node, last)
    return dag


def only(result):
    (frame,) = result.values()
    return frame


def through(data, *nodes, **options):
    return only(chain(data, *nodes, **options).predict())


def assert_same_bits(left, right):
    if isinstance(left, dict):
        assert list(left) == list(right)
        for name in left:
            assert_same_bits(left[name], right[name])
        return
    pd.testing.assert_frame_equal(left, right, check_exact=True, check_freq=False)
    floats = [frame.select_dtypes("float64").to_numpy().view(np.int64) for frame in (left, right)]
    np.testing.assert_array_equal(*floats)


def assert_close(actual, expected, rtol=1e-9, atol=1e-12):
    assert np.isfinite(np.asarray(expected, float)).any()
    np.testing.assert_allclose(np.asarray(actual, float), np.asarray(expected, float), rtol, atol)
