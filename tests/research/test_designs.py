import os
import sqlite3

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, TimeSeriesSplit

from dataflow_core import Dag, DataFlowError, ReplayClock, node, nodes, research
from dataflow_core.research import (
    CrossValidation,
    Expanding,
    InSample,
    Rolling,
    TrainTest,
    TrainValidateTest,
    backtest,
    sweep,
)
from dataflow_core.sources import Table
from tests.frames import assert_same_bits, chain, long, only, panel, public_data, series

FRAME = panel(240, gaps=0.02)
ROWS = long(FRAME).assign(known=lambda table: table["time"])


def graph(window=3, data=FRAME):
    options = {"time": "time", "entity": "entity", "known_at": "known"} if "known" in data else {}
    dag = chain(data, nodes.RollingMean(window, 1), nodes.Lags([0, 1]), **options)
    dag.add("model", nodes.Model(Ridge(), 2), "n1", "data")
    return dag


def hours(folds):
    return ((folds.iloc[:, :4] - FRAME.index[0]) // pd.Timedelta("1h")).to_numpy().tolist()


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        (InSample(), [[0, 239, 0, 239]]),
        (TrainTest(0.25), [[0, 179, 180, 239]]),
        (TrainTest("2024-01-09", gap="5h"), [[0, 186, 192, 239]]),
        (CrossValidation(2, gap=3), [[0, 76, 80, 159], [0, 156, 160, 239]]),
        (Rolling("7D", "2D"), [[0, 167, 168, 215], [48, 215, 216, 239]]),
        (Expanding(200, 20, gap=2), [[0, 199, 202, 221], [0, 219, 222, 239]]),
    ],
)
def test_each_design_has_its_folds(design, expected):
    assert hours(backtest(graph(), design).folds) == expected


def test_an_option_beside_a_design_object_is_applied_or_refused():
    assert hours(backtest(graph(), TrainTest(0.25), gap=5).folds) == [[0, 174, 180, 239]]
    with pytest.raises(DataFlowError, match="The design InSample has no 'gap'"):
        backtest(graph(), InSample(), gap=5)


def test_a_fold_is_a_plain_fit_and_predict_and_its_errors_are_those_of_pandas():
    dag = graph()
    result = backtest(dag, TrainTest("2024-01-08"))
    assert dag["model"]._learned is None
    expected = dag.fit(end="2024-01-08").predict("2024-01-08")
    assert_same_bits(result.predictions, expected)
    truth = FRAME.shift(-2)["2024-01-08":]
    error, naive = (only(expected) - truth).abs(), (FRAME.ffill() - truth).abs()
    naive = naive.where(error.notna())
    assert result.metrics["mae"] == pytest.approx(np.nanmean(error))
    assert result.metrics["naive_mae"] == pytest.approx(np.nanmean(naive))
    np.testing.assert_allclose(result.errors("entity")["rmse"], np.sqrt((error**2).mean()))


@pytest.mark.parametrize(
    ("values", "mape"), [([0.0, 0, 4, 2, 1], (0 + 1 + 1 + 1) / 4), ([1.0, 0, 4, 2, 1], np.nan)]
)
def test_a_true_zero_is_no_percentage_error_if_it_is_hit_and_leaves_none_if_not(values, mape):
    forecast = {"output": "n0", "truth": "data", "horizon": 1}
    result = backtest(chain(series(values), nodes.Lag(0)), InSample(), forecast=forecast)
    np.testing.assert_equal(result.metrics["mape"], mape)


SEARCH = {"window": [1, 3, 30]}
DESIGNS = [
    InSample(),
    TrainTest(0.3, gap=4),
    TrainValidateTest(SEARCH),
    CrossValidation(3),
    CrossValidation(TimeSeriesSplit(3, max_train_size=50, gap=2)),
    Rolling("3D", "2D"),
    Expanding("3D", "2D"),
]


@pytest.mark.parametrize("design", DESIGNS, ids=repr)
def test_changing_all_data_after_a_folds_end_leaves_that_fold_unchanged(design):
    def run(rows):
        return backtest(
            lambda window=3: graph(window, rows), design, end="2024-01-10", embargo="0s"
        )

    before = run(ROWS)
    for number, fold in before.folds.iterrows():
        later = ROWS["time"] > fold["test_last"]
        revised = ROWS[~later].assign(x=-1.0, known=fold["test_last"] + pd.Timedelta("1min"))
        after = run(pd.concat([ROWS.assign(x=ROWS["x"].mask(later, 7.0)), revised]))
        own = slice(fold["test_first"], fold["test_last"])
        assert_same_bits(only(after.predictions)[own], only(before.predictions)[own])
        assert after.coefficients("model")[: number + 1].equals(
            before.coefficients("model")[: number + 1]
        )
        assert after.config == before.config


def test_a_choice_is_made_on_the_validation_part_alone():
    design = TrainValidateTest(SEARCH, validation="2D", test="2D")
    result = backtest(graph, design)
    by_hand = {
        w: backtest(graph(w), TrainTest("2D"), end="2024-01-09").metrics["mae"] for w in (1, 3, 30)
    }
    assert dict(zip(result.validation["window"], result.validation["mae"], strict=True)) == by_hand
    assert result.config == {"window": min(by_hand, key=by_hand.get)}
    assert hours(result.folds) == [[0, 191, 192, 239]]


def test_each_fit_sees_the_data_as_known_at_its_own_time():
    revised = ROWS[:30].assign(x=1.0, known=pd.Timestamp("2024-01-08 12:00Z"))
    clean, changed = (
        backtest(graph(data=rows), Expanding("7D", "1D"), embargo="0s").coefficients("model")
        for rows in (ROWS, pd.concat([ROWS, revised]))
    )
    assert (clean == changed).all(axis=1).tolist() == [True, False, False]


def test_late_rows_make_a_backtest_honest_and_streaming_gives_the_same_bits():
    rows = ROWS.assign(known=ROWS["known"] + pd.to_timedelta((ROWS.index % 17 == 0) * 1, "h"))
    runs = {
        mode: backtest(graph(data=rows), Rolling("7D", "2D"), embargo="0s", mode=mode).predictions
        for mode in (None, "streaming", "batch")
    }
    assert_same_bits(runs[None], runs["streaming"])
    assert not only(runs[None]).equals(only(runs["batch"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"design": CrossValidation(KFold(3))}, "trains on the future"),
        ({"design": TrainTest("2030-01-01")}, "none to test on"),
        ({"design": "roling"}, "Did you mean 'rolling'"),
        ({"design": "rolling", "train": "2D"}, "needs backtest.every"),
        ({"folds": 3}, "train_test has no 'folds'"),
        ({"embarg": "1h"}, "Did you mean 'embargo'"),
        ({"universe": ["a", "x"]}, "The universe has 'x'"),
        ({"executor": "dask"}, "Dask scheduler's address"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(DataFlowError, match=message):
        backtest(graph(), **options)


def test_a_universe_leaves_the_other_entities_out_of_the_fit():
    some = backtest(graph(), universe=["a", "c"]).predictions
    assert_same_bits(some, backtest(graph(data=FRAME.iloc[:, [0, 2]])).predictions)


def test_the_runners():
    rolling = research.RollingFitPredictDagRunner(graph(), "7D", "2D").run()
    assert rolling.metrics == backtest(graph(), Rolling("7D", "2D")).metrics
    once = research.FitPredictDagRunner(graph(), TrainTest("2D")).run()
    live = research.RealTimeDagRunner(once.fitted(), ReplayClock()).run("2024-01-09")
    assert_same_bits(live, once.predictions)


def test_a_signals_figures_are_those_worked_out_by_hand(tmp_path):
    dag = Dag()
    dag.add("signal", Table(series([2.0, -1, -3, 1, 0], freq="1D"), freq="1D"))
    dag.add("returns", Table(series([9.0, 0.1, 0.3, 0.1, 0.2], freq="1D"), freq="1D"))
    result = backtest(
        dag, InSample(), signal={"output": "signal", "truth": "returns", "cost": 0.01}
    )
    pnl = np.array([0.09, -0.32, -0.1, 0.18, -0.01])
    expected = {"hit_rate": 0.5, "pnl": pnl.sum(), "turnover": 1.2, "max_drawdown": 0.42}
    expected["sharpe"] = pnl.mean() / pnl.std(ddof=1) * 365.25**0.5
    expected["information_coefficient"] = pd.Series([2, -1, -3, 1]).corr(
        pd.Series([1, 3, 1, 2]), "spearman"
    )
    assert result.metrics == pytest.approx(expected)
    result.report(tmp_path / "report.html")
    assert "Sharpe ratio" in (tmp_path / "report.html").read_text()


def test_a_classifier_and_a_plain_function_are_scored_too():
    @node(per_entity=True)
    def rises(x):
        return x > 0

    dag = chain(FRAME, nodes.Diff(), rises())
    dag.add("model", nodes.Model(LogisticRegression(), 1), "n0", "n1")
    assert 0.3 < backtest(dag).metrics["mae"] < 0.7
    lagged = backtest(
        chain(FRAME, nodes.Lag(0)), forecast={"output": "n0", "truth": "data", "horizon": 3}
    )
    assert lagged.metrics["skill"] == 0


def test_a_sweep_computes_shared_work_once_and_goes_on_past_a_failure():
    calls = []

    @node(window=2)
    def costly(x):
        calls.append(len(x))
        return x - x.shift()

    @node
    def fussy(x, window=1):
        return x / (window - 3) if window != 3 else x["absent"]

    def build(window, alpha):
        dag = chain(FRAME, costly(), nodes.RollingMean(window, 1), fussy(window=window))
        dag.add("model", nodes.Model(Ridge(alpha), 1), "n2", "n0")
        return dag

    done = sweep(build, {"window": [2, 3, 4, 0], "alpha": [1.0, 1e4]}, check=False)
    assert len(calls) == 2
    board = done.leaderboard
    assert board["mae"][:4].is_monotonic_increasing
    assert board["error"].str.extract("(KeyError|window is 0)")[0].count() == 4
    assert done.results[board.index[0]].metrics == backtest(build, overrides=done.best).metrics
    with pytest.raises(DataFlowError, match="takes up to 10,000"):
        sweep(build, {"window": range(10**6), "alpha": range(10**6)})


def test_configs_that_differ_only_inside_an_opaque_object_share_no_work():
    def build(level):
        database = sqlite3.connect(":memory:", check_same_thread=False)
        database.execute(f"PRAGMA user_version = {level}")

        def raised(x):
            assert os.getenv("PATH")
            return x + database.execute("PRAGMA user_version").fetchone()[0]

        return chain(series([0.0] * 10), node(raised)())

    forecast = {"output": "n0", "truth": "data", "horizon": 1}
    done = sweep(build, {"level": [1, 2]}, forecast=forecast)
    assert [result.metrics["mae"] for result in done.results] == [1, 2]


@pytest.mark.slow
def test_scikit_learns_published_errors_on_the_bike_data():
    dag = Dag()
    dag.add("cnt", Table(public_data("bike_hour.csv"), ["dteday", "hr"], fields="cnt"))
    dag.add("lags", nodes.Lags([1, 2, 3, 24, 25, 168, 169]), "cnt")
    dag.add("last", nodes.Lag(1), "cnt")
    kinds = nodes.RollingMean, nodes.RollingMax, nodes.RollingMin
    rolled = [dag.add(f"{k.__name__}{w}", k(w), "last") for w in (24, 168) for k in kinds]
    dag.add("features", nodes.Join(), "lags", **{id: id for id in rolled})
    dag.add("model", nodes.Model(HistGradientBoostingRegressor(), 0), "features", "cnt")
    start = only(dag.predict(outputs="cnt")).index[169]
    splitter = TimeSeriesSplit(n_splits=3, gap=48, max_train_size=10000, test_size=3000)
    errors = backtest(dag, CrossValidation(splitter), start, workers=1).errors("fold")
    np.testing.assert_allclose(
        errors["mape"], [0.45822978, 0.2825124, 0.36374485], atol=5e-9, rtol=0
    )
