"""Strips, lent frames and ticks change no bit."""

import math
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from dataflow_core import Dag, DataFlowError, node, nodes
from dataflow_core.engine.batch import fusion, strips
from dataflow_core.engine.streaming.fast_path import FastPath
from dataflow_core.graph.data import frames
from dataflow_core.kernels import formula
from dataflow_core.kernels.programs import TileProgram
from dataflow_core.sources import Table
from tests.engine.batch.test_simulate import joined
from tests.frames import assert_same_bits, chain, long, only, panel
from tests.nodes.test_library import CASES, X, Y
from tests.random_graphs import random_graph


@pytest.mark.parametrize("seed", range(60))
def test_strips_and_lent_frames_give_the_bits_of_a_plain_run(seed, monkeypatch):
    dag = random_graph(seed)[0]
    plain = dag.predict()
    monkeypatch.setattr(strips, "CELLS_PER_STRIP", 28)
    monkeypatch.setattr(strips, "_MIN_STRIP_TO_WARM_UP_RATIO", 0)
    monkeypatch.setattr(frames, "_MIN_CELLS_SHARED", 0)
    assert_same_bits(dag.predict(), plain)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("entities", ["a", "abcdefgh"])
def test_a_large_run_shares_no_memory_with_its_input_or_between_readers(order, entities):
    @node(window=2)
    def vandal(x):
        x.iloc[:, :] = 0.0
        return x

    made = panel(400_000 // len(entities), entities, ("x", "y"), gaps=0.01, freq="1min")
    frame = pd.DataFrame(np.array(made, order=order), made.index, made.columns, copy=False)
    dag = chain(frame, nodes.RollingStd(9, 3), vandal(), freq="1min")
    dag.add("same", node(lambda x: x)(), "n0")
    result = dag.predict(outputs=["data", "n0", "n1", "same"])
    assert_same_bits(result, dag.predict(tile=4_999, outputs=list(result)))
    result["data"].iloc[:, :] = result["n0"].iloc[:, :] = -1.0
    assert_same_bits(frame, made)
    assert_same_bits(result["same"], only(dag.predict(outputs="n0")))


@pytest.fixture
def ticks(monkeypatch):
    counted, tick = [], FastPath.tick
    monkeypatch.setattr(FastPath, "tick", lambda self: counted.append(1) or tick(self))
    return counted


TRACED = [one for one, _ in CASES if type(one)._trace is not nodes.Rank._trace]
TRACED = [one for one in TRACED if not isinstance(one, nodes.RollingQuantile)]


@pytest.mark.parametrize("built_in", TRACED, ids=repr)
def test_a_tick_gives_each_nodes_batch_bits(built_in, ticks):
    inputs = {"x": X.mask(X > 108, np.inf), "y": Y}
    inputs = dict(list(inputs.items())[: max(built_in._ports().required, 1)])
    dag = Dag()
    ids = [dag.add(id, Table(frame, freq="1h")) for id, frame in inputs.items()]
    dag.add("node", built_in, *ids)
    stream, decisions = dag.fit().stream(), []
    for at in range(100, 300):
        for id, frame in inputs.items():
            stream.push(id, X.index[at], frame.to_numpy()[at].reshape(2, -1).T)
        decisions.append(stream.step())
    assert len(ticks) > 190
    assert_same_bits(joined(decisions), dag.predict(X.index[100]))


@pytest.mark.parametrize("seed", range(10))
def test_ticks_give_way_to_late_rows_and_take_over_again(seed, ticks):
    random, frame = np.random.default_rng(seed), panel(160, "cab", seed=seed)
    steps = nodes.Returns(log=True), nodes.ForwardFill(2), nodes.RollingStd(7, 3), nodes.Demean()
    model = nodes.Model(Ridge(), 1)
    dag = chain(frame[:20], *steps, nodes.Lags([0, 3]), nodes.Rename({"x_lag0": "y"}))
    dag.add("model", model, "n5", "n3")
    stream, decisions = dag.fit().stream(), []
    rows = [long(frame[:20]).assign(known=lambda table: table["time"])]

    def push(at, now, given, values):
        stream.push("data", frame.index[at], given)
        rows.append(pd.DataFrame({"entity": list(values), "x": list(values.values())}))
        rows[-1] = rows[-1].assign(time=frame.index[at], known=frame.index[now])

    for now in range(20, 160):
        values = frame["x"].iloc[now].to_dict()
        if now == 20 or random.random() < 0.93:
            push(now, now, [values, np.array([*values.values()])][now % 2], values)
        if random.random() < 0.06:
            push(now - random.integers(1, 15), now, {"a": 99.0}, {"a": 99.0})
        decisions.append(stream.step())
    source = Table(pd.concat(rows), "time", "entity", known_at="known", freq="1h")
    dag._graph = dag._graph.copy({"data": source})
    expected = only(dag.simulate(frame.index[20], "2024-01-07 16:00", embargo="0s"))
    assert 40 < len(ticks) < 136
    assert_same_bits(only(joined(decisions))[expected.columns], expected)


def test_the_logarithm_is_within_one_unit_in_the_last_place():
    random = np.random.default_rng(0)
    anywhere = random.integers(1, 0x7FF << 52, 3000).view(np.float64)
    near_one = 1 + random.normal(size=2000) * 10.0 ** random.integers(-15, -1, 2000)
    given = np.concatenate([anywhere, near_one, random.uniform(0.5, 2, 5000), [5e-324, 1e-310]])
    special = {
        1.0: 0.0,
        0.0: -np.inf,
        -1.0: np.nan,
        np.inf: np.inf,
        -np.inf: np.nan,
        np.nan: np.nan,
    }
    found = TileProgram(formula.log(formula.source(0)))(np.array([[*given, *special]]))[0]
    for x, y in zip(given, found, strict=False):
        assert abs(Decimal(y) - Decimal(x).ln()) <= Decimal(math.ulp(y))
    np.testing.assert_array_equal(found[len(given) :], list(special.values()))


@pytest.mark.parametrize("outputs", [["m"], ["std", "m"], ["r", "z"], ["other", "m"]])
def test_fused_formulas_give_the_bits_of_each_alone(outputs, monkeypatch):
    dag = chain(panel(300, fields=("x", "y"), gaps=0.02), nodes.Log())
    dag.add("r", nodes.Diff(), "n0")
    dag.add("std", nodes.RollingStd(7, 3), "r")
    dag.add("z", nodes.Divide(), "r", "std")
    dag.add("m", nodes.RollingMean(5, 1), "z")
    dag.add("other", nodes.Subtract(), "data", "std")
    interval = {"start": "2023-12-31", "end": "2024-02-01", "outputs": outputs}
    plain, made, make = dag.predict(**interval), [], fusion._FusedNode
    monkeypatch.setattr(fusion, "_FusedNode", lambda steps: made.append(steps) or make(steps))
    monkeypatch.setattr(strips, "CELLS_PER_STRIP", 50)
    assert_same_bits(dag.predict(**interval), plain)
    assert made


def test_a_fused_fault_names_the_node_that_met_it(monkeypatch):
    monkeypatch.setattr(strips, "CELLS_PER_STRIP", 10)
    with pytest.raises(DataFlowError, match="Node 'n0'.*text"):
        chain(panel().astype(str), nodes.Log(), nodes.Diff()).predict()


@pytest.mark.parametrize("ragged", [[1.0, [2.0, 3.0]], {"a": 1.0, "b": [2.0, 3.0]}])
def test_ragged_values_are_refused_by_name_while_it_ticks(ragged, ticks):
    frame = panel(30, "ab")
    stream = chain(frame[:10], nodes.Diff()).stream()
    for time in frame.index[10:20]:
        stream.push("data", time, [1.0, 2.0])
        stream.step()
    assert ticks
    with pytest.raises(DataFlowError, match="Node 'data'"):
        stream.push("data", frame.index[20], ragged)
