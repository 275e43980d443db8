"""Text features reach each estimator as categories that are fixed at the fit."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from sklearn import compose, ensemble, preprocessing
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from xgboost import XGBRegressor

from dataflow_core import DataFlowError, ReplayClock, nodes
from dataflow_core.errors import DataFlowWarning
from dataflow_core.nodes.models import categories
from dataflow_core.nodes.models.model import linear_coefficients
from tests.frames import assert_close, assert_same_bits, chain, only, series

# In the order of their first rows, which is not the sorted one. Some trouble the libraries.
EFFECTS = {"shop": 5.0, "café, [bar]": -3.0, "10": 1.0, "<kiosk>": 9.0, "été": 0.0}
FEATURES = ["kind", "x"]
_random = np.random.default_rng(0)
DATA = series(_random.normal(size=120), name="x")
DATA["kind"] = [*EFFECTS, *_random.choice(list(EFFECTS), 115)]
DATA["y"] = DATA["x"] + DATA["kind"].map(EFFECTS)

TEXT = DATA[FEATURES]
NATIVE = TEXT.assign(kind=pd.Categorical(TEXT["kind"]).codes).astype({"kind": "category"})
ONE_HOT = pd.get_dummies(TEXT, dtype=float).set_axis(list("xabcde"), axis=1)


def boost(**options):
    settings = {"max_iter": 3, "min_samples_leaf": 3, "random_state": 0}
    return ensemble.HistGradientBoostingRegressor(**settings | options)


def light():
    options = {"min_child_samples": 3, "min_data_per_group": 3, "verbose": -1, "n_jobs": 1}
    return LGBMRegressor(n_estimators=3, **options)


def extreme(**options):
    return XGBRegressor(n_estimators=3, n_jobs=1, **options)


def columns(*transformers):
    return compose.make_column_transformer(*transformers, remainder="passthrough")


class MeanByKind(RegressorMixin, BaseEstimator):
    def fit(self, x, y):
        self.means_ = pd.Series(y).groupby(x["kind"].str.upper().to_numpy()).mean().to_dict()
        return self

    def predict(self, x):
        return x["kind"].str.upper().map(self.means_).to_numpy()


SCALE_X = preprocessing.StandardScaler(), ["x"]
TEXT_COLUMNS = compose.make_column_selector(dtype_exclude=["number", "category"])
# Each estimator, with the samples on which it gives the same numbers when it is fitted by hand.
CASES = {
    "boosting": (boost(), NATIVE),
    "LightGBM": (light(), NATIVE),
    "XGBoost": (extreme(), NATIVE),
    "ridge": (Ridge(), ONE_HOT),
    "own encoder": (
        make_pipeline(columns((preprocessing.OneHotEncoder(), ["kind"])), Ridge()),
        TEXT,
    ),
}
MORE_CASES = {
    "pipeline": (make_pipeline(extreme()), NATIVE),
    "search": (GridSearchCV(extreme(), {"max_depth": [1, 3]}, cv=2), NATIVE),
    "votes": (ensemble.VotingRegressor([("a", boost()), ("b", light())]), NATIVE),
    "stack": (ensemble.StackingRegressor([("a", extreme())], Ridge(), cv=2), NATIVE),
    "scaled target": (
        compose.TransformedTargetRegressor(light(), transformer=preprocessing.StandardScaler()),
        NATIVE,
    ),
    "passed on in a frame": (
        make_pipeline(columns(SCALE_X).set_output(transform="pandas"), light()),
        NATIVE,
    ),
    "passed on in an array": (make_pipeline(columns(SCALE_X), light()), ONE_HOT),
    "forest": (ensemble.RandomForestRegressor(2, random_state=0), ONE_HOT),
    "scaled": (make_pipeline(preprocessing.StandardScaler(), boost()), ONE_HOT),
    "mixed votes": (
        ensemble.VotingRegressor([("a", Ridge()), ("b", light()), ("c", extreme())]),
        ONE_HOT,
    ),
    "exact XGBoost": (extreme(tree_method="exact"), ONE_HOT),
    "search of methods": (GridSearchCV(extreme(), {"tree_method": ["exact"]}, cv=2), ONE_HOT),
    "search of steps": (
        GridSearchCV(make_pipeline(light()), {"lgbmregressor": [Ridge()]}, cv=2),
        ONE_HOT,
    ),
    "told by name": (boost(categorical_features=["kind"]), TEXT),
    "told by position": (boost(categorical_features=[0]), TEXT),
    "told after a step": (make_pipeline(columns(SCALE_X), boost(categorical_features=[1])), TEXT),
    "selected by dtype": (
        make_pipeline(columns((preprocessing.OrdinalEncoder(), TEXT_COLUMNS)), light()),
        TEXT,
    ),
    "selected in a second step": (
        make_pipeline(
            columns(SCALE_X).set_output(transform="pandas"),
            columns((preprocessing.OneHotEncoder(), ["remainder__kind"])),
            Ridge(),
        ),
        TEXT,
    ),
    "own estimator": (MeanByKind(), TEXT),
}


def model(estimator, **options):
    return nodes.Model(estimator, 0, **{"target": "y", "features": FEATURES} | options)


def by_hand(estimator, samples):
    estimator = clone(estimator)
    if samples is NATIVE:
        keys = [key for key in estimator.get_params() if key.endswith("enable_categorical")]
        estimator.set_params(**dict.fromkeys(keys, True))
    return estimator.fit(samples, DATA["y"].to_numpy())


@pytest.mark.parametrize(
    "name", [*CASES, *(pytest.param(name, marks=pytest.mark.slow) for name in MORE_CASES)]
)
def test_an_estimator_gets_the_form_that_it_takes_in_any_tile_and_after_loading(name, tmp_path):
    estimator, samples = (CASES | MORE_CASES)[name]
    fitted = chain(DATA, model(estimator)).fit()
    whole = only(fitted.predict())
    assert_close(whole["y"], by_hand(estimator, samples).predict(samples), rtol=1e-12)
    fitted.save_state(tmp_path)
    loaded = chain(DATA, model(estimator)).load_state(tmp_path)
    assert_same_bits(only(loaded.predict(end=DATA.index[5], tile=1)), whole[:5])


def test_a_stream_gives_the_bits_of_a_batch():
    fitted = chain(DATA, model(Ridge())).fit()
    ticks = fitted.stream(DATA.index[0], DATA.index[9], clock=ReplayClock())
    assert_same_bits(pd.concat([tick["n0"] for tick in ticks]), only(fitted.predict())[:9])


@pytest.mark.parametrize("name", ["boosting", "LightGBM", "XGBoost", "ridge"])
def test_a_new_category_counts_as_none_with_a_warning(name, tmp_path):
    estimator, samples = CASES[name]
    chain(DATA, model(estimator)).fit().save_state(tmp_path)
    later = chain(DATA.assign(kind="0 first"), model(estimator)).load_state(tmp_path)
    with pytest.warns(DataFlowWarning, match="fitted without '0 first' in its feature 'kind'"):
        found = only(later.predict())
    if samples is NATIVE:
        blank = NATIVE.assign(kind=NATIVE["kind"].where(NATIVE["x"].isna()))
    else:
        blank = (ONE_HOT * 0).assign(x=DATA["x"])
    assert_close(found["y"], by_hand(estimator, samples).predict(blank), rtol=1e-12)


@pytest.mark.parametrize("name", ["boosting", "XGBoost", "ridge"])
@pytest.mark.parametrize("gaps", [slice(0, 120, 3), slice(None)])
def test_missing_text_can_be_kept(name, gaps):
    data = DATA.copy()
    data.loc[data.index[gaps], "kind"] = None
    fitted = chain(data, model(CASES[name][0], missing="keep")).fit()
    whole = only(fitted.predict())
    assert whole["y"].notna().all()
    assert_same_bits(only(fitted.predict(end=DATA.index[2], tile=1)), whole[:2])


@pytest.mark.parametrize("told", ["from_dtype", ["x"], [1], [False, True]])
def test_boosting_tells_apart_more_categories_than_it_has_bins(told):
    number = np.arange(1200) % 300
    effects = np.random.default_rng(0).choice([0.0, 10.0], 300)
    data = series(effects[number], name="y").assign(kind=[f"k{n}" for n in number], x=1.0)
    data = pd.concat([data] * 3).set_axis(pd.date_range(data.index[0], periods=3600, freq="h"))
    estimator = boost(learning_rate=1, max_iter=10, categorical_features=told)
    found = only(chain(data, model(estimator)).fit().predict())
    assert (found["y"] - data["y"]).abs().max() < 0.1


def test_a_classifier_takes_text_too():
    data = DATA.assign(y=DATA["y"] > 3)
    found = only(chain(data, model(LogisticRegression(), probabilities=True)).fit().predict())
    expected = LogisticRegression().fit(ONE_HOT, data["y"]).predict_proba(ONE_HOT)
    assert_close(found, expected, rtol=1e-9)


def test_a_categorys_coefficient_has_its_name():
    node = chain(DATA, model(Ridge(1e-9))).fit()["n0"]
    found = linear_coefficients(node)
    assert found["kind=shop"] - found["kind=10"] == pytest.approx(4)


def test_numbers_in_place_of_text_are_refused(tmp_path):
    chain(DATA, model(Ridge())).fit().save_state(tmp_path)
    with pytest.raises(DataFlowError, match="text in the feature 'kind', which now holds numbers"):
        chain(DATA.assign(kind=10), model(Ridge())).load_state(tmp_path).predict()


def test_one_hot_columns_never_share_a_name():
    samples = pd.DataFrame({"k": ["a b", "a,b", "c"], "k=c": [7.0, 8.0, 9.0]})
    encoded = categories.encode_categories(samples, categories.learn_categories(samples), Ridge())
    assert encoded.to_numpy().tolist() == [[7, 1, 0, 0], [8, 0, 1, 0], [9, 0, 0, 1]]


def test_one_hot_columns_that_would_fill_the_memory_are_refused():
    samples = pd.DataFrame({"id": np.arange(30_000).astype(str)})
    with pytest.raises(DataFlowError, match=r"'id' has 30,000 categories.*TargetEncoder"):
        categories.encode_categories(samples, categories.learn_categories(samples), Ridge())
