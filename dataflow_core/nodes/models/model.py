"""The `Model` node, which forecasts with a scikit-learn regressor or classifier."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, listing, plural, require_whole_number, warn
from dataflow_core.graph.call import Call, ForecastField, Ports
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entity, entity_count
from dataflow_core.graph.data.values import Array, Kind, Mask
from dataflow_core.graph.node import Node, Traced
from dataflow_core.kernels import formula
from dataflow_core.nodes.models import categories, estimators, fitting
from dataflow_core.nodes.models.base import (
    Cells,
    Learning,
    Missing,
    choose_target_field,
    require_method,
    select_cells,
)


class Model(Learning):
    """Forecast a target `horizon` bars ahead, with a scikit-learn regressor or classifier.

    A forecast is labelled with the bar that made it, not with the bar that it is for. Inputs are
    the features and the target; with one input, `target` names one of its fields. A sample is one
    entity at one bar. Training pairs the features at t with the target at t + horizon, for every
    t + horizon before the fit's end: the only way to look ahead.

    The output field has the target's name, or `temp+6` for each of several horizons. Linear
    models are bit-exact across tilings, and other estimators agree within tolerance.

    A text feature becomes categories, which are fixed at the fit: native ones for
    HistGradientBoosting, LightGBM and XGBoost, and else one-hot columns. A category that is new
    later counts as none of them, with a warning. A Pipeline with its own encoder gets the text.

    Args:
        estimator: A regressor, a classifier or a Pipeline. It is cloned, not changed. A
            `random_state` of None becomes a fixed seed, so that a fit can be repeated.
        horizon: Bars ahead; a list fits one estimator for each.
        target: The field to forecast. Needless if the target input has only one.
        features: The fields to use. By default all, and predict refuses any other set.
        pooled: One estimator for all entities. If False, one each, and an entity that had no
            training samples gets NaN.
        half_life: Halve a sample's weight for every so many bars of age.
        missing: "drop": a sample with a missing feature is not trained on and gets NaN.
            "keep": the estimator gets it, unless all its features are missing. A sample with
            an infinite feature is dropped either way.
        probabilities: Give a classifier's probabilities, as fields such as `state=up`.

    Attributes:
        estimators_: The fitted estimators by (horizon, entity); the entity is None if pooled.
    """

    _inputs = Ports(("features", "target"), 1)
    _has_target = True

    estimators_: dict[tuple[int, Entity | None], Any]
    # The name and the type of the target field, and a classifier's labels over all estimators.
    target_: str
    kind_: Kind
    classes_: list[Any]
    # For each estimator that was fitted on the codes 0, 1, 2..., the labels that they stand for.
    _labels_: Mapping[tuple[int, Entity | None], Array] = MappingProxyType({})
    # For each estimator that was fitted on text features, their categories.
    _categories_: Mapping[tuple[int, Entity | None], categories.Categories] = MappingProxyType({})

    def __init__(
        self,
        estimator: Any,
        horizon: int | Sequence[int],
        *,
        target: str | None = None,
        features: str | Sequence[str] | None = None,
        pooled: bool = True,
        half_life: float | None = None,
        missing: Missing = "drop",
        probabilities: bool = False,
    ) -> None:
        method = "predict_proba" if probabilities else "predict"
        self._set_estimator(estimator, method, features, pooled, missing)
        self.horizon, self.target = horizon, target
        self.half_life, self.probabilities = half_life, probabilities
        self._several = isinstance(horizon, Sequence) and not isinstance(horizon, str)
        listed = horizon if isinstance(horizon, Sequence) and self._several else [horizon]
        self._horizons = sorted(
            {require_whole_number(h, "Model's horizon", least=0) for h in listed}
        )
        if not self._horizons:
            raise DataFlowError("Model's horizon is empty. Give the bars to look ahead.")
        if half_life is not None:
            if not isinstance(half_life, numbers.Real) or not half_life > 0:
                raise DataFlowError(f"Model's half_life is {half_life!r}; give a number of bars.")
            if fitting.weight_argument(estimator) is None:
                raise DataFlowError(f"half_life needs sample weights, which {estimator!r} lacks.")

    def _learn(self, call: Call) -> None:
        from sklearn.base import is_classifier

        entities = self._entities([block.entities for block in call.inputs])
        x, y = call.inputs[0].for_entities(entities), call.inputs[-1].for_entities(entities)
        self.features_ = list(self.features or x.fields)
        self._require_distinct_integers(x)
        self.target_ = choose_target_field(y, self.target)
        if len(call.input_names) == 1 and 0 in self._horizons and self.target_ in self.features_:
            raise DataFlowError(
                f"With horizon 0 its target {self.target_!r} is one of its own features. "
                "Name the others with features=."
            )
        is_classification = is_classifier(self.estimator)
        if self.probabilities and not is_classification:
            raise DataFlowError(f"probabilities=True needs a classifier, not {self.estimator!r}.")
        target = y.field(self.target_) if is_classification else y.floats(self.target_)
        self.kind_ = values.kind_of(target)
        has_target = np.isfinite(target) if self.kind_ == "float" else ~values.is_missing(target)
        usable = self._usable_cells(x)
        self.estimators_, self._labels_, self._categories_ = {}, (coded := {}), (learned := {})
        for horizon in self._horizons:
            labelled = usable[:, : max(len(x.span) - horizon, 0)] & has_target[:, horizon:]
            if not labelled.any():
                raise DataFlowError(self._explain_no_samples(x, has_target, horizon))
            for entity, rows in self._groups(x):
                cells = select_cells(labelled, rows)
                if len(cells[0]):
                    labels = target[cells[0], cells[1] + horizon]
                    labels = labels.astype(bool) if self.kind_ == "boolean" else labels
                    if is_classification and fitting.needs_class_codes(self.estimator, labels):
                        coded[horizon, entity], labels = np.unique(labels, return_inverse=True)
                    samples = self._samples(x, cells)
                    if known := categories.learn_categories(samples):
                        learned[horizon, entity] = known
                        samples = categories.encode_categories(samples, known, self.estimator)
                    self.estimators_[horizon, entity] = self._fit_estimator(samples, cells, labels)
        self._report_unused_samples(call.node_id, x, usable, {self.target_: target})
        fitted = self.estimators_ if is_classification else ()
        self.classes_ = sorted({label for key in fitted for label in self._classes_of(key)})

    def _classes_of(self, key: tuple[int, Entity | None]) -> list[Any]:
        """Return the labels of one classifier, in the order of its probabilities."""
        classes = estimators.classes_of(self.estimators_[key])
        return list(self._labels_.get(key, classes).tolist())

    def _explain_no_samples(self, x: Block, has_target: Mask, horizon: int) -> str:
        """Return the error message for a fit without samples, naming any field that is empty."""
        empty = [name for name in self.features_ if values.is_missing(x.fields[name]).all()]
        if not has_target.any():
            empty.append(self.target_)
        reason = f" These fields have no value: {listing(empty)}." if empty else ""
        return (
            f"No bar has its features and a target {plural(horizon, 'bar')} later.{reason} "
            "Fit on a longer interval that holds data."
        )

    def _fit_estimator(self, samples: pd.DataFrame, cells: Cells, labels: Array) -> Any:
        """Return a clone of the estimator, fitted on these cells' samples, weighted by age."""
        weights = {}
        if self.half_life is not None:
            age = cells[1].max() - cells[1]
            weights[str(fitting.weight_argument(self.estimator))] = 0.5 ** (age / self.half_life)
        estimator = fitting.seeded_clone(self.estimator, samples)
        target = labels[:, np.newaxis] if fitting.needs_target_column(estimator) else labels
        estimator.fit(samples, target, **weights)
        require_method(estimator, "predict_proba" if self.probabilities else "predict")
        return estimator

    def _apply(self, call: Call) -> Block:
        entities = self._entities([block.entities for block in call.inputs])
        x = call.inputs[0].for_entities(entities)
        self._require_fitted_features(x)
        self._require_fitted_entities(x, [entity for _, entity in self.estimators_])
        usable = self._usable_cells(x)
        shape = (entity_count(entities), len(call.span))
        kind: Kind = "float" if self.probabilities else self.kind_
        fields: dict[str, Array] = {}
        for horizon in self._fitted_horizons():
            names = self._field_names(horizon)
            fields |= {name: values.blank(shape, kind) for name in names}
            for entity, rows in self._groups(x):
                cells = select_cells(usable, rows)
                if (horizon, entity) in self.estimators_ and len(cells[0]):
                    samples = self._encode(call.node_id, (horizon, entity), self._samples(x, cells))
                    results = self._predict_fields(horizon, entity, samples)
                    for name, result in zip(names, results, strict=True):
                        fields[name][cells] = result
        return x.with_fields(fields)

    def _encode(
        self, node_id: str, key: tuple[int, Entity | None], samples: pd.DataFrame
    ) -> pd.DataFrame:
        """Return the samples with their text as one estimator was fitted. Warn of new values."""
        known = self._categories_.get(key, {})
        encoded = categories.encode_categories(samples, known, self.estimator)
        for name, unseen in categories.find_unseen(samples, known, self.estimator).items():
            warn(
                f"Node {node_id!r} was fitted without {listing(map(repr, unseen))} in its feature "
                f"{name!r}, and forecasts there as if it had no category. Fit again to learn them."
            )
        return encoded

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        """Return formulas for a pooled linear regression on numbers that drops missing values."""
        if self._categories_:
            return None
        fields = {}
        for (horizon, entity), estimator in self.estimators_.items():
            if entity is not None or self.missing != "drop" or not estimators.is_linear(estimator):
                return None
            total, zero = formula.constant(0), formula.constant(0)
            for name, weight in zip(self.features_, np.ravel(estimator.coef_), strict=True):
                total = formula.scale_add(inputs[0][name], weight, total)
                # This sum stays 0 unless a feature is missing or infinite.
                zero = formula.scale_add(inputs[0][name], 0, zero)
            forecast = total + float(np.ravel(estimator.intercept_)[0])
            fields[self._field_names(horizon)[0]] = formula.if_present(zero, forecast, math.nan)
        return fields

    def _predict_fields(self, horizon: int, entity: Entity | None, samples: pd.DataFrame) -> Any:
        """Return one estimator's values on the samples, for each name of `_field_names`.

        A class that this estimator never saw has the probability 0.
        """
        key = horizon, entity
        if not self.probabilities:
            predictions = estimators.predict(self.estimators_[key], samples)
            if key in self._labels_:
                predictions = self._labels_[key][predictions.astype(np.intp)]
            return [estimators.as_field(predictions, self.kind_)]
        probabilities = estimators.predict_proba(self.estimators_[key], samples)
        by_class = dict(zip(self._classes_of(key), probabilities, strict=True))
        return [by_class.get(label, 0.0) for label in self.classes_]

    def _fitted_horizons(self) -> list[int]:
        """Return the horizons of the fitted state, or raise if they are not the node's own."""
        fitted = sorted({horizon for horizon, _ in self.estimators_})
        if fitted != self._horizons:
            raise DataFlowError(
                f"It was fitted for horizon {listing(fitted)}, not {listing(self._horizons)}. "
                "Fit it again."
            )
        return fitted

    def _field_names(self, horizon: int) -> list[str]:
        """Return a horizon's output fields: one, or one for each class with `probabilities`."""
        name = f"{self.target_}+{horizon}" if self._several else self.target_
        return [f"{name}={label}" for label in self.classes_] if self.probabilities else [name]

    def _features(self, call: Call) -> Sequence[Block]:
        return [call.inputs[0].select(self.features_)]

    def _forecasts(self) -> Mapping[str, ForecastField]:
        if self._learned is None:
            return {}
        return {
            name: ForecastField(-1, None if self.probabilities else self.target_, horizon)
            for horizon in self._horizons
            for name in self._field_names(horizon)
        }


def linear_coefficients(node: Node) -> dict[str, float]:
    """Return the coefficients of a fitted linear `Model` by name, or {} for any other node.

    A name is the feature, then the horizon if there are several, then the entity unless the model
    is pooled: "temp +6 north". A category is a feature such as "kind=shop". Where the coefficients
    do not match the features one to one, as after a Pipeline's PCA, positions take their place.
    """
    if not isinstance(node, Model):
        return {}
    coefficients: dict[str, float] = {}
    for (horizon, entity), estimator in getattr(node, "estimators_", {}).items():
        final_step = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator
        weights = np.ravel(getattr(final_step, "coef_", []))
        features = getattr(estimator, "feature_names_in_", node.features_)
        names = features if len(weights) == len(features) else range(len(weights))
        suffix = f" +{horizon}" if node._several else ""  # noqa: SLF001
        if entity is not None:
            suffix += f" {entity}"
        for name, weight in zip(names, weights, strict=True):
            coefficients[f"{name}{suffix}"] = float(weight)
    return coefficients
