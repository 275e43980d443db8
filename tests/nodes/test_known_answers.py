"""Test nodes on known answers: faults that similar tools have had, and figures of real data."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dataflow_core import Dag, DataFlowError, nodes
from dataflow_core.sources import Table
from tests.frames import (
    assert_close,
    assert_same_bits,
    chain,
    only,
    panel,
    public_data,
    series,
    through,
)

NAN = np.nan


def test_a_value_that_left_the_window_leaves_no_trace():
    result = through(series([200000, 0.2, 0.4, 0.6, 0.8]), nodes.RollingStd(3))
    assert result["x"].iloc[-1] == pytest.approx(0.2, rel=1e-12, abs=0)


def test_variance_is_accurate_at_a_high_level():
    values = 1e9 + np.random.default_rng(0).normal(size=61)
    exact = [Fraction(value) for value in values]
    mean = sum(exact) / 61
    expected = float(sum((value - mean) ** 2 for value in exact) / 60)
    assert through(series(values), nodes.RollingVar(61))["x"].iloc[-1] == pytest.approx(
        expected, 1e-13
    )


def test_bins_do_not_depend_on_the_first_row():
    days = series([1.0, 2, 3, 4, 5, 6], freq="1D")
    whole, late = (through(d, nodes.Resample("2D", "sum"), freq="1D") for d in (days, days[1:]))
    assert_same_bits(whole.iloc[-2:], late.iloc[-2:])
    assert whole["x"].tolist()[-2:] == [7, 11]


def test_the_day_that_daylight_saving_begins_has_23_hours():
    ones = series([1.0] * 96, "2021-03-13", tz="America/Los_Angeles")
    assert through(ones, nodes.Resample("1D", "sum"))["x"]["2021-03-15 00:00"] == 23


def test_hourly_bars_labelled_by_their_open_reach_a_faster_grid_when_they_close():
    dag = Dag()
    dag.add("fast", Table(series([0.0] * 9, "2024-01-01 09:15", "15min"), freq="15min"))
    hourly = series([100.0, 200], "2024-01-01 09:00", name="close")
    dag.add("slow", Table(hourly, freq="1h", label="start"))
    dag.add("both", nodes.AsOfJoin("1h"), "fast", "slow")
    close = only(dag.predict())["close"]
    assert_close(close, [NAN, NAN, NAN, 100, 100, 100, 100, 200, 200])
    assert dag.lookbacks == {"fast": 1, "slow": 2}


def test_one_series_joins_many_entities_until_the_tolerance_runs_out():
    dag = Dag()
    dag.add("prices", Table(panel(72), freq="1h"))
    dag.add("rate", Table(pd.DataFrame({"day": ["2024-01-01"], "rate": [5.0]}), "day", freq="1D"))
    dag.add("both", nodes.AsOfJoin("12h"), "prices", "rate")
    known = only(dag.predict())["rate"].dropna()
    assert known.shape == (13, 3)
    assert known.index[0] == pd.Timestamp("2024-01-02", tz="UTC")


def test_an_imputer_fills_with_what_it_was_fitted_on():
    dag = chain(series([1, 3, NAN, 100]), nodes.Transform(SimpleImputer()))
    assert only(dag.fit(end="2024-01-01 02:00").predict())["x"].tolist() == [1, 3, 2, 100]


def test_the_last_training_row_leaves_room_for_its_label():
    days = series(np.arange(1.0, 21), freq="1D")
    dag = chain(days, nodes.Model(KNeighborsRegressor(1), horizon=2), freq="1D")
    assert dag.fit(end="2024-01-11")["n0"].estimators_[2, None].n_samples_fit_ == 8
    assert only(dag.predict())["x"].max() == 10


def test_returns_invent_no_zero():
    assert_close(through(series([1, 2, NAN, 4]), nodes.Returns())["x"], [NAN, 1, NAN, NAN])


def test_forward_fill_stays_within_an_entity():
    data = panel(5, "ba")
    data["x", "a"] = NAN
    assert through(data, nodes.ForwardFill(3))["x", "a"].isna().all()


def test_models_by_entity_and_horizon_with_recency_weights():
    data = panel(120, "ab", gaps=0.05)
    model = nodes.Model(Ridge(), [1, 3], pooled=False, half_life=20)
    result = only(chain(data, model).fit().predict())
    rows = pd.DataFrame({"x": data["x", "b"], "y": data["x", "b"].shift(-3)}).reset_index().dropna()
    weights = 0.5 ** ((rows.index.max() - rows.index) / 20)
    expected = Ridge().fit(rows[["x"]], rows["y"], weights).predict(rows[["x"]])
    assert_close(result["x+3", "b"].iloc[rows.index], expected)


def test_a_classifier_in_a_pipeline_gives_labels_and_probabilities_bit_for_bit():
    data = series(np.random.default_rng(0).normal(size=200))
    data["state"] = np.where(data["x"].shift() > 0, "up", "down")
    pipeline = make_pipeline(StandardScaler(), LogisticRegression())
    reference = make_pipeline(StandardScaler(), LogisticRegression())
    reference.fit(data[["x"]][:-1], data["state"][1:])
    for probabilities in (False, True):
        model = nodes.Model(pipeline, 1, target="state", features="x", probabilities=probabilities)
        dag = chain(data, model).fit()
        assert_same_bits(dag.predict(tile=7), dag.predict())
        if probabilities:
            assert_close(only(dag.predict()), reference.predict_proba(data[["x"]]))
        else:
            assert list(only(dag.predict())["state"]) == list(reference.predict(data[["x"]]))


def test_other_estimators_agree_within_tolerance():
    dag = chain(panel(), nodes.Model(RandomForestRegressor(3, random_state=0), 1)).fit()
    assert_close(only(dag.predict(tile=50)), only(dag.predict()))


def test_feature_names_are_checked_at_predict(tmp_path):
    chain(panel(fields=("temp",)), nodes.Model(Ridge(), 1)).fit().save_state(tmp_path)
    with pytest.raises(DataFlowError, match="fitted on the feature 'temp'.*Did you mean 'tmp'"):
        chain(panel(fields=("tmp",)), nodes.Model(Ridge(), 1)).load_state(tmp_path).predict()


@pytest.mark.parametrize(
    ("name", "mean", "deviation", "digits"),
    [
        ("NumAcc3", 1000000.2, 0.1, 9),
        ("Michelso", 299.8524, 0.0790105478190518, 13),
        ("Lew", -177.435, 277.332168044316, 14),
    ],
)
def test_the_nist_reference_figures(name, mean, deviation, digits):
    (file,) = public_data("nist").glob(f"{name}*")
    data = series([float(word) for word in file.read_text().rpartition("--")[2].split()])
    found = [
        through(data, kind(len(data)))["x"].iloc[-1]
        for kind in (nodes.RollingMean, nodes.RollingStd)
    ]
    assert found[0] == pytest.approx(mean, rel=1e-14)
    assert found[1] == pytest.approx(deviation, rel=10**-digits, abs=0)


def test_the_grid_demand_errors():
    dag = Dag()
    path = public_data("grid_demand.csv.gz")
    time, region, demand, _ = pd.read_csv(path, nrows=1).columns
    dag.add("demand", Table(path, time, region, demand, freq="1h"))
    dag.add("lags", nodes.Lags([0, 1, 23, 24, 25, 167, 168]), "demand")
    dag.add("model", nodes.Model(LinearRegression(), 1, pooled=False), "lags", "demand")
    result = dag.fit(end="2019-01-01").predict(outputs=["model", "demand"])
    truth, forecast = result["demand"][demand], result["model"][demand].shift()
    errors = (truth - forecast).abs()["2019-01-01":]
    expected = {"CISO": 359, "ERCO": 259, "ISNE": 156, "NYIS": 104, "PJM": 782}
    assert errors.mean().round().to_dict() == expected
    persistence = truth.diff().abs()["2019-01-01":].where(errors.notna())
    assert persistence.mean().round().tolist() == [900, 1453, 441, 528, 2539]


def bike_features():
    dag = Dag()
    dag.add("count", Table(public_data("bike_hour.csv"), ["dteday", "hr"], fields="cnt"))
    dag.add("lags", nodes.Lags([1, 2, 3, 24, 25, 168, 169]), "count")
    dag.add("last", nodes.Lag(1), "count")
    kinds = {"mean": nodes.RollingMean, "max": nodes.RollingMax, "min": nodes.RollingMin}
    rolled = [dag.add(f"{k}{w}", kinds[k](w), "last") for w in (24, 168) for k in kinds]
    dag.add("features", nodes.Join(), "lags", **{name: name for name in rolled})
    return dag


def test_the_bike_features():
    features = only(bike_features().predict()).dropna()
    assert features.shape == (17_210, 13)
    last = [61, 90, 89, 49, 36, 12, 22, 113.708333, 315, 1, 74.422619, 315, 1]
    assert_close(features.iloc[-1], last, rtol=1e-8)
