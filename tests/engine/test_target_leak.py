"""A target that is read with `ahead=` must not reach its own model as a feature."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from dataflow_core import Dag, DataFlowError, nodes, research
from dataflow_core.sources import Table

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "day": pd.date_range("2024-01-01", periods=60).repeat(2),
        "shop": ["a", "b"] * 60,
        "sales": RANDOM.poisson(20, 120),
        "promotion": RANDOM.random(120) < 0.2,
    }
)
MESSAGE = r"'sales\+2' holds the very values that it forecasts"


def shops(node, *inputs, plan=ROWS, **named_inputs):
    dag = Dag()
    dag.add("sales", Table(ROWS, "day", "shop", fields="sales", freq="1D"))
    dag.add("all", Table(plan, "day", "shop", freq="1D", ahead=2))
    dag.add("promotion", Table(ROWS, "day", "shop", fields="promotion", freq="1D", ahead=2))
    dag.add("forecast", node, *inputs, **named_inputs)
    return dag


def forecaster():
    return nodes.Forecaster(3, target="sales", estimator=Ridge(), lags=7)


def model():
    return nodes.Model(Ridge(), 2, target="sales")


@pytest.mark.filterwarnings("ignore:.*repeats earlier values")
@pytest.mark.parametrize(
    ("node", "inputs", "named_inputs"),
    [
        (forecaster, ["sales"], {"ahead": "all"}),
        (forecaster, ["all"], {"ahead": "all"}),
        (forecaster, ["sales"], {"past": "all"}),
        (model, ["all"], {}),
        (model, ["all", "sales"], {}),
    ],
)
def test_a_fit_on_the_future_of_its_target_is_refused(node, inputs, named_inputs):
    dag = shops(node(), *inputs, **named_inputs)
    with pytest.raises(DataFlowError, match=MESSAGE):
        dag.fit()
    with pytest.raises(DataFlowError, match="fit"):
        dag.predict()


def test_a_backtest_is_refused_too():
    with pytest.raises(DataFlowError, match=MESSAGE):
        research.backtest(shops(model(), "all"), check=False)


@pytest.mark.filterwarnings("ignore:.*repeats earlier values")
def test_another_forecast_of_the_same_name_or_a_target_that_is_no_feature_is_taken():
    budget = ROWS.assign(sales=ROWS["sales"] + RANDOM.integers(2, size=120))
    for dag in (
        shops(forecaster(), "sales", ahead="all", plan=budget),
        shops(forecaster(), "all"),
        shops(model(), "promotion", "all"),
        shops(nodes.Model(Ridge(), 2, target="sales", features=["sales", "promotion+2"]), "all"),
    ):
        assert dag.fit().predict("2024-02-20", "2024-02-21")["forecast"].notna().all(axis=None)
