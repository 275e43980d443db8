import functools
import importlib
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from dataflow_core import Dag, Node, node, nodes
from dataflow_core.sources import Table
from tests.frames import assert_same_bits, chain, only, panel, series

FRAME = panel(24 * 6, fields=("x", "y"), gaps=0.03)


def counts(result):
    return {name: (row["hits"], row["misses"]) for name, row in result.cache.iterrows()}


@pytest.fixture
def helper(tmp_path, monkeypatch):
    """Writes a module of the user's, and imports it anew."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(text):
        (tmp_path / "users_helper.py").write_text(text)
        sys.modules.pop("users_helper", None)
        importlib.invalidate_caches()
        return importlib.import_module("users_helper")

    yield write
    sys.modules.pop("users_helper", None)


def test_a_change_to_a_helper_or_to_its_constant_recomputes(helper, tmp_path):
    def run(constant, body):
        module = helper(f"FACTOR = {constant}\ndef scale(x):\n    return {body}\n")
        result = chain(series([1.0]), node(lambda x: module.scale(x))()).predict(cache=tmp_path)
        return only(result)["x"].item(), result.cache["why"].item()

    assert run(2, "x * FACTOR") == (2, "new tile (1)")
    assert run(2, "x * FACTOR  # a remark") == (2, "")
    assert run(3, "x * FACTOR") == (3, "code changed (1)")
    assert run(3, "x + FACTOR") == (4, "code changed (1)")


def test_a_change_inside_a_users_own_decorator_recomputes(tmp_path):
    class Weighted:
        def __init__(self, function, weights):
            functools.update_wrapper(self, function)
            self.weights = weights

        def __call__(self, x):
            return self.__wrapped__(x) * self.weights[0]

    def run(weights):
        weighted = Weighted(lambda x: x, weights)
        return only(chain(series([1.0]), node(lambda x: weighted(x))()).predict(cache=tmp_path))

    assert [run([weight])["x"].item() for weight in (2, 3)] == [2, 3]


def test_inputs_that_differ_only_in_names_zone_or_type_have_other_keys(tmp_path):
    zeros = series([0.0, 0.0])
    frames = [
        zeros,
        zeros.rename(columns={"x": "y"}),
        zeros.tz_convert("Asia/Tokyo"),
        zeros.astype(int),
    ]
    for frame in frames:
        dag = chain(frame, nodes.Lag(0))
        result = dag.predict(cache=tmp_path)
        assert counts(result) == {"n0": (0, 1)}
        assert_same_bits(dag.predict(cache=tmp_path), dag.predict())


def test_a_new_day_or_a_revised_row_recomputes_only_what_it_touches(tmp_path):
    def run(frame):
        dag = chain(frame, nodes.Split(x="x", y="y"))
        dag.add("of x", nodes.RollingMean(5), "n0.x")
        dag.add("of y", nodes.RollingMean(5), "n0.y")
        return counts(dag.predict(tile="1D", cache=tmp_path))

    run(FRAME[:120])
    assert run(FRAME) == dict.fromkeys(["n0", "of x", "of y"], (5, 1))
    revised = FRAME.copy()
    revised.iloc[46, 0] = 1.0
    assert run(revised) == {"n0": (4, 2), "of x": (4, 2), "of y": (6, 0)}


def test_every_type_comes_back_and_a_damaged_entry_is_recomputed(tmp_path):
    frame = series([1.5, -0.0, np.nan]).assign(n=[1, 2, 2**60], b=True, s=["a", None, "é"])
    dag = chain(frame, nodes.Lag(1))
    dag.predict(cache=tmp_path)
    assert_same_bits(dag.predict(cache=tmp_path), dag.predict())
    for damage in (lambda c: c[:-9], lambda c: c[:-9] + b"x" * 9, lambda c: b""):
        for file in tmp_path.iterdir():
            file.write_bytes(damage(file.read_bytes()))
        result = dag.predict(cache=tmp_path)
        assert counts(result) == {"n0": (0, 1)}
        assert_same_bits(result, dag.predict())


def test_its_size_is_bounded_and_it_deletes_nothing_but_its_own(tmp_path, monkeypatch):
    monkeypatch.setenv("DATAFLOW_CACHE_GB", "2e-5")
    (tmp_path / "notes.txt").write_text("mine")
    for lag in range(10):
        chain(FRAME, nodes.Lag(lag)).predict(cache=tmp_path)
    assert 7_000 < sum(file.stat().st_size for file in tmp_path.iterdir()) <= 20_004
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert counts(chain(FRAME, nodes.Lag(9)).predict(cache=tmp_path)) == {"n0": (1, 0)}


def reads_a_file(x):
    return x + len(pd.read_csv(__file__, sep="\a"))


def imports_late(x):
    from tests import frames

    return x + len(frames.__name__)


LOCK = threading.Lock()


@pytest.mark.parametrize(
    ("function", "why"),
    [
        (reads_a_file, "uses read_csv"),
        (imports_late, "imports 'tests' as it runs"),
        (lambda x: x + LOCK.locked(), "holds a lock"),
        (lambda x: x + np.random.rand(), "uses random"),
        (lambda x: x + pd.Timestamp.now().day, "uses now"),
    ],
)
def test_where_no_key_is_sound_nothing_is_cached_and_it_says_so(tmp_path, function, why):
    dag = chain(FRAME, node(function)())
    dag.predict(cache=tmp_path)
    assert why in dag.predict(cache=tmp_path).cache["why"].item()


CELL = """
TABLE = np.array([{table}, 1.0])

class Shape:
    power = {power}

    def of(self, x):
        return x.abs() ** self.power

def make(offset):
    @node(window=3, per_entity=True)
    def own(x, weight={default}):
        return Shape().of(x) * TABLE[0] + offset + weight * x.shift({lag}) + helper.bend(x)
    return own
"""


@pytest.mark.parametrize("seed", range(4))
def test_random_edits_to_data_config_and_code_never_get_a_stale_result(seed, tmp_path, helper):
    class Centre(Node):
        def fit(self, x):
            self.mean_ = x.mean()

        def predict(self, x):
            return x - self.mean_

    random, frame, hits = np.random.default_rng(seed), FRAME.copy(), 0
    keys = "table power default lag offset constant body window alpha end bars".split()
    knobs = dict.fromkeys(keys, 1)
    for _ in range(30):
        if (key := random.choice([*keys, "cell", "cell"])) == "cell":
            frame.iloc[random.integers(len(frame)), random.integers(6)] = random.choice(
                [np.nan, 99]
            )
        else:
            knobs[key] = 3 - knobs[key]
        body = ["x * K", "x + K"][knobs["body"] - 1]
        module = helper(f"K = {knobs['constant']}\ndef bend(x):\n    return {body}\n")
        # As a notebook runs a cell: no file, and the name __main__.
        cell = {"__name__": "__main__", "np": np, "node": node, "helper": module}
        exec(CELL.format(**knobs), cell)
        dag = Dag()
        dag.add("data", Table(frame[: 100 + 20 * knobs["bars"]], freq="1h"))
        dag.add("smooth", nodes.RollingMean(knobs["window"] + 1, 1), "data")
        dag.add("own", cell["make"](knobs["offset"])(), "smooth")
        dag.add("centred", Centre(), "own")
        dag.add("model", nodes.Model(Ridge(knobs["alpha"]), 1, target="x"), "centred")
        dag.fit(end=f"2024-01-0{2 + knobs['end']}")
        cached = dag.predict(tile="2D", cache=tmp_path / "cache", workers=[None, 2][seed % 2])
        assert_same_bits(cached, dag.predict(tile="2D"))
        hits += cached.cache["hits"].sum()
    assert hits > 80
