"""No sample, label or seed is dropped, changed or left to chance without a word."""

import logging

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import RandomForestRegressor, VotingRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge, SGDRegressor
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.naive_bayes import MultinomialNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.tree import DecisionTreeClassifier
from xgboost import XGBClassifier, XGBRegressor

from dataflow_core import DataFlowError, nodes, research
from dataflow_core.errors import DataFlowWarning
from tests.frames import assert_close, assert_same_bits, chain, only, panel, series, through

X = series(np.random.default_rng(0).uniform(0, 2, 40))
IS_HIGH = X["x"] > 1
LARGE = 2**53


def forecast(data, estimator, horizon=0, **options):
    options = {"target": "y", "features": "x"} | options
    return only(chain(data, nodes.Model(estimator, horizon, **options)).fit().predict())


def test_a_fit_without_seeds_can_be_repeated_and_its_members_differ():
    forests = [(name, RandomForestRegressor(2)) for name in "ab"]
    search = GridSearchCV(VotingRegressor(forests), {"weights": [None]}, cv=KFold(2, shuffle=True))
    first, second = (chain(X, nodes.Model(search, 1)).fit() for _ in range(2))
    assert_same_bits(first.predict(), second.predict())
    searches = [dag["n0"].estimators_[1, None] for dag in (first, second)]
    assert searches[0].best_score_ == searches[1].best_score_
    a, b = (member.predict(X) for member in searches[0].best_estimator_.estimators_)
    assert (a != b).any()
    assert search.cv.random_state is forests[0][1].random_state is None


def test_a_warm_start_carries_nothing_from_an_earlier_fit():
    def scores(warm_start):
        model = nodes.Model(SGDRegressor(warm_start=warm_start, random_state=0, tol=1), 1)
        return research.backtest(chain(X, model).fit(), research.Expanding(20, 10)).predictions

    assert_same_bits(dict(scores(True)), dict(scores(False)))


class Floored(Ridge):
    def predict(self, x):
        return np.maximum(super().predict(x), 3)


@pytest.mark.parametrize("estimator", [Floored(), PoissonRegressor()], ids=repr)
def test_an_estimator_that_only_looks_linear_predicts_in_its_own_way(estimator):
    data = X.assign(y=np.exp(X["x"]))
    assert_close(forecast(data, estimator)["y"], estimator.fit(X, data["y"]).predict(X), 1e-14)


@pytest.mark.parametrize("estimator", [DecisionTreeClassifier(), XGBClassifier(n_estimators=9)])
@pytest.mark.parametrize("labels", [(False, True), (-1, 1), (LARGE, LARGE + 1), ("01", "1")])
def test_labels_come_back_as_they_were(estimator, labels):
    data = X.assign(y=np.where(IS_HIGH, *labels))
    assert_same_bits(forecast(data, estimator), through(data[["y"]]))


def test_a_loaded_classifier_keeps_its_weights_for_false_and_true(tmp_path):
    def build():
        estimator = LogisticRegression(class_weight={False: 1, True: 5})
        return chain(X.assign(y=IS_HIGH), nodes.Model(estimator, 1, target="y"))

    build().fit().save_state(tmp_path)
    assert build().load_state(tmp_path)["n0"].estimators_[1, None].class_weight == {0: 1, 1: 5}


class Halfway(ClassifierMixin, BaseEstimator):
    def fit(self, x, y):
        self.classes_ = np.unique(y)

    def predict(self, x):
        return np.full(len(x), self.classes_.mean())


def test_a_prediction_that_is_no_label_is_not_rounded():
    with pytest.raises(DataFlowError, match="predicted 0.5, which is no integer label"):
        forecast(X.assign(y=IS_HIGH * 1), Halfway())


def test_a_linear_classifier_gives_no_label_for_a_gap():
    data = X.assign(z=[1.0] * 39 + [np.nan], y=np.where(IS_HIGH, "up", "down"))
    model = nodes.Model(LogisticRegression(), 1, target="y", features=["x", "z"], missing="keep")
    assert list(only(chain(data, model).fit().predict())["y"].isna()) == [False] * 39 + [True]


@pytest.mark.parametrize(
    ("estimator", "options", "words"),
    [
        (
            XGBRegressor(objective="reg:quantileerror", quantile_alpha=[0.1, 0.9], n_estimators=1),
            {},
            "one value",
        ),
        (GaussianMixture(), {"probabilities": True}, "needs a classifier"),
        (GridSearchCV(Ridge(), {"alpha": [1]}, refit=False), {}, "has no predict"),
    ],
)
def test_what_gives_no_forecast_is_refused(estimator, options, words):
    with pytest.raises(DataFlowError, match=words):
        forecast(X.assign(y=X["x"]), estimator, **options)


def test_weights_reach_an_estimator_inside_others():
    data, weights = X.assign(y=X["x"] ** 2), 0.5 ** (np.arange(40)[::-1] / 5)
    inner = TransformedTargetRegressor(VotingRegressor([("only", Ridge())]))
    expected = Ridge().fit(X, data["y"], weights).predict(X)
    assert_close(forecast(data, make_pipeline(inner), half_life=5)["y"], expected)


def test_the_order_of_features_and_entities_may_change_after_a_fit(tmp_path):
    data = panel(30, "ab", ("x", "y"))
    fitted, turned = (
        chain(frame, nodes.Model(Ridge(), 1, target="y", pooled=False))
        for frame in (data, data.iloc[:, ::-1])
    )
    fitted.fit().save_state(tmp_path)
    found = only(turned.load_state(tmp_path).predict())
    assert_same_bits(found.sort_index(axis=1), only(fitted.predict()))


@pytest.mark.parametrize("data", [panel(30, [1, 2]), X], ids=["numbers", "none"])
def test_entities_of_another_kind_are_refused_and_not_left_empty(data, tmp_path):
    chain(panel(30, "12"), nodes.Model(Ridge(), 1, pooled=False)).fit().save_state(tmp_path)
    with pytest.raises(DataFlowError, match="fitted with pooled=False on entities that are text"):
        chain(data, nodes.Model(Ridge(), 1, pooled=False)).load_state(tmp_path).predict()


def test_infinite_values_are_counted_in_a_warning():
    data = X.assign(y=X["x"] * 2)
    data.iloc[[3, 4], 0], data.iloc[9, 1] = np.inf, -np.inf
    with pytest.warns(DataFlowWarning, match="'n0' .* infinite value: 'x' has 2, 'y' has 1"):
        found = forecast(data, Ridge())
    rest = data.drop(data.index[[3, 4, 9]])
    assert_close(found["y"][rest.index], Ridge().fit(rest[["x"]], rest["y"]).predict(rest[["x"]]))


@pytest.mark.parametrize(("gaps", "level"), [(3, logging.INFO), (30, logging.WARNING)])
def test_samples_with_gaps_are_counted_in_the_log(gaps, level, caplog):
    data = X.assign(late=[np.nan] * gaps + [1.0] * (40 - gaps))
    with caplog.at_level(logging.INFO, "dataflow_core.nodes"):
        chain(data, nodes.Transform(StandardScaler(), missing="drop")).fit()
    ((_, found, message),) = caplog.record_tuples
    assert found == level
    assert f"without {gaps} of 40 samples" in message
    assert f"'late' lacks {gaps}" in message


def test_text_that_a_transformer_passes_on_stays_text():
    data = X.assign(store=np.where(IS_HIGH, "007", "7"))
    columns = make_column_transformer((StandardScaler(), ["x"]), remainder="passthrough")
    found = only(chain(data, nodes.Transform(columns)).fit().predict())
    assert list(found["remainder__store"]) == list(data["store"])
    assert_close(found["standardscaler__x"], (X["x"] - X["x"].mean()) / X["x"].std(ddof=0))


def test_a_transformers_outputs_do_not_overwrite_each_other():
    twice = FunctionTransformer(
        lambda x: np.hstack([x, -x]), feature_names_out=lambda _, names: [*names, *names]
    )
    with pytest.raises(DataFlowError, match="several outputs named x"):
        chain(X, nodes.Transform(twice)).fit()


def online(labels, classes):
    data = pd.DataFrame({"low": ~IS_HIGH, "high": IS_HIGH}).assign(y=np.where(IS_HIGH, *labels))
    data["y"] = data["y"].shift(fill_value=labels[0])
    options = {"target": "y", "features": ["low", "high"], "classes": classes}
    return through(data, nodes.OnlineModel(MultinomialNB(), 1, "2024-01-01", **options))["y"]


@pytest.mark.parametrize("labels", [(LARGE, LARGE + 1), ("up", "down"), (True, False)])
def test_an_online_classifier_keeps_its_labels_apart(labels):
    assert online(labels, labels)[-20:].tolist() == np.where(IS_HIGH, *labels)[-20:].tolist()


def test_an_online_classifier_refuses_a_label_that_it_was_not_told_of():
    with pytest.raises(DataFlowError, match="label 2, which is not among its classes: 0, 1"):
        online((1, 2), [0, 1])
