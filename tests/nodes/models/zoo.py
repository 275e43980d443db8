"""Estimators to walk: all of scikit-learn's, and settings that change what a fit stores."""

import math
import warnings
from functools import partial

import numpy as np
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy import special, stats
from sklearn import compose, ensemble, feature_selection, linear_model, metrics, multioutput
from sklearn import gaussian_process as gp
from sklearn import model_selection as selection
from sklearn import preprocessing as pre
from sklearn.calibration import CalibratedClassifierCV
from sklearn.cluster import Birch
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.experimental import enable_halving_search_cv, enable_iterative_imputer  # noqa: F401
from sklearn.gaussian_process import kernels
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline, make_union
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from sklearn.utils import all_estimators
from xgboost import XGBClassifier, XGBRegressor, XGBRFClassifier, XGBRFRegressor
from xgboost.callback import LearningRateScheduler

# Whatever has one of these parameters gets this value, to be quick and repeatable.
_SMALL = {
    "cv": 2,
    "max_iter": 4,
    "max_subpopulation": 20,
    "n_components": 1,
    "n_estimators": 2,
    "n_quantiles": 10,
    "random_state": 0,
}
_OWN_ARGUMENTS = {
    "ColumnTransformer": {"transformers": [("scaled", pre.StandardScaler(), ["a"])]},
    "FeatureUnion": {"transformer_list": [("scaled", pre.StandardScaler()), ("pca", PCA(1))]},
    "LogisticRegressionCV": {"Cs": 2},
    "MissingIndicator": {"features": "all"},
    "OrthogonalMatchingPursuitCV": {"max_iter": 2},
    "RadiusNeighborsClassifier": {"radius": 9},
    "RadiusNeighborsRegressor": {"radius": 9},
    "SparseCoder": {"dictionary": np.eye(3)},
    "TSNE": {"max_iter": 250},
    "TunedThresholdClassifierCV": {"thresholds": 5},
}


def every(kind):
    """Each of scikit-learn's estimators of a kind, by name, small enough to fit at once."""
    inner = LogisticRegression() if kind == "classifier" else Ridge()
    members = {"estimator": inner, "estimators": [("one", inner), ("other", inner)]}
    found = {}
    for name, cls in all_estimators(kind):
        names = cls._get_param_names()
        arguments = {key: value for key, value in _SMALL.items() if key in names}
        if not name.startswith(("AdaBoost", "Bagging", "Iterative", "RANSAC")):
            arguments |= {key: value for key, value in members.items() if key in names}
        with warnings.catch_warnings(action="ignore"):
            found[name] = cls(**arguments | _OWN_ARGUMENTS.get(name, {}))
    return found


def halved(x):
    return x / 2


def mean_error(truth, forecast):
    return np.abs(truth - forecast).mean()


def squared_loss(truth, forecast):
    return forecast - truth, np.ones(len(truth))


def _after(transformer, estimator=None):
    return make_pipeline(transformer, estimator or KNeighborsRegressor(2))


_boost = partial(HistGradientBoostingRegressor, max_iter=2, min_samples_leaf=3, random_state=0)
_lgbm = partial(LGBMRegressor, n_estimators=3, min_child_samples=3, verbose=-1, n_jobs=1)
_lgbm_classifier = partial(LGBMClassifier, **_lgbm.keywords)
_xgb = partial(XGBRegressor, n_estimators=3, n_jobs=1)
_tree = DecisionTreeRegressor(max_depth=2, random_state=0)
_splits = selection.TimeSeriesSplit(2, gap=1)
_alphas = {"alpha": [0.1, 10]}
_function = pre.FunctionTransformer

REGRESSORS = {
    "categories by position": _boost(categorical_features=[2]),
    "categories by name": _boost(categorical_features=["c"], interaction_cst=[{0, 1}]),
    "early stopping": _boost(early_stopping=True, scoring="r2", monotonic_cst={"a": 1}),
    **{f"loss {loss}": _boost(loss=loss) for loss in ("absolute_error", "gamma", "poisson")},
    "loss quantile": _boost(loss="quantile", quantile=0.9),
    "boosting from a ridge": ensemble.GradientBoostingRegressor(
        n_estimators=2, loss="huber", init=Ridge(), subsample=0.8, random_state=0
    ),
    "out of bag": ensemble.BaggingRegressor(SVR(), 3, oob_score=True, random_state=0),
    "a generator's seed": ensemble.AdaBoostRegressor(
        Ridge(), n_estimators=2, random_state=np.random.RandomState(1)
    ),
    "stacked libraries": ensemble.StackingRegressor(
        [("lgbm", _lgbm()), ("xgb", _xgb()), ("none", "drop")], _tree, cv=2, passthrough=True
    ),
    "weighted votes": ensemble.VotingRegressor([("a", _tree), ("b", _lgbm())], weights=[1, 2]),
    "several outputs": multioutput.MultiOutputRegressor(_xgb()),
    "log target": compose.TransformedTargetRegressor(_tree, func=np.log, inverse_func=np.exp),
    "power target": compose.TransformedTargetRegressor(_tree, transformer=pre.PowerTransformer()),
    "lambda target": compose.TransformedTargetRegressor(
        _tree, func=lambda y: y + 1, inverse_func=lambda y: y - 1
    ),
    "columns": _after(
        compose.make_column_transformer(
            (pre.OneHotEncoder(min_frequency=2, drop="first"), ["c"]),
            (SimpleImputer(strategy=np.median), slice(0, 1)),
            (pre.SplineTransformer(), compose.make_column_selector("b", dtype_include=np.number)),
            remainder="passthrough",
        )
    ),
    "frames between steps": make_pipeline(
        PCA(2), compose.make_column_transformer(("passthrough", ["pca1"])), _tree
    ).set_output(transform="pandas"),
    "functions": _after(
        make_union(
            *map(_function, (np.log1p, special.expit, halved, abs, partial(np.round, decimals=1))),
            _function(np.clip, kw_args={"a_min": 0, "a_max": math.e}),
            _function(stats.norm(1, 2).cdf),
        )
    ),
    "clusters with cycles": _after(Birch(threshold=0.2, branching_factor=5)),
    "target encoding": _after(pre.TargetEncoder(cv=selection.KFold(2), target_type="continuous")),
    "best features": _after(feature_selection.SelectKBest(feature_selection.f_regression, k=2)),
    "elimination": feature_selection.RFECV(_tree, cv=_splits),
    "selection": _after(feature_selection.SequentialFeatureSelector(_tree, cv=2)),
    "grid search": selection.GridSearchCV(
        _after(pre.StandardScaler(), Ridge()),
        [{"ridge__alpha": np.logspace(0, 1, 2)}, {"ridge": [_tree], "standardscaler": [None]}],
        cv=_splits,
        scoring={"mae": "neg_mean_absolute_error", "own": metrics.make_scorer(mean_error)},
        refit="mae",
    ),
    "random search": selection.RandomizedSearchCV(
        _lgbm(),
        {"learning_rate": stats.loguniform(0.01, 1), "num_leaves": stats.randint(2, 9)},
        n_iter=2,
        cv=_splits,
        random_state=0,
    ),
    "halving grid search": selection.HalvingGridSearchCV(Ridge(), _alphas, cv=2, random_state=0),
    "halving random search": selection.HalvingRandomSearchCV(
        Ridge(), {"alpha": stats.expon()}, n_candidates=2, cv=2, random_state=0
    ),
    "kernels": gp.GaussianProcessRegressor(
        2 * kernels.Matern([1, 2, 3]) + kernels.DotProduct() ** 2 + kernels.WhiteKernel(),
        optimizer=None,
        random_state=0,
    ),
    "k-d tree": KNeighborsRegressor(algorithm="kd_tree", metric="chebyshev", weights="distance"),
    "ball tree": KNeighborsRegressor(
        algorithm="ball_tree", metric="mahalanobis", metric_params={"VI": np.eye(3)}
    ),
    "own metric": KNeighborsRegressor(algorithm="ball_tree", metric=mean_error),
    **{
        f"solver {solver}": MLPRegressor(
            hidden_layer_sizes=3, solver=solver, max_iter=3, early_stopping=True, random_state=0
        )
        for solver in ("adam", "lbfgs", "sgd")
    },
    "averaged descent": linear_model.SGDRegressor("huber", average=True, random_state=0),
    "a link function": linear_model.TweedieRegressor(power=1.5, link="log"),
    "LightGBM": _lgbm(subsample=0.5, subsample_freq=1),
    "LightGBM forest": _lgbm(boosting_type="rf", subsample=0.5, subsample_freq=1),
    "LightGBM linear": _lgbm(linear_tree=True, boosting_type="dart"),
    "LightGBM objective": _lgbm(objective=squared_loss),
    "XGBoost": _xgb(subsample=0.5, monotone_constraints={"a": 1}),
    "XGBoost forest": XGBRFRegressor(n_estimators=3, n_jobs=1),
    "XGBoost linear": _xgb(booster="gblinear"),
    "XGBoost objective": _xgb(objective=squared_loss, eval_metric=mean_error),
    "XGBoost callback": _xgb(booster="dart", callbacks=[LearningRateScheduler(halved)]),
}
_weights = {"down": 1, "up": 3}
CLASSIFIERS = {
    "categories": HistGradientBoostingClassifier(
        max_iter=2, categorical_features=[2], class_weight="balanced", random_state=0
    ),
    "exponential loss": ensemble.GradientBoostingClassifier(
        loss="exponential", n_estimators=2, random_state=0
    ),
    "weights": DecisionTreeClassifier(class_weight=_weights, max_depth=2, random_state=0),
    "isotonic": CalibratedClassifierCV(SVC(), method="isotonic", cv=_splits),
    "temperature": CalibratedClassifierCV(_lgbm_classifier(), method="temperature", cv=2),
    "soft votes": ensemble.VotingClassifier(
        [("a", KNeighborsClassifier()), ("b", XGBClassifier(n_estimators=2))], voting="soft"
    ),
    "search": selection.GridSearchCV(SVC(), {"C": [1, 2]}, cv=2, scoring="roc_auc"),
    "kernel": gp.GaussianProcessClassifier(kernels.RationalQuadratic(), random_state=0),
    "network": MLPClassifier(3, solver="lbfgs", max_iter=3, random_state=0),
    "modified Huber": linear_model.SGDClassifier("modified_huber", random_state=0),
    "LightGBM": _lgbm_classifier(class_weight=_weights),
    "XGBoost": XGBClassifier(n_estimators=3, n_jobs=1),
    "XGBoost forest": XGBRFClassifier(n_estimators=3, n_jobs=1),
}


def online():
    """Each regressor and classifier that has partial_fit."""
    found = every("regressor") | every("classifier")
    for name, estimator in found.items():
        if name.startswith(("MultiOutput", "OneVs")):
            cls = linear_model.SGDRegressor if "Regressor" in name else linear_model.SGDClassifier
            estimator.set_params(estimator=cls(random_state=0))
    return {name: item for name, item in found.items() if hasattr(item, "partial_fit")}
