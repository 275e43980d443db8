"""Functions that turn text features into the categories that an estimator takes.

The categories are fixed at the fit, so any tile and any live bar get the same codes:

    categories = learn_categories(samples)
    encoded = encode_categories(samples, categories, estimator)
    fitted = fitting.seeded_clone(estimator, encoded).fit(encoded, target)
    fitted.predict(encode_categories(new_samples, categories, estimator))

`text_support.py` decides which form an estimator gets.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.nodes.models import text_support
from dataflow_core.timeline.moments import Ints

# Each text column's categories, in the order of their codes.
Categories = Mapping[str, Sequence[str]]

# As floats, so many take 4 GB.
_MAX_ONE_HOT_CELLS = 500_000_000
# LightGBM or XGBoost refuses these in a column's name.
_RESERVED_CHARACTERS = re.compile(r'[\s\x00",:<\[\]{}]')


def learn_categories(samples: pd.DataFrame) -> dict[str, list[str]]:
    """Return the distinct values of each text column, sorted."""
    return {
        name: sorted(column.dropna().unique())
        for name, column in samples.items()
        if pd.api.types.is_string_dtype(column.dtype) or column.dtype == "category"
    }


def encode_categories(
    samples: pd.DataFrame, categories: Categories, estimator: Any
) -> pd.DataFrame:
    """Return the samples as the estimator is to be given them, at its fit and when it predicts.

    A text column becomes a pandas categorical or one-hot columns, or stays as it is for an
    estimator that encodes text itself. A value that is not among `categories` is treated as a
    missing one: it has no code, and is 0 in every one-hot column.

    Args:
        estimator: The estimator as the user gave it, not its fitted clone.
    """
    if not categories:
        return samples
    columns: dict[str, Any] = dict(samples.items())
    for name, known in categories.items():
        form = text_support.choose_form(estimator, name)
        if form == "text":
            continue
        codes = _find_codes(samples[name], known)
        if not known:
            # The fit saw no value, and some estimators refuse a column without categories.
            columns[name] = np.zeros(len(samples))
        elif form == "native":
            limit = text_support.category_limit(estimator) or len(known)
            columns[name], *further = _split_categorical(codes, known, limit)
            for number, part in enumerate(further, 2):
                columns[_unused_name(f"{name}#{number}", columns)] = part
        else:
            del columns[name]
            _require_room_for_one_hot(name, len(known), len(samples))
            for code, category in enumerate(known):
                columns[_unused_name(f"{name}={category}", columns)] = (codes == code).astype(float)
    return pd.DataFrame(columns, samples.index, copy=False)


def find_unseen(samples: pd.DataFrame, categories: Categories, estimator: Any) -> Categories:
    """Return the values that `encode_categories` treats as missing since the fit never saw them."""
    unseen = {
        name: sorted(set(samples[name].dropna().unique()).difference(known))
        for name, known in categories.items()
        if text_support.choose_form(estimator, name) != "text"
    }
    return {name: found for name, found in unseen.items() if found}


def _find_codes(column: pd.Series, known: Sequence[str]) -> Ints:
    """Return each value's position among the known categories, or -1 if it has none."""
    if pd.api.types.is_numeric_dtype(column.dtype) and column.notna().any():
        raise DataFlowError(
            f"It was fitted on text in the feature {column.name!r}, which now holds numbers. "
            "Restore its type or fit again."
        )
    positions, distinct = pd.factorize(column)
    codes = pd.Index(known, dtype=object).get_indexer(distinct.astype(object))
    # A missing value has the position -1, and so takes the code that is appended here.
    return np.asarray(np.append(codes, -1)[positions])


def _split_categorical(codes: Ints, known: Sequence[str], limit: int) -> list[pd.Categorical]:
    """Return categoricals of at most `limit` categories each. A value is missing in all but one.

    Unlike lumping the rare categories together, this lets a tree single out any of them.
    """
    parts = []
    for first in range(0, len(known), limit):
        is_inside = (first <= codes) & (codes < first + limit)
        labels = pd.Index(known[first : first + limit], dtype="str")
        parts.append(pd.Categorical.from_codes(np.where(is_inside, codes - first, -1), labels))
    return parts


def _unused_name(wanted: str, taken: Mapping[str, Any]) -> str:
    """Return a name for a new column that every estimator accepts, and that no other one has."""
    name = _RESERVED_CHARACTERS.sub("_", wanted)
    while name in taken:
        name += "_"
    return name


def _require_room_for_one_hot(name: str, category_count: int, sample_count: int) -> None:
    if category_count * sample_count > _MAX_ONE_HOT_CELLS:
        raise DataFlowError(
            f"The text feature {name!r} has {category_count:,} categories, and its estimator takes "
            f"only numbers: a column for each, on {sample_count:,} samples, would need over 4 GB. "
            "Leave the feature out, or use an estimator that takes categories, such as "
            "HistGradientBoostingRegressor, or put a TargetEncoder before it in a Pipeline."
        )
