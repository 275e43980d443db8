"""What the nodes that wrap a scikit-learn estimator share: samples, groups and missing values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices, listing
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entity, width
from dataflow_core.graph.data.values import Mask
from dataflow_core.graph.node import Builtin
from dataflow_core.nodes.columns import field_names
from dataflow_core.nodes.cross_section import entity_order
from dataflow_core.timeline.moments import Ints

Missing = Literal["drop", "keep"]
# A sample is one entity at one bar: (rows, bars) of a block's arrays.
Cells = tuple[Ints, Ints]


class Learning(Builtin):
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
        if isinstance(estimator, type) or not hasattr(estimator, "fit"):
            raise DataFlowError(
                f"{self._title} takes an estimator like Ridge(), not {estimator!r}."
            )
        if not hasattr(estimator, method):
            raise DataFlowError(
                f"{type(estimator).__name__} has no {method} method. nodes.Model takes regressors "
                "and classifiers, and nodes.Transform takes transformers."
            )
        if missing not in ("drop", "keep"):
            raise DataFlowError(f"{self._title}'s missing is {missing!r}; it is 'drop' or 'keep'.")
        self.estimator, self.pooled, self.missing = estimator, pooled, missing
        self.features = None if features is None else field_names(features, "features")

    def _groups(self, x: Block) -> Iterator[tuple[Entity | None, Ints]]:
        """Each estimator's entity, None if it is pooled, and its rows of the block."""
        if x.entities is None:
            yield None, np.zeros(1, np.int64)
        elif self.pooled:
            yield None, entity_order(x)
        else:
            yield from ((entity, np.array([row])) for row, entity in enumerate(x.entities))

    def _refuse_other_features(self, x: Block) -> None:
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

    def _usable(self, x: Block, empty_too: bool = False) -> Mask:
        """The cells that make a sample; as a rule, not those without any value."""
        present = np.zeros((width(x.entities), len(x.span)), np.int64)
        infinite = np.zeros(present.shape, bool)
        for name in self.features_:
            array = x.field(name)
            present += ~values.is_missing(array)
            if array.dtype == np.float64:
                infinite |= np.isinf(array)
        least = len(self.features_) if self.missing == "drop" else int(not empty_too)
        return np.asarray((present >= least) & ~infinite)

    def _samples(self, x: Block, cells: Cells) -> pd.DataFrame:
        columns = {}
        for name in self.features_:
            column = x.fields[name][cells]
            text = column.dtype == object
            columns[name] = values.to_pandas(column) if text else values.as_floats(column)
        return pd.DataFrame(columns, copy=False)


def cells_of(usable: Mask, rows: Ints) -> Cells:
    """The usable cells of these rows in time order, as an estimator's own splits assume."""
    bars, which = np.nonzero(usable[rows].T)
    return rows[which], bars
