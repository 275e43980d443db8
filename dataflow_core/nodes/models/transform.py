"""The `Transform` node, which computes features with a scikit-learn transformer."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.call import Call
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entity, entity_count
from dataflow_core.kernels.nans import canonicalize_nans
from dataflow_core.nodes.models import estimators, fitting
from dataflow_core.nodes.models.base import Learning, Missing, require_method, select_cells


class Transform(Learning):
    """Apply a transformer, fitted on the training interval, to each entity at each bar.

    The fields are named by the transformer's `get_feature_names_out`. They are floats, but for
    text that it passes on.

    Args:
        estimator: A transformer or a Pipeline of them. It is cloned, not changed. A
            `random_state` of None becomes a fixed seed, so that a fit can be repeated.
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
    # Those of them that hold text.
    _texts_: Sequence[str] = ()

    def __init__(
        self,
        estimator: Any,
        *,
        features: str | Sequence[str] | None = None,
        pooled: bool = True,
        missing: Missing | None = None,
    ) -> None:
        default: Missing = "keep" if fitting.takes_nan(estimator) else "drop"
        self._set_estimator(estimator, "transform", features, pooled, missing or default)

    def _learn(self, call: Call) -> None:
        (x,) = call.inputs
        self.features_ = list(self.features or x.fields)
        self._require_distinct_integers(x)
        self.estimators_, self.names_, self._texts_ = {}, {}, []
        usable = self._usable_cells(x)
        for entity, rows in self._groups(x):
            samples = self._samples(x, select_cells(usable, rows))
            if len(samples.index):
                self._fit_transformer(entity, samples)
        if not self.estimators_:
            raise DataFlowError("No bar has its features. Fit on an interval that holds data.")
        self._report_unused_samples(call.node_id, x, usable, {})

    def _fit_transformer(self, entity: Entity | None, samples: pd.DataFrame) -> None:
        """Fit one transformer, and note the names and the kinds of its outputs."""
        fitted = self.estimators_[entity] = fitting.seeded_clone(self.estimator)
        try:
            fitted.fit(samples)
        except (TypeError, ValueError) as error:
            if re.search(r"argument: '[yY]'|requires y to be passed", str(error)):
                raise DataFlowError(
                    f"{type(fitted).__name__} learns from a target, which Transform does not "
                    "have. Put it in a Pipeline before the estimator of a nodes.Model."
                ) from error
            raise
        require_method(fitted, "transform")
        names = self.names_[entity] = estimators.output_names(fitted, samples[:1])
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise DataFlowError(
                f"{type(fitted).__name__} has several outputs named {listing(repeated)}. "
                "Give each a name of its own."
            )
        if (samples.dtypes == "str").any():
            columns = zip(names, estimators.transform(fitted, samples).T, strict=True)
            texts = [name for name, column in columns if infer_dtype(column) == "string"]
            self._texts_ = sorted({*self._texts_, *texts})

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        self._require_fitted_features(x)
        self._require_fitted_entities(x, self.estimators_)
        usable = self._usable_cells(x, allow_empty=self.missing == "keep")
        names = dict.fromkeys(name for outputs in self.names_.values() for name in outputs)
        shape = entity_count(x.entities), len(x.span)
        fields = {
            name: values.blank(shape, "text" if name in self._texts_ else "float") for name in names
        }
        for entity, rows in self._groups(x):
            cells = select_cells(usable, rows)
            if entity in self.estimators_ and len(cells[0]):
                result = estimators.transform(self.estimators_[entity], self._samples(x, cells))
                for name, column in zip(self.names_[entity], result.T, strict=True):
                    if name in self._texts_:
                        fields[name][cells] = np.where(pd.isna(column), None, column)
                    else:
                        fields[name][cells] = canonicalize_nans(column.astype(np.float64))
        return x.with_fields(fields)
