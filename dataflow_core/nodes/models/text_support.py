"""Functions that find out, from an unfitted estimator, in which form it takes a text feature.

| Form | For |
|---|---|
| "native" | Boosted trees that split on a pandas categorical, and wrappers that hand them one |
| "text" | An estimator that encodes text itself, or that may, such as one from another library |
| "one-hot" | Any other, which takes only numbers |
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import pandas as pd

Form = Literal["native", "text", "one-hot"]

_KNOWN_LIBRARIES = ("sklearn", "lightgbm", "xgboost")
# The parts of scikit-learn that take text, or that may be set up to.
_TEXT_READERS = frozenset(
    """ColumnTransformer CountVectorizer FeatureHasher FrozenEstimator FunctionTransformer
    HashingVectorizer OneHotEncoder OrdinalEncoder TargetEncoder TfidfVectorizer""".split()
)
# The meta-estimators that hand a frame on with its dtypes. The others make an array of it.
_FRAME_KEEPERS = frozenset(
    """CalibratedClassifierCV FixedThresholdClassifier GridSearchCV HalvingGridSearchCV
    HalvingRandomSearchCV MultiOutputClassifier MultiOutputRegressor OneVsRestClassifier Pipeline
    RandomizedSearchCV StackingClassifier StackingRegressor TransformedTargetRegressor
    TunedThresholdClassifierCV VotingClassifier VotingRegressor""".split()
)
# A search over one of these may try a value that rules categories out.
_DECISIVE_PARAMETERS = frozenset(
    {"booster", "categorical_features", "enable_categorical", "max_bins", "tree_method"}
)


def choose_form(estimator: Any, column: str) -> Form:
    """Return the form in which an estimator is to get this text column."""
    parts = list(_parts(estimator))
    # A second ColumnTransformer may take the column under the name that the first gave it.
    selects_twice = sum(_is_one_of(part, {"ColumnTransformer"}) for part in parts) > 1
    if selects_twice or any(_may_read_text(part, column) for part in parts):
        return "text"
    if all(_keeps_categories(part) for part in parts):
        return "native"
    # Boosting encodes the columns that it is told of, also if they reach it in an array.
    return "text" if any(_names_its_categories(part) for part in parts) else "one-hot"


def category_limit(estimator: Any) -> int | None:
    """Return the most categories that the estimator takes in one column, or None for any number."""
    return min((part.max_bins for part in _parts(estimator) if _is_histogram(part)), default=None)


def enable_categories(estimator: Any, samples: pd.DataFrame) -> None:
    """Set an unfitted estimator's parameters so that it accepts the samples' categoricals."""
    is_categorical = (samples.dtypes == "category").to_numpy()
    for part in _parts(estimator) if is_categorical.any() else ():
        if _library(part) == "xgboost":
            part.set_params(enable_categorical=True)
        elif _names_its_categories(part):
            named = np.asarray(part.categorical_features)
            if named.dtype == bool:
                named = np.flatnonzero(named)
            keys = np.arange(samples.shape[1]) if named.dtype.kind in "iu" else samples.columns
            part.set_params(categorical_features=sorted({*named.tolist(), *keys[is_categorical]}))


def _parts(value: Any) -> Iterator[Any]:
    """Yield each estimator in a value that gets the features, with a search's candidates."""
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _parts(item)
    elif hasattr(value, "fit") and not isinstance(value, type):
        yield value
        if _library(value) == "sklearn" and not _is_one_of(value, _TEXT_READERS):
            parameters = value.get_params(deep=False)
            # These get the target, and the members' forecasts.
            parameters.pop("transformer", None)
            if not parameters.get("passthrough"):
                parameters.pop("final_estimator", None)
            yield from _parts(parameters)


def _may_read_text(part: Any, column: str) -> bool:
    if _is_one_of(part, {"ColumnTransformer"}):
        return not _passes_through(part, column)
    if _is_one_of(part, {"FunctionTransformer"}):
        return not isinstance(part.func, np.ufunc)
    return _library(part) not in _KNOWN_LIBRARIES or _is_one_of(part, _TEXT_READERS)


def _passes_through(transformer: Any, column: str) -> bool:
    """Return whether a ColumnTransformer is sure to pass a text column on, as its remainder."""
    for _, _, selection in transformer.transformers:
        if type(selection).__name__ == "make_column_selector":
            names = selection(pd.DataFrame({column: pd.Series(dtype="str")}))
        else:
            names = np.ravel(selection).tolist()
        if column in names or not all(isinstance(name, str) for name in names):
            return False
    return bool(transformer.remainder == "passthrough")


def _keeps_categories(part: Any) -> bool:
    """Return whether one part splits on a categorical column, or hands it on unchanged."""
    if _library(part) == "xgboost":
        return bool(part.booster != "gblinear" and part.tree_method != "exact")
    if _is_histogram(part):
        return part.categorical_features is not None
    if _is_one_of(part, {"ColumnTransformer"}):
        # scikit-learn has no public way to read what `set_output` has set.
        return bool(vars(part).get("_sklearn_output_config", {}).get("transform") == "pandas")
    if _is_one_of(part, _FRAME_KEEPERS):
        is_decisive = bool(_searched_parameters(part) & _DECISIVE_PARAMETERS)
        return not is_decisive and not getattr(part, "passthrough", False)
    return _library(part) == "lightgbm"


def _searched_parameters(part: Any) -> set[str]:
    """Return the names of the parameters that a search tries, without their steps' names."""
    grids = getattr(part, "param_grid", None) or getattr(part, "param_distributions", [])
    grids = [grids] if isinstance(grids, dict) else grids
    return {key.rpartition("__")[2] for grid in grids for key in grid}


def _names_its_categories(part: Any) -> bool:
    """Return whether it is a HistGradientBoosting that was told which features are categories."""
    return _is_histogram(part) and not isinstance(part.categorical_features, str | None)


def _is_histogram(part: Any) -> bool:
    return _is_one_of(part, {"HistGradientBoostingClassifier", "HistGradientBoostingRegressor"})


def _is_one_of(part: Any, names: frozenset[str] | set[str]) -> bool:
    """Return whether a part is of one of these scikit-learn classes, or of a subclass."""
    classes = (cls for cls in type(part).__mro__ if cls.__module__.startswith("sklearn."))
    return any(cls.__name__ in names for cls in classes)


def _library(part: Any) -> str:
    """Return the package that defines a part's `fit`, which a plain subclass inherits."""
    owner = next((cls for cls in type(part).__mro__ if "fit" in vars(cls)), type(part))
    return owner.__module__.partition(".")[0]
