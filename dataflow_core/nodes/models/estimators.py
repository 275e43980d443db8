"""Functions that evaluate a fitted scikit-learn estimator, bit-exactly where it is linear.

scikit-learn multiplies through BLAS, whose last bits depend on the number of samples, and so on the
tile. Linear models and projections are therefore computed here, in a fixed order, from their fitted
coefficients. Any other estimator is called as it is.
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, plural
from dataflow_core.graph.data import values
from dataflow_core.graph.data.values import Array, Floats, Kind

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
    """Return a regressor's prediction, or a classifier's label, for each sample.

    A linear classifier's labels are masked where a missing value leaves it without a score.
    """
    final_step, features = _apply_leading_steps(estimator, samples)
    if _is_one_of(final_step, _LINEAR_REGRESSORS):
        return np.asarray(_linear_scores(final_step, features)[0])
    if _is_one_of(final_step, _LINEAR_CLASSIFIERS):
        scores = _linear_scores(final_step, features)
        winner = (scores[0] > 0).astype(np.intp) if len(scores) == 1 else scores.argmax(axis=0)
        return np.ma.MaskedArray(final_step.classes_[winner], np.isnan(scores).any(axis=0))
    predictions = np.asarray(final_step.predict(features))
    if predictions.size != len(samples):
        raise DataFlowError(
            f"{type(final_step).__name__} gave an array of shape {predictions.shape} for "
            f"{plural(len(samples), 'sample')}, but a forecast is one value. For several, such as "
            "quantiles, add a node for each."
        )
    return predictions.reshape(len(samples))


def as_field(predictions: Array, kind: Kind) -> Array:
    """Return predictions as a field of this kind, or raise if that would change a label."""
    present = ~np.ma.getmaskarray(predictions)
    labels = np.ma.getdata(predictions)[present]
    field = values.blank(len(predictions), kind)
    field[present] = labels
    if kind in ("integer", "boolean") and (changed := field[present] != labels).any():
        raise DataFlowError(
            f"Its classifier predicted {labels[changed][0]}, which is no {kind} label. Make it a "
            "regressor, or have it predict one of its classes."
        )
    return field


def classes_of(classifier: Any) -> Array:
    """Return a fitted classifier's labels, also if it is made for several targets."""
    classes = classifier.classes_
    is_nested = isinstance(classes, list) and isinstance(classes[0], np.ndarray)
    return np.asarray(classes[0] if is_nested else classes)


def is_linear(estimator: Any) -> bool:
    """Return whether the estimator is a plain linear regressor of scikit-learn, in no Pipeline."""
    return _is_one_of(estimator, _LINEAR_REGRESSORS)


def predict_proba(estimator: Any, samples: pd.DataFrame) -> Floats:
    """Return a classifier's probabilities, as (classes, samples)."""
    final_step, features = _apply_leading_steps(estimator, samples)
    if not _is_one_of(final_step, _LOGISTIC):
        # A classifier for several targets gives a list, of which there is one item here.
        table = np.asarray(final_step.predict_proba(features), np.float64).reshape(len(samples), -1)
        if type(final_step).__name__ == "ClassifierChain":
            # It gives only the probability of the second class.
            table = np.hstack([1 - table, table])
        return table.T
    from dataflow_core.kernels import linear, pointwise

    scores = _linear_scores(final_step, features)
    if len(scores) == 1:
        scores = np.vstack([np.zeros_like(scores), scores])
    odds = pointwise.exp(scores - scores.max(axis=0))
    return np.asarray(odds / linear.sum_and_count(odds, np.arange(len(odds)))[0])


def transform(estimator: Any, samples: pd.DataFrame) -> Array:
    """Return a transformer's output as a dense array of (samples, features), of any dtype."""
    final_step, features = _apply_leading_steps(estimator, samples)
    output = _apply_step(final_step, features)
    table = np.asarray(output.toarray() if hasattr(output, "toarray") else output)
    if table.shape[:1] != (len(samples),):
        raise DataFlowError(
            f"{type(final_step).__name__} gave an array of shape {table.shape} for "
            f"{plural(len(samples), 'sample')}. It must give one row for each."
        )
    return table.reshape(len(samples), -1)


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


def _apply_leading_steps(estimator: Any, samples: Any) -> tuple[Any, Any]:
    """Return a Pipeline's final step, and the samples as its earlier steps transform them.

    Any other estimator comes back as it is, with the samples unchanged.
    """
    from sklearn.pipeline import Pipeline

    while type(estimator) is Pipeline:
        steps = [step for _, step in estimator.steps]
        for step, following in itertools.pairwise(steps):
            samples = _apply_step(step, samples)
            names = getattr(following, "feature_names_in_", None)
            if names is not None and isinstance(samples, np.ndarray):
                # After `set_output` it was fitted on a frame, but `_project` gives an array.
                samples = pd.DataFrame(samples, columns=names)
        estimator = steps[-1]
    return estimator, samples


def _apply_step(step: Any, samples: Any) -> Any:
    """Pass the samples through one transformer of a Pipeline."""
    if step in (None, "passthrough"):
        return samples
    is_projection = _is_one_of(step, _PROJECTIONS) and not getattr(step, "whiten", False)
    return _project(step, samples) if is_projection else step.transform(samples)


def _project(step: Any, features: Any) -> Floats:
    """Apply a fitted PCA or TruncatedSVD, with each sum in feature order."""
    from dataflow_core.kernels import linear

    centred = _dense(features) - getattr(step, "mean_", 0.0)
    axes = np.asarray(step.components_, np.float64)
    return np.column_stack([linear.dot(centred, axis, 0.0) for axis in axes])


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
