"""A first forecast: for each series, a linear model of its recent and seasonal values."""

from collections.abc import Mapping
from typing import Any

from sklearn.linear_model import LinearRegression

from dataflow_core import Dag, nodes
from dataflow_core.sources import Table


def build(config: Mapping[str, Any]) -> Dag:
    """Build the graph. `config` is the `dag` section of system.yaml."""
    data = dict(config["data"])
    # Any scikit-learn regressor works here. With pooled=True, all series share one model.
    model = nodes.Model(LinearRegression(), config["forecast"]["horizon"], pooled=False)

    # Each line adds a node: its name, what it does, and the names of its inputs.
    dag = Dag()
    dag.add("data", Table(data.pop("path"), **data))
    dag.add("filled", nodes.ForwardFill(**config["filled"]), "data")
    dag.add("lags", nodes.Lags(**config["lags"]), "filled")
    # The model takes its features from "lags", and learns to forecast "data".
    dag.add("forecast", model, "lags", "data")
    return dag
