"""Evaluating a fitted scikit-learn estimator, bit-exactly where it is linear."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.graph.data.values import Array, Floats

# By exact class: a subclass may predict in its own way.
_LINEAR_REGRESSORS = frozenset(
    """ARDRegression BayesianRidge ElasticNet ElasticNetCV HuberRegressor Lars LarsCV Lasso LassoCV
    LassoLars LassoLarsCV LassoLarsIC LinearRegression LinearSVR OrthogonalMatchingPursuit
    OrthogonalMatchingPursuitCV PassiveAggressiveRegressor QuantileRegressor Ridge RidgeCV
    SGDRegressor TheilSenRegressor""".split()
)
_PROJECTIONS = frozenset({"PCA", "TruncatedSVD"})
_LOGISTIC = frozenset({"LogisticRegression", "LogisticRegressionCV"})
_LINEAR_CLASSIFIERS = _LOGISTIC | frozenset(
    """LinearSVC PassiveAggressiveClassifier Perceptron RidgeClassifier RidgeClassifierCV
    SGDClassifier""".split()
)


def predict(estimator: Any, samples: pd.DataFrame | Floats) -> Array:
    last, features = _through_pipeline(estimator, samples)
    if _is_one_of(last, _LINEAR_REGRESSORS):
        return np.asarray(_scores(last, features)[0])
    if _is_one_of(last, _LINEAR_CLASSIFIERS):
        scores = _scores(last, features)
        winner = (scores[0] > 0).astype(np.intp) if len(scores) == 1 else scores.argmax(axis=0)
        return np.asarray(last.classes_[winner])
    return np.asarray(last.predict(features)).reshape(len(samples))


def is_linear(estimator: Any) -> bool:
    return _is_one_of(estimator, _LINEAR_REGRESSORS)


def predict_proba(estimator: Any, samples: pd.DataFrame) -> Floats:
    """(classes, samples)."""
    last, features = _through_pipeline(estimator, samples)
    if not _is_one_of(last, _LOGISTIC):
        return np.asarray(last.predict_proba(features), np.float64).T
    from dataflow_core.kernels import linear, pointwise

    scores = _scores(last, features)
    if len(scores) == 1:
        scores = np.vstack([np.zeros_like(scores), scores])
    odds = pointwise.exp(scores - scores.max(axis=0))
    return np.asarray(odds / linear.sum_and_count(odds, np.arange(len(odds)))[0])


def transform(estimator: Any, samples: pd.DataFrame) -> Floats:
    """(samples, features)."""
    last, features = _through_pipeline(estimator, samples)
    return _dense(_transform([("", last)], features)).reshape(len(samples), -1)


def names_out(transformer: Any, samples: pd.DataFrame) -> list[str]:
    try:
        return list(map(str, transformer.get_feature_names_out()))
    except AttributeError:
        count = transform(transformer, samples).shape[1]
        return list(samples) if count == samples.shape[1] else [f"x{at}" for at in range(count)]


def takes_nan(estimator: Any) -> bool:
    """Whether missing values may go in. A Pipeline takes them if an imputer comes in time."""
    from sklearn.pipeline import Pipeline

    for step in [s for _, s in estimator.steps] if isinstance(estimator, Pipeline) else [estimator]:
        if type(step).__module__.startswith("sklearn.impute"):
            return True
        tags = None if isinstance(step, type) else getattr(step, "__sklearn_tags__", None)
        if not (tags and tags().input_tags.allow_nan):
            return False
    return True


def weight_argument(estimator: Any) -> str | None:
    """The keyword under which `fit` takes sample weights; None if it does not."""
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = weight_argument(last)
        return inner and f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def _through_pipeline(estimator: Any, samples: Any) -> tuple[Any, Any]:
    from sklearn.pipeline import Pipeline

    while type(estimator) is Pipeline:
        if len(estimator) > 1:
            samples = _transform(estimator.steps[:-1], samples)
        estimator = estimator[-1]
    return estimator, samples


def _transform(steps: Sequence[tuple[str, Any]], samples: Any) -> Any:
    for _, step in steps:
        if step not in (None, "passthrough"):
            is_projection = _is_one_of(step, _PROJECTIONS) and not getattr(step, "whiten", False)
            samples = _project(step, samples) if is_projection else step.transform(samples)
    return samples


def _project(step: Any, features: Any) -> Floats:
    from dataflow_core.kernels import linear

    centred = _dense(features) - getattr(step, "mean_", 0.0)
    return np.column_stack([linear.dot(centred, axis, 0.0) for axis in step.components_])


def _dense(features: Any) -> Floats:
    return np.asarray(features.toarray() if hasattr(features, "toarray") else features, np.float64)


def _is_one_of(estimator: Any, names: frozenset[str]) -> bool:
    return type(estimator).__module__.startswith("sklearn.") and type(estimator).__name__ in names


def _scores(model: Any, features: Any) -> Floats:
    from dataflow_core.kernels import linear

    samples = _dense(features)
    weights = np.atleast_2d(np.asarray(model.coef_, np.float64))
    intercepts = np.broadcast_to(np.asarray(model.intercept_, np.float64), len(weights))
    return np.array([linear.dot(samples, w, b) for w, b in zip(weights, intercepts, strict=True)])
