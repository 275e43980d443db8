"""Integers are scored as amounts, unless a classifier gave them as labels."""

from sklearn.dummy import DummyClassifier

from dataflow_core import nodes
from dataflow_core.research import InSample, backtest
from tests.frames import chain, series

COUNTS = series([0, 10, 10, 40, 10])


def test_a_forecast_of_counts_is_wrong_by_their_difference():
    forecast = {"output": "n0", "truth": "data", "horizon": 1}
    result = backtest(chain(COUNTS, nodes.Lag(0)), InSample(), forecast=forecast)
    assert result.metrics["mae"] == (10 + 0 + 30 + 30) / 4


def test_a_wrong_class_is_an_error_of_one():
    model = nodes.Model(DummyClassifier(strategy="constant", constant=10), 1)
    assert backtest(chain(COUNTS, model), InSample()).metrics["mae"] == 1 / 4
