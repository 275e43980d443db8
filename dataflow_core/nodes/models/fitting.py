"""Functions that prepare an estimator's fit: its seeds, its weights and the form of its target."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pandas as pd

from dataflow_core.graph.data.values import Array
from dataflow_core.nodes.models import text_support

# Without a random_state, these libraries use fixed seeds of their own.
_SELF_SEEDING = frozenset({"lightgbm", "xgboost"})


def seeded_clone(estimator: Any, samples: pd.DataFrame | None = None) -> Any:
    """Return an unfitted copy in which each `random_state` of None has a seed.

    Otherwise each fit would give other numbers. The outermost seed is 0, and the others count up,
    so that two like members of an ensemble still differ.

    Args:
        samples: What the copy is to be fitted on. It is set up to accept their categoricals.
    """
    from sklearn.base import clone

    copy = clone(estimator)
    for seed, part in enumerate(list(_unseeded_parts(copy))):
        if hasattr(part, "set_params"):
            part.set_params(random_state=seed)
        else:
            part.random_state = seed
    if samples is not None:
        text_support.enable_categories(copy, samples)
    return copy


def _unseeded_parts(value: Any) -> Iterator[Any]:
    """Yield the estimators and the shuffling splitters in a value that have no seed."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _unseeded_parts(item)
    elif isinstance(value, type) or type(value).__name__ == "FrozenEstimator":
        # A clone shares these with the original.
        return
    elif hasattr(value, "get_params"):
        parameters = value.get_params(deep=False)
        if parameters.get("random_state", 0) is None and not _SELF_SEEDING & _packages(value):
            yield value
        yield from _unseeded_parts(parameters)
    elif hasattr(value, "get_n_splits") and getattr(value, "shuffle", True):
        yield from [value] if getattr(value, "random_state", 0) is None else []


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

    if has_fit_parameter(estimator, "sample_weight"):
        return "sample_weight"
    keywords = {weight_argument(inner) for inner in _inner_estimators(estimator)}
    keyword = keywords.pop() if len(keywords) == 1 else None
    if keyword and isinstance(estimator, Pipeline):
        return f"{estimator.steps[-1][0]}__{keyword}"
    # An ensemble hands its members nothing but plain weights.
    return None if hasattr(estimator, "estimators") and keyword != "sample_weight" else keyword


def needs_target_column(estimator: Any) -> bool:
    """Return whether an estimator is made for several targets, and so takes one as a column."""
    from sklearn.base import BaseEstimator
    from sklearn.utils import get_tags

    parts = [part for part in _wrapped_estimators(estimator) if isinstance(part, BaseEstimator)]
    return not all(get_tags(part).target_tags.single_output for part in parts)


def needs_class_codes(classifier: Any, labels: Array) -> bool:
    """Return whether a classifier takes only the labels 0, 1, 2..., and these are others."""
    takes_only_codes = any(
        "xgboost" in _packages(part) or type(part).__name__ == "ClassifierChain"
        for part in _wrapped_estimators(classifier)
    )
    return takes_only_codes and (found := set(labels.tolist())) != set(range(len(found)))


def chooses_its_final_step(estimator: Any) -> bool:
    """Return whether only a fit shows which methods an estimator has, as in a stack or a search."""
    return any(
        hasattr(part, name)
        for part in _wrapped_estimators(estimator)
        for name in ("final_estimator", "param_grid", "param_distributions")
    )


def _wrapped_estimators(estimator: Any) -> Iterator[Any]:
    """Yield an estimator, and those to which it passes its target on, at any depth."""
    yield estimator
    for inner in _inner_estimators(estimator):
        yield from _wrapped_estimators(inner)


def _inner_estimators(estimator: Any) -> list[Any]:
    """Return the estimators to which a meta-estimator of scikit-learn passes its target on."""
    name = type(estimator).__name__
    if not type(estimator).__module__.startswith("sklearn.") or name == "FrozenEstimator":
        return []
    given = vars(estimator)
    named = given.get("steps", [])[-1:] or given.get("estimators", [])
    inner = [given.get("estimator"), given.get("regressor"), *(pair[-1] for pair in named)]
    return [part for part in inner if hasattr(part, "fit")]


def _packages(estimator: Any) -> set[str]:
    """Return the packages that define an estimator's class and its bases."""
    return {cls.__module__.partition(".")[0] for cls in type(estimator).__mro__}
