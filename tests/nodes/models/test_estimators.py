"""Every estimator fits, saves without pickle, loads, and predicts as it does on its own."""

import warnings

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.base import clone

from dataflow_core import DataFlowError, Node, ReplayClock, load_system, nodes, research
from dataflow_core.errors import DataFlowWarning
from tests.forking import run_forked
from tests.frames import assert_close, assert_same_bits, chain, only, series, through
from tests.nodes.models import zoo
from tests.site import DAY

# With so few rows and iterations, many estimators warn that they have not converged.
pytestmark = pytest.mark.filterwarnings("ignore", "error::dataflow_core.errors.DataFlowWarning")

_random = np.random.default_rng(0)
DATA = series(_random.uniform(1, 2, 48), name="a")
DATA["b"], DATA["c"] = _random.uniform(1, 2, 48), _random.integers(0, 3, 48).astype(float)
DATA["y"] = (DATA["a"] + DATA["b"] * DATA["c"]).shift(fill_value=2) + _random.uniform(0, 1, 48)
DATA["state"] = np.where(DATA["y"] > DATA["y"].median(), "up", "down")
FEATURES = ["a", "b", "c"]

REGRESSORS = zoo.every("regressor") | zoo.REGRESSORS
CLASSIFIERS = zoo.every("classifier") | zoo.CLASSIFIERS
TRANSFORMERS = zoo.every("transformer")
# They stand for the rest in the quick tests, a second process, the cache and the registry.
TYPICAL = ["categories by position", "StackingRegressor", "lambda target", "random search"]
TYPICAL += ["functions", "XGBoost"]

# What does not run in Transform, by the reason, with the words of its error. No regressor or
# classifier is refused by Model.
NO_TRANSFORM = {
    ("it needs a target", "learns from a target"): """CCA GenericUnivariateSelect IsotonicRegression
        LinearDiscriminantAnalysis NeighborhoodComponentsAnalysis PLSCanonical PLSRegression PLSSVD
        RFE RFECV SelectFdr SelectFpr SelectFromModel SelectFwe SelectKBest SelectPercentile
        SequentialFeatureSelector StackingClassifier StackingRegressor TargetEncoder
        VotingClassifier VotingRegressor""",
    ("it cannot transform new rows", "no transform method"): "TSNE",
    ("it takes labels, dicts, documents, images or a kernel", "failed to fit"): """DictVectorizer
        FeatureHasher HashingVectorizer KernelCenterer LabelBinarizer LabelEncoder
        MultiLabelBinarizer PatchExtractor""",
}
REFUSED = {name: words for (_, words), names in NO_TRANSFORM.items() for name in names.split()}


def walk(names):
    """Mark all but the typical ones as slow."""
    return [pytest.param(n, marks=() if n in TYPICAL else pytest.mark.slow) for n in names]


def saved_and_loaded(build, folder):
    """Return a node's predictions, having checked that its loaded state gives the same bits."""
    fitted = chain(DATA, build()).fit()
    fitted.save_state(folder)
    found = only(chain(DATA, build()).load_state(folder).predict())
    assert_same_bits(found, only(fitted.predict()))
    return found


def fitted_directly(estimator, features, target):
    name = type(estimator).__name__
    takes_column = name.startswith(("MultiOutput", "MultiTask")) or name.endswith("Chain")
    target = target.to_numpy()[1:]
    return clone(estimator).fit(features[:-1], target[:, None] if takes_column else target)


@pytest.mark.parametrize("name", walk(REGRESSORS))
def test_a_regressor(name, tmp_path):
    estimator, features = REGRESSORS[name], ["a"] if name == "IsotonicRegression" else FEATURES
    found = saved_and_loaded(
        lambda: nodes.Model(estimator, 1, target="y", features=features), tmp_path
    )
    expected = fitted_directly(estimator, DATA[features], DATA["y"]).predict(DATA[features])
    assert_close(found["y"], expected.ravel(), rtol=1e-13)


@pytest.mark.parametrize("name", walk(CLASSIFIERS))
def test_a_classifier(name, tmp_path):
    estimator, x = CLASSIFIERS[name], DATA[FEATURES]
    takes_codes = name.startswith("XGBoost") or name == "ClassifierChain"
    labels = (DATA["state"] == "up").astype(int) if takes_codes else DATA["state"]
    direct = fitted_directly(estimator, x, labels)
    options = {"target": "state", "features": FEATURES}
    found = saved_and_loaded(lambda: nodes.Model(estimator, 1, **options), tmp_path)
    assert list(found["state"] == "up") == [label in ("up", 1) for label in direct.predict(x).flat]
    assert set(found["state"]) <= {"up", "down"}
    if hasattr(direct, "predict_proba"):
        model = nodes.Model(estimator, 1, probabilities=True, **options)
        found = only(chain(DATA, model).fit().predict())
        assert list(found) == ["state=down", "state=up"]
        expected = np.reshape(direct.predict_proba(x), (len(x), -1))[:, -1]
        assert_close(found["state=up"], expected, rtol=1e-13)


@pytest.mark.parametrize("name", walk(TRANSFORMERS))
def test_a_transformer(name, tmp_path):
    estimator, x = TRANSFORMERS[name], DATA[FEATURES]
    if name in REFUSED:
        with pytest.raises(DataFlowError, match=REFUSED[name]):
            chain(DATA, nodes.Transform(estimator, features=FEATURES)).fit()
        return
    found = saved_and_loaded(lambda: nodes.Transform(estimator, features=FEATURES), tmp_path)
    expected = clone(estimator).fit(x).transform(x)
    assert_close(found, expected.toarray() if hasattr(expected, "toarray") else expected)


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        pytest.param(name, estimator, id=name, marks=pytest.mark.slow)
        for name, estimator in zoo.online().items()
    ],
)
def test_an_online_estimator_goes_on_from_its_checkpoint(name, estimator, tmp_path):
    data = DATA[:8].assign(y=DATA["c"])
    classes = [0, 1, 2] if name in CLASSIFIERS else None
    model = nodes.OnlineModel(estimator, 1, "2024-01-01", target="y", features="a", classes=classes)
    direct, x, y = clone(estimator), data[["a"]].to_numpy(), data["y"].to_numpy()
    is_multi = name.startswith("MultiOutput")
    options = {"classes": [classes] if is_multi else classes} if classes else {}
    for bar in range(7):
        direct.partial_fit(x[[bar]], y[[bar + 1], None] if is_multi else y[[bar + 1]], **options)
    for start, end in [(0, 7), (7, 8)]:
        interval = (data.index[0] + pd.Timedelta(hours=hours) for hours in (start, end))
        kept = {"clock": ReplayClock(), "checkpoint": tmp_path / "checkpoint"}
        *_, last = chain(data, model).stream(*interval, **kept)
    assert_close(last["n0"]["y"], direct.predict(x[[7]]).ravel(), rtol=1e-13)


class Boosters(Node):
    def fit(self, x):
        features, y = x[FEATURES], x["y"]
        quiet = {"verbose": -1, "min_data_in_leaf": 3}
        self.light_ = lightgbm.train(quiet, lightgbm.Dataset(features, y), 3)
        self.extreme_ = xgboost.train({}, xgboost.DMatrix(features, y), 3)

    def predict(self, x):
        light = self.light_.predict(x[FEATURES])
        extreme = self.extreme_.predict(xgboost.DMatrix(x[FEATURES]))
        return pd.DataFrame({"light": light, "extreme": extreme}, x.index)


def test_a_users_node_keeps_raw_boosters(tmp_path):
    direct = Boosters()
    direct.fit(DATA)
    assert_same_bits(saved_and_loaded(Boosters, tmp_path), through(direct.predict(DATA)))


def typical_graph():
    dag = chain(DATA)
    for name in TYPICAL:
        dag.add(name, nodes.Model(REGRESSORS[name], 1, target="y", features=FEATURES), "data")
    return dag


def load_typical_graph(folder):
    with warnings.catch_warnings(action="error", category=DataFlowWarning):
        pd.to_pickle(dict(typical_graph().load_state(folder).predict()), folder / "found")


@pytest.mark.slow
def test_another_process_loads_the_same_bits_without_a_warning(tmp_path):
    fitted = typical_graph().fit()
    fitted.save_state(tmp_path)
    run_forked(load_typical_graph, tmp_path)
    assert_same_bits(pd.read_pickle(tmp_path / "found"), dict(fitted.predict()))


@pytest.mark.slow
def test_the_cache_gives_each_fit_back(tmp_path):
    design, cache = research.TrainTest(8), tmp_path / "cache"
    first, second = (research.backtest(typical_graph(), design, cache=cache) for _ in range(2))
    fits = second.cache.loc[[f"{name} (fit)" for name in TYPICAL]]
    assert fits["why"].tolist() == [""] * len(TYPICAL)
    assert fits["hits"].tolist() == [1] * len(TYPICAL)
    assert_same_bits(dict(second.predictions), dict(first.predictions))


def test_a_model_version_gives_the_bits_of_a_direct_fit(site):
    site.write_code(
        rest="""
        from lightgbm import LGBMRegressor
        from scipy import special, stats
        from sklearn import ensemble, model_selection, pipeline, preprocessing
        from xgboost import XGBRegressor

        steps = [preprocessing.FunctionTransformer(f) for f in (lambda x: x - 100, special.expit)]
        search = model_selection.RandomizedSearchCV(Ridge(), {"alpha": stats.expon()}, n_iter=2)
        members = [
            ("light", LGBMRegressor(n_estimators=2, verbose=-1)),
            ("extreme", XGBRegressor(n_estimators=2)),
            ("search", pipeline.make_pipeline(*steps, search)),
        ]
        stack = ensemble.StackingRegressor(members, cv=2)
        dag.add("model", nodes.Model(stack, 2, target="x"), "own", "data")
    """
    )
    site.fit()
    site.predict(DAY[0], "2024-01-08 03:00")
    found = site.published().sort_values(["time", "entity"])["value"]
    direct = load_system(site.path).fit(end="2024-01-07")
    expected = direct.simulate(DAY[0], "2024-01-08 03:00", embargo="10min")["model"]
    assert_close(found, expected.to_numpy().ravel(), rtol=1e-13)
