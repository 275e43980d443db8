"""A first forecast of totals: for each series, a linear model of its recent and seasonal ones."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
from sklearn.linear_model import LinearRegression

from dataflow_core import Dag, node, nodes
from dataflow_core.sources import Events


@node(per_entity=True, per_field=True)
def or_zero(x: pd.DataFrame) -> pd.DataFrame:
    """A bar without a row totals 0. Leave this out if no row means that nothing was recorded."""
    return x.fillna(0)


def build(config: Mapping[str, Any]) -> Dag:
    data = dict(config["data"])
    model = nodes.Model(LinearRegression(), config["forecast"]["horizon"], pooled=False)

    dag = Dag()
    dag.add("data", Events(data.pop("path"), **data))
    dag.add("totals", or_zero(), "data")
    dag.add("lags", nodes.Lags(**config["lags"]), "totals")
    dag.add("forecast", model, "lags", "totals")
    return dag
