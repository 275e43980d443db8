"""The `Transform` node, which computes features with a scikit-learn transformer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Call
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entity, entity_count
from dataflow_core.kernels.nans import canonicalize_nans
from dataflow_core.nodes.models import estimators
from dataflow_core.nodes.models.base import Learning, Missing, select_cells


class Transform(Learning):
    """Apply a transformer, fitted on the training interval, to each entity at each bar.

    The fields are floats, named by the transformer's `get_feature_names_out`.

    Args:
        estimator: A transformer or a Pipeline of them. It is cloned, not changed.
        features: The fields to use. By default all, and predict refuses any other set.
        pooled: One transformer for all entities. If False, one each, and an entity that had no
            training samples gets NaN.
        missing: "drop": a sample with a missing feature gets NaN. "keep": the transformer gets
            it, so that an imputer can fill it. By default "keep" if the transformer takes NaN.
            A sample with an infinite feature gets NaN either way.

    Attributes:
        estimators_: The fitted transformers by entity; the entity is None if pooled.
    """

    estimators_: dict[Entity | None, Any]
    # The names of each transformer's output fields.
    names_: dict[Entity | None, list[str]]

    def __init__(
        self,
        estimator: Any,
        *,
        features: str | Sequence[str] | None = None,
        pooled: bool = True,
        missing: Missing | None = None,
    ) -> None:
        default: Missing = "keep" if estimators.takes_nan(estimator) else "drop"
        self._set_estimator(estimator, "transform", features, pooled, missing or default)

    def _learn(self, call: Call) -> None:
        from sklearn.base import clone

        (x,) = call.inputs
        self.features_ = list(self.features or x.fields)
        self.estimators_, self.names_ = {}, {}
        usable = self._usable_cells(x)
        for entity, rows in self._groups(x):
            samples = self._samples(x, select_cells(usable, rows))
            if len(samples.index):
                fitted = self.estimators_[entity] = clone(self.estimator).fit(samples)
                self.names_[entity] = estimators.output_names(fitted, samples[:1])
        if not self.estimators_:
            raise DataFlowError("No bar has its features. Fit on an interval that holds data.")

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        self._require_fitted_features(x)
        usable = self._usable_cells(x, allow_empty=self.missing == "keep")
        names = dict.fromkeys(name for outputs in self.names_.values() for name in outputs)
        fields = {
            name: values.blank((entity_count(x.entities), len(x.span)), "float") for name in names
        }
        for entity, rows in self._groups(x):
            cells = select_cells(usable, rows)
            if entity in self.estimators_ and len(cells[0]):
                result = estimators.transform(self.estimators_[entity], self._samples(x, cells))
                for name, column in zip(self.names_[entity], result.T, strict=True):
                    fields[name][cells] = canonicalize_nans(column.copy())
        return x.with_fields(fields)
