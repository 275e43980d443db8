"""A first forecast of totals: for each series, a linear model of its recent and seasonal ones."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from sklearn.linear_model import LinearRegression

from dataflow_core import Dag, node, nodes
from dataflow_core.sources import Events


@node(per_entity=True, per_field=True)
def or_zero(x: pd.DataFrame) -> pd.DataFrame:
    """Count a bar without any row as a total of 0.

    Leave this node out if such a bar means that the data is missing, not that nothing happened.
    """
    return x.fillna(0)


def build(config: Mapping[str, Any]) -> Dag:
    """Build the graph. `config` is the `dag` section of system.yaml."""
    data = dict(config["data"])
    # Any scikit-learn regressor works here. With pooled=True, all series share one model.
    model = nodes.Model(LinearRegression(), config["forecast"]["horizon"], pooled=False)

    # Each line adds a node: its name, what it does, and the names of its inputs.
    dag = Dag()
    dag.add("data", Events(data.pop("path"), **data))
    dag.add("totals", or_zero(), "data")
    dag.add("lags", nodes.Lags(**config["lags"]), "totals")
    # The model takes its features from "lags", and learns to forecast "totals".
    dag.add("forecast", model, "lags", "totals")
    return dag
