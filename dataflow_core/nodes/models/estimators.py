"""Functions that evaluate a fitted scikit-learn estimator, bit-exactly where it is linear.

scikit-learn multiplies through BLAS, whose last bits depend on the number of samples, and so on the
tile. Linear models and projections are therefore computed here, in a fixed order, from their fitted
coefficients. Any other estimator is called as it is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.graph.data.values import Array, Floats

# These are matched by exact class, since a subclass may predict in its own way.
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
    """Return a regressor's prediction, or a classifier's label, for each sample."""
    final_step, features = _apply_leading_steps(estimator, samples)
    if _is_one_of(final_step, _LINEAR_REGRESSORS):
        return np.asarray(_linear_scores(final_step, features)[0])
    if _is_one_of(final_step, _LINEAR_CLASSIFIERS):
        scores = _linear_scores(final_step, features)
        winner = (scores[0] > 0).astype(np.intp) if len(scores) == 1 else scores.argmax(axis=0)
        return np.asarray(final_step.classes_[winner])
    return np.asarray(final_step.predict(features)).reshape(len(samples))


def is_linear(estimator: Any) -> bool:
    """Return whether the estimator is a plain linear regressor of scikit-learn, in no Pipeline."""
    return _is_one_of(estimator, _LINEAR_REGRESSORS)


def predict_proba(estimator: Any, samples: pd.DataFrame) -> Floats:
    """Return a classifier's probabilities, as (classes, samples)."""
    final_step, features = _apply_leading_steps(estimator, samples)
    if not _is_one_of(final_step, _LOGISTIC):
        return np.asarray(final_step.predict_proba(features), np.float64).T
    from dataflow_core.kernels import linear, pointwise

    scores = _linear_scores(final_step, features)
    if len(scores) == 1:
        scores = np.vstack([np.zeros_like(scores), scores])
    odds = pointwise.exp(scores - scores.max(axis=0))
    return np.asarray(odds / linear.sum_and_count(odds, np.arange(len(odds)))[0])


def transform(estimator: Any, samples: pd.DataFrame) -> Floats:
    """Return a transformer's output as a dense array of (samples, features)."""
    final_step, features = _apply_leading_steps(estimator, samples)
    return _dense(_apply_steps([("", final_step)], features)).reshape(len(samples), -1)


def output_names(transformer: Any, samples: pd.DataFrame) -> list[str]:
    """Return the names of a fitted transformer's output features.

    Without `get_feature_names_out`, they are the input's names if there are as many, or else x0,
    x1...
    """
    try:
        return list(map(str, transformer.get_feature_names_out()))
    except AttributeError:
        count = transform(transformer, samples).shape[1]
        return list(samples) if count == samples.shape[1] else [f"x{i}" for i in range(count)]


def takes_nan(estimator: Any) -> bool:
    """Return whether the estimator accepts missing values.

    A Pipeline does if all its steps do, up to its first imputer.
    """
    from sklearn.pipeline import Pipeline

    is_pipeline = isinstance(estimator, Pipeline)
    steps = [step for _, step in estimator.steps] if is_pipeline else [estimator]
    for step in steps:
        if type(step).__module__.startswith("sklearn.impute"):
            return True
        tags = None if isinstance(step, type) else getattr(step, "__sklearn_tags__", None)
        if not (tags and tags().input_tags.allow_nan):
            return False
    return True


def weight_argument(estimator: Any) -> str | None:
    """Return the keyword under which `fit` takes sample weights, or None if it takes none."""
    from sklearn.pipeline import Pipeline
    from sklearn.utils.validation import has_fit_parameter

    if isinstance(estimator, Pipeline):
        name, final_step = estimator.steps[-1]
        keyword = weight_argument(final_step)
        return None if keyword is None else f"{name}__{keyword}"
    return "sample_weight" if has_fit_parameter(estimator, "sample_weight") else None


def _apply_leading_steps(estimator: Any, samples: Any) -> tuple[Any, Any]:
    """Return a Pipeline's final step, and the samples as its earlier steps transform them.

    Any other estimator comes back as it is, with the samples unchanged.
    """
    from sklearn.pipeline import Pipeline

    while type(estimator) is Pipeline:
        if len(estimator) > 1:
            samples = _apply_steps(estimator.steps[:-1], samples)
        estimator = estimator[-1]
    return estimator, samples


def _apply_steps(steps: Sequence[tuple[str, Any]], samples: Any) -> Any:
    """Pass the samples through a Pipeline's (name, transformer) steps."""
    for _, step in steps:
        if step not in (None, "passthrough"):
            is_projection = _is_one_of(step, _PROJECTIONS) and not getattr(step, "whiten", False)
            samples = _project(step, samples) if is_projection else step.transform(samples)
    return samples


def _project(step: Any, features: Any) -> Floats:
    """Apply a fitted PCA or TruncatedSVD, with each sum in feature order."""
    from dataflow_core.kernels import linear

    centred = _dense(features) - getattr(step, "mean_", 0.0)
    return np.column_stack([linear.dot(centred, axis, 0.0) for axis in step.components_])


def _dense(features: Any) -> Floats:
    return np.asarray(features.toarray() if hasattr(features, "toarray") else features, np.float64)


def _is_one_of(estimator: Any, names: frozenset[str]) -> bool:
    """Return whether the estimator's own class is one of these scikit-learn classes."""
    return type(estimator).__module__.startswith("sklearn.") and type(estimator).__name__ in names


def _linear_scores(model: Any, features: Any) -> Floats:
    """Return a linear model's decision function, as (rows of coefficients, samples)."""
    from dataflow_core.kernels import linear

    samples = _dense(features)
    weights = np.atleast_2d(np.asarray(model.coef_, np.float64))
    intercepts = np.broadcast_to(np.asarray(model.intercept_, np.float64), len(weights))
    return np.array([linear.dot(samples, w, b) for w, b in zip(weights, intercepts, strict=True)])
