"""A sweep ranks in the right direction, and only configs that forecast the same."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from dataflow_core import Dag, DataFlowError, nodes
from dataflow_core.errors import DataFlowWarning
from dataflow_core.research import InSample, TrainValidateTest, backtest, sweep
from dataflow_core.sources import Table
from tests.frames import chain, panel, series

TRUTH = pd.Series(100 + np.random.default_rng(0).normal(size=400))


def best_of(guesses, metric, truth=TRUTH):
    """Return the winner among configs that each give some fields as they are."""

    def build(name):
        dag = Dag()
        dag.add("truth", Table(series(truth.to_numpy()), freq="1h"))
        fields = series(truth.to_numpy()).assign(**guesses[name]).drop(columns="x")
        dag.add("guess", Table(fields, freq="1h"))
        return dag

    forecast = {"output": "guess", "truth": "truth"}
    return sweep(build, {"name": list(guesses)}, InSample(), forecast=forecast, metric=metric).best[
        "name"
    ]


@pytest.mark.parametrize(
    "metric", ["mase", "smape", "wape", "bias", "skill", "pinball", "coverage"]
)
def test_each_metric_ranks_in_its_own_direction(metric):
    def band(centre, width):
        return {"x+1": centre, "x+1@0.1": centre - width, "x+1@0.9": centre + width}

    guesses = {"low": band(97.0, 0.1), "right": band(100.0, 1.28), "high": band(102.0, 9)}
    assert best_of(guesses, metric) == "right"


@pytest.mark.parametrize("metric", ["mae", "rmse", "mase"])
@pytest.mark.parametrize("every", [100, 5])
def test_no_config_wins_by_leaving_hard_values_empty(metric, every):
    is_hard = TRUTH.index % every == 3
    picky = np.where(np.roll(is_hard, -1), np.nan, 100.1)
    with pytest.warns(DataFlowWarning, match="'picky'.* is ranked below it"):
        best = best_of(
            {"picky": {"x+1": picky}, "whole": {"x+1": 100.0}}, metric, TRUTH + 50 * is_hard
        )
    assert best == "whole"


def build(target="x", horizon=1, factor=1, upper=None):
    model = nodes.Model(Ridge(), horizon, target=target)
    return chain(panel(fields=("x", "y")), nodes.Multiply(factor), nodes.Clip(upper=upper), model)


@pytest.mark.parametrize(
    ("search", "reason"),
    [
        ({"target": ["x", "y"]}, "different fields: 'x' and 'y'"),
        ({"factor": [1, 0.001]}, "'x' in different units"),
        ({"horizon": [1, [1, 12]]}, "different steps of 'x'.*1 against 1 and 12"),
    ],
)
def test_configs_that_forecast_different_things_are_not_ranked(search, reason):
    with pytest.raises(
        DataFlowError, match=f"cannot be ranked by mae, since they forecast {reason}"
    ):
        sweep(build, search)


def test_clipped_outliers_are_the_same_target_and_skill_compares_horizons():
    assert len(sweep(build, {"upper": [None, float(panel().max().max()) - 1]}).leaderboard) == 2
    assert len(sweep(build, {"horizon": [1, [1, 2]]}, metric="skill").leaderboard) == 2


def test_a_sweep_over_one_horizon_runs_with_a_warning():
    search, doubt = {"horizon": [12, 1]}, "though they forecast different steps.*1 against 12"
    with pytest.warns(DataFlowWarning, match=doubt):
        board = sweep(build, search).leaderboard
    assert board["mae"].tolist() == [backtest(build(horizon=h)).metrics["mae"] for h in (1, 12)]
    with pytest.warns(DataFlowWarning, match=f"On the validation part.*{doubt}"):
        backtest(build, TrainValidateTest(search))


def test_the_metric_of_one_step_compares_lists_that_share_it():
    assert len(sweep(build, {"horizon": [[1, 3], [2, 3]]}, metric="n2.x+3.mae").leaderboard) == 2


def test_entities_are_not_ranked_against_their_total():
    def summed(totals):
        total = [nodes.SumBy(dict.fromkeys("abc", "all"))] * totals
        return chain(panel(), nodes.Model(Ridge(), 1), *total)

    with pytest.raises(DataFlowError, match="'x' summed over different groups"):
        sweep(summed, {"totals": [0, 1]})
