"""The base of the nodes that fit a scikit-learn estimator: samples, groups and missing values."""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices, listing, plural, warn
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entity, entity_count
from dataflow_core.graph.data.values import Array, Mask
from dataflow_core.graph.node import Builtin
from dataflow_core.nodes.columns import parse_field_names
from dataflow_core.nodes.cross_section import entity_order
from dataflow_core.nodes.models import fitting
from dataflow_core.timeline.moments import Ints

_log = logging.getLogger(__name__)

Missing = Literal["drop", "keep"]
# A cell is one entity at one bar, and gives one sample. These index a block's arrays: (rows, bars).
Cells = tuple[Ints, Ints]


class Learning(Builtin):
    """The base of nodes that fit an estimator on samples, each of one entity at one bar.

    A subclass calls `_set_estimator` in `__init__`. It overrides `_learn`, which sets `features_`
    and whatever else it learns, and `_apply`.

    Attributes:
        features_: The fields that it was fitted on, in the order in which the estimator gets them.
    """

    per_entity = True

    features_: list[str]

    def _set_estimator(
        self,
        estimator: Any,
        method: str,
        features: str | Sequence[str] | None,
        pooled: bool,
        missing: Missing,
    ) -> None:
        """Check and store the shared arguments. The estimator must have `fit` and `method`."""
        if isinstance(estimator, type) or not hasattr(estimator, "fit"):
            raise DataFlowError(
                f"{self._title} takes an estimator like Ridge(), not {estimator!r}."
            )
        if not fitting.chooses_its_final_step(estimator):
            require_method(estimator, method)
        if missing not in ("drop", "keep"):
            raise DataFlowError(f"{self._title}'s missing is {missing!r}; it is 'drop' or 'keep'.")
        self.estimator, self.pooled, self.missing = estimator, pooled, missing
        self.features = None if features is None else parse_field_names(features, "features")

    def _groups(self, x: Block) -> Iterator[tuple[Entity | None, Ints]]:
        """Yield each estimator's entity, or None if it is pooled, with its rows of the block."""
        if x.entities is None:
            yield None, np.zeros(1, np.int64)
        elif self.pooled:
            yield None, entity_order(x)
        else:
            for row, entity in enumerate(x.entities):
                yield entity, np.array([row])

    def _require_fitted_features(self, x: Block) -> None:
        """Raise if the input lacks a feature of the fit, or would now give one more."""
        for name in self.features_:
            if name not in x.fields:
                raise DataFlowError(
                    f"It was fitted on the feature {name!r}, but its input now has: "
                    f"{choices(name, x.fields)} Restore the feature or fit again."
                )
        new = [name for name in self.features or x.fields if name not in self.features_]
        if new:
            raise DataFlowError(
                f"It was fitted without the features {listing(new)}. Fit again, or name the "
                "features with features=."
            )

    def _require_fitted_entities(self, x: Block, fitted: Collection[Entity | None]) -> None:
        """Raise if the input's entities are not of the kind that it has estimators for.

        Every output would be missing, as if each entity were new.
        """
        found = [entity for entity, _ in self._groups(x)]
        if found and not set(map(_describe_entity, found)) & set(map(_describe_entity, fitted)):
            raise DataFlowError(
                f"It was fitted with pooled=False on {_describe_entity(next(iter(fitted)))}, but "
                f"its input now has {_describe_entity(found[0])}. Restore them or fit again."
            )

    def _require_distinct_integers(self, x: Block) -> None:
        """Raise if two integers of a feature would reach the estimator as one float.

        Any other rounding, as of a time in nanoseconds, is far below what a fit can tell.
        """
        for name in self.features_:
            array = x.field(name)
            large = np.unique(array[values.exceeds(array, values.MAX_EXACT_INTEGER - 1)])
            if len(np.unique(large.astype(float))) < len(large):
                raise DataFlowError(
                    f"An estimator gets floats, in which different integers of field {name!r} "
                    f"would be equal. {values.LARGE_INTEGER_REPAIR}"
                )

    def _report_unused_samples(
        self, node_id: str, x: Block, usable: Mask, target: Mapping[str, Array]
    ) -> None:
        """Warn of infinite values, and log how many samples a fit left out for their features.

        That is logged as a warning if they are the majority. A cell without any feature is no
        sample, so it does not count.
        """
        features = {name: x.fields[name] for name in self.features_}
        gaps = {name: values.is_missing(array) for name, array in features.items()}
        offered = ~np.logical_and.reduce(list(gaps.values()))
        total, left_out = int(offered.sum()), int((offered & ~usable).sum())
        infinite = [
            f"{name!r} has {count:,}"
            for name, array in (features | dict(target)).items()
            if array.dtype == np.float64 and (count := int(np.isinf(array).sum()))
        ]
        if infinite:
            warn(
                f"Node {node_id!r} is fitted without the samples that hold an infinite value: "
                f"{listing(infinite)}. Replace or clip them above it."
            )
        if left_out:
            costs = {name: int((offered & gap).sum()) for name, gap in gaps.items()}
            worst = max(costs, key=costs.__getitem__)
            _log.log(
                logging.WARNING if 2 * left_out > total else logging.INFO,
                "Node %r is fitted without %s of %s, which lack a finite feature. %r lacks %s.",
                *(node_id, f"{left_out:,}", plural(total, "sample"), worst, f"{costs[worst]:,}"),
            )

    def _usable_cells(self, x: Block, allow_empty: bool = False) -> Mask:
        """Return a mask of the cells that make a sample.

        A cell with an infinite feature never does. With `missing="drop"` a cell needs all its
        features. With "keep" it needs one, or none if `allow_empty`.
        """
        present = np.zeros((entity_count(x.entities), len(x.span)), np.int64)
        infinite = np.zeros(present.shape, bool)
        for name in self.features_:
            array = x.field(name)
            present += ~values.is_missing(array)
            if array.dtype == np.float64:
                infinite |= np.isinf(array)
        min_present = 0 if allow_empty else 1
        if self.missing == "drop":
            min_present = len(self.features_)
        return np.asarray((present >= min_present) & ~infinite)

    def _samples(self, x: Block, cells: Cells) -> pd.DataFrame:
        """Return the estimator's input: a row for each cell, and a column for each feature."""
        columns = {}
        for name in self.features_:
            column = x.fields[name][cells]
            is_text = column.dtype == object
            columns[name] = values.to_pandas(column) if is_text else values.as_floats(column)
        return pd.DataFrame(columns, copy=False)


def require_method(estimator: Any, method: str) -> None:
    """Raise unless the estimator has the method that its node calls."""
    if not hasattr(estimator, method):
        raise DataFlowError(
            f"{type(estimator).__name__} has no {method} method. nodes.Model takes regressors "
            "and classifiers, and nodes.Transform takes transformers."
        )


def choose_target_field(y: Block, target: str | None) -> str:
    """Return the name of the field to forecast: `target`, or else the input's only field."""
    if target is None and len(y.fields) > 1:
        raise DataFlowError(f"Say which field to forecast with target=: {listing(y.fields)}.")
    return target or next(iter(y.fields))


def _describe_entity(entity: Entity | None) -> str:
    if entity is None:
        return "a stream without entities"
    return f"entities that are {'text' if isinstance(entity, str) else 'numbers'}"


def select_cells(usable: Mask, rows: Ints) -> Cells:
    """Return the usable cells of these rows in time order, as an estimator's own splits assume."""
    bars, row_numbers = np.nonzero(usable[rows].T)
    return rows[row_numbers], bars
