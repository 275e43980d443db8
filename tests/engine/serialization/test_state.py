"""A saved state loads to the same bits, and a damaged or foreign one is refused."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dataflow_core import DataFlowError, Node, nodes
from tests.frames import assert_same_bits, chain, panel


class Centre(Node):
    """A node whose state has pandas objects and odd dict keys, which skops alone cannot hold."""

    per_entity = True

    def fit(self, x):
        self.mean_ = x.mean()
        self.seen_ = {"last": x.index[-1], ("tail", 2): x.tail(2), 7: x.index[:3]}

    def predict(self, x):
        return x - self.mean_[x.columns]


ESTIMATORS = [
    Ridge(),
    make_pipeline(StandardScaler(), Ridge()),
    RandomForestRegressor(3, random_state=0),
    HistGradientBoostingRegressor(max_iter=3),
]


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda e: type(e).__name__)
def test_a_loaded_state_gives_the_same_bits(estimator, tmp_path):
    fitted, fresh = (chain(panel(), Centre(), nodes.Model(estimator, 2)) for _ in range(2))
    fitted.fit(end="2024-01-06").save_state(tmp_path / "state")
    assert_same_bits(fresh.load_state(tmp_path / "state").predict(), fitted.predict())
    assert_same_bits(fresh["n0"].seen_["tail", 2], fitted["n0"].seen_["tail", 2])
    assert fresh["n0"].seen_["last"] == pd.Timestamp("2024-01-05 23:00Z")


def test_predicting_changes_no_state():
    dag = chain(panel(), Centre(), nodes.Model(Ridge(), 1)).fit()
    assert_same_bits(dag.predict(), dag.predict())


def test_an_unfitted_node_says_so():
    with pytest.raises(DataFlowError, match="'n0' is not fitted"):
        chain(panel(), Centre()).predict()


def test_a_failed_fit_changes_no_node():
    dag = chain(panel(), Centre(), nodes.Model(Ridge(), 5)).fit()
    before = dag.predict()
    with pytest.raises(DataFlowError, match="5 bars later"):
        dag.fit(end="2024-01-01 03:00")
    assert_same_bits(dag.predict(), before)


@pytest.fixture
def saved(tmp_path):
    """Return the path of a fitted model's state file."""
    chain(panel(), nodes.Model(Ridge(), 2)).fit().save_state(tmp_path / "state")
    return tmp_path / "state"


def test_a_damaged_state_is_refused_or_unharmed(saved):
    content = saved.read_bytes()
    expected = chain(panel(), nodes.Model(Ridge(), 2)).fit().predict()
    refusals = 0
    for offset in np.linspace(0, len(content) - 1, 40).astype(int):
        damaged = bytearray(content)
        damaged[offset] ^= 0x55
        saved.write_bytes(damaged)
        try:
            loaded = chain(panel(), nodes.Model(Ridge(), 2)).load_state(saved)
        except DataFlowError:
            refusals += 1
        else:
            assert_same_bits(loaded.predict(), expected)
    assert refusals > 30


def test_another_graphs_state_is_refused(saved):
    with pytest.raises(DataFlowError, match="fitted with horizon=2"):
        chain(panel(), nodes.Model(Ridge(), 3)).load_state(saved)
    with pytest.raises(DataFlowError, match="a Model's, not a Centre's"):
        chain(panel(), Centre()).load_state(saved)


def test_a_newer_format_is_refused(tmp_path):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": 99}))
    (tmp_path / "state").write_bytes(content.getvalue())
    with pytest.raises(DataFlowError, match="Upgrade DataFlow"):
        chain(panel(), Centre()).load_state(tmp_path / "state")
