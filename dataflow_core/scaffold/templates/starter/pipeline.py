"""A first forecast: for each series, a linear model of its recent and seasonal values."""

from collections.abc import Mapping
from typing import Any

from sklearn.linear_model import LinearRegression

from dataflow_core import Dag, nodes
from dataflow_core.sources import Table


def build(config: Mapping[str, Any]) -> Dag:
    data = dict(config["data"])
    model = nodes.Model(LinearRegression(), config["forecast"]["horizon"], pooled=False)

    dag = Dag()
    dag.add("data", Table(data.pop("path"), **data))
    dag.add("filled", nodes.ForwardFill(**config["filled"]), "data")
    dag.add("lags", nodes.Lags(**config["lags"]), "filled")
    dag.add("forecast", model, "lags", "data")
    return dag
