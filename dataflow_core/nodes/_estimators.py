"""Evaluating a fitted scikit-learn estimator, bit-exactly where it is linear."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.graph.values import Array, Floats

# By exact class: a subclass may predict in its own way.
_LINEAR_REGRESSORS = frozenset(
    """ARDRegression BayesianRidge ElasticNet ElasticNetCV HuberRegressor Lars LarsCV Lasso LassoCV
    LassoLars LassoLarsCV LassoLarsIC LinearRegression LinearSVR OrthogonalMatchingPursuit
    OrthogonalMatchingPursuitCV PassiveAggressiveRegressor QuantileRegressor Ridge RidgeCV
    SGDRegressor TheilSenRegressor""".split()
)
_LOGISTIC = frozenset({"LogisticRegression", "LogisticRegressionCV"})
_LINEAR_CLASSIFIERS = _LOGISTIC | frozenset(
    """LinearSVC PassiveAggressiveClassifier Perceptron RidgeClassifier RidgeClassifierCV
    SGDClassifier""".split()
)


def predict(estimator: Any, samples: pd.DataFrame) -> Array:
    last, features = _through_pipeline(estimator, samples)
    if _is_one_of(last, _LINEAR_REGRESSORS):
        return np.asarray(_scores(last, features)[0])
    if _is_one_of(last, _LINEAR_CLASSIFIERS):
        scores = _scores(last, features)
        winner = (scores[0] > 0).astype(np.intp) if len(scores) == 1 else scores.argmax(axis=0)
        return np.asarray(last.classes_[winner])
    return np.asarray(last.predict(features)).reshape(len(samples))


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
            samples = step.transform(samples)
    return samples


def _is_one_of(estimator: Any, names: frozenset[str]) -> bool:
    return type(estimator).__module__.startswith("sklearn.") and type(estimator).__name__ in names


def _scores(model: Any, features: Any) -> Floats:
    from dataflow_core.kernels import linear

    dense = features.toarray() if hasattr(features, "toarray") else features
    samples = np.asarray(dense, np.float64)
    weights = np.atleast_2d(np.asarray(model.coef_, np.float64))
    intercepts = np.broadcast_to(np.asarray(model.intercept_, np.float64), len(weights))
    return np.array([linear.dot(samples, w, b) for w, b in zip(weights, intercepts, strict=True)])
