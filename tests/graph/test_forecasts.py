"""Which fields of a stream are forecasts, and of what."""

import pytest
from sklearn.linear_model import Ridge

from dataflow_core import Dag, node, nodes
from dataflow_core.engine.dag import graph_of
from dataflow_core.graph.forecasts import field_forecasts, forecasts_of
from dataflow_core.sources import Table
from tests.frames import panel


@node
def rounded(x):
    return x.round()


@pytest.fixture
def dag():
    dag = Dag()
    dag.add("data", Table(panel(30, "ab", ("y",)), freq="1h"))
    dag.add("model", nodes.Model(Ridge(), [1, 3]), "data")
    dag.add("other", nodes.Model(Ridge(9), [1, 3]), "data")
    return dag.fit()


BOTH = {"y+1": 1, "y+3": 3}


@pytest.mark.parametrize(
    ("below", "inputs", "horizons"),
    [
        (nodes.Clip(0), ["model"], BOTH),
        (nodes.Multiply(1.1), ["model"], BOTH),
        (nodes.Add(), ["model", "other"], BOTH),
        (rounded(), ["model"], BOTH),
        (nodes.Join(), ["data", "model"], BOTH),
        (nodes.Select("y+3"), ["model"], {"y+3": 3}),
        (nodes.Rename({"y+1": "next"}), ["model"], {"next": 1, "y+3": 3}),
        (nodes.Add(), ["model", "data"], {}),
        (nodes.Subtract(), ["model", "data"], {}),
        (nodes.Subtract(), ["model", "other"], {}),
        (nodes.Lag(1), ["model"], {}),
        (nodes.Diff(), ["model"], {}),
        (nodes.Log(), ["model"], {}),
        (nodes.Rank(), ["model"], {}),
        (nodes.RollingMean(2), ["model"], {}),
        (nodes.Resample("6h"), ["model"], {}),
    ],
)
def test_a_forecast_stays_one_only_through_nodes_that_keep_its_meaning(
    dag, below, inputs, horizons
):
    dag.add("below", below, *inputs)
    found = field_forecasts(graph_of(dag), "below")
    assert {name: one.horizon for name, one in found.items()} == horizons
    assert all((one.truth, one.target) == ("data", "y") for one in found.values())


def test_the_forecasts_of_two_models_in_one_stream_are_told_apart(dag):
    dag.add("both", nodes.Join(), a="model", b="other")
    dag.add("parts", nodes.Split(near=["a_y+1", "b_y+1"], far="b_y+3"), "both")
    graph, fields = graph_of(dag), ["a_y+1", "b_y+1", "b_y+3"]
    near, far = (forecasts_of(graph, f"parts.{part}", fields) for part in ("near", "far"))
    assert [(one.name, one.fields) for one in near + far] == [
        ("model.y", {(1, None): "a_y+1"}),
        ("other.y", {(1, None): "b_y+1"}),
        ("other.y", {(3, None): "b_y+3"}),
    ]
