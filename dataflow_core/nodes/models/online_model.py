"""The `OnlineModel` node, which learns from each bar as it arrives.

In a stream and in `simulate`, each bar is consumed once, as known at its decision time. A row that
comes later never reaches the estimator.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from dataflow_core.errors import DataFlowError, listing, require_whole_number
from dataflow_core.graph.call import Call, ForecastField, Ports
from dataflow_core.graph.carry import CarryNode
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, all_entities, entity_count, join_in_time
from dataflow_core.graph.data.values import Array, Kind, Mask
from dataflow_core.nodes.columns import parse_field_names
from dataflow_core.nodes.cross_section import entity_order
from dataflow_core.nodes.models import estimators, fitting
from dataflow_core.timeline.moments import Moment
from dataflow_core.timeline.span import Span


class OnlineModel(CarryNode):
    """Forecast with an estimator that learns bar by bar through `partial_fit`, from `origin` on.

    At each bar it learns the target against the features of `horizon` bars ago, pooled over the
    entities, and then forecasts. It needs no `fit`. A sample with a missing or infinite value
    is skipped and gets NaN, as does every sample until something has been learned.

    Args:
        target: The field to forecast, of the second input or else of the only one.
        features: The fields to use. By default all.
        classes: For a classifier, every label. Numbers and booleans come out as floats, unless
            they are integers too large for that.
    """

    _inputs = Ports(("features", "target"), 1)
    _has_target = True

    def __init__(
        self,
        estimator: Any,
        horizon: int,
        origin: Moment,
        *,
        target: str,
        features: str | Sequence[str] | None = None,
        classes: Sequence[float | str] | None = None,
    ) -> None:
        if isinstance(estimator, type) or not hasattr(estimator, "partial_fit"):
            raise DataFlowError(
                f"OnlineModel takes an estimator with partial_fit, like SGDRegressor(), not "
                f"{estimator!r}."
            )
        self.estimator, self.target, self.classes = estimator, target, classes
        self.horizon = require_whole_number(horizon, "OnlineModel's horizon")
        self.features = None if features is None else parse_field_names(features, "features")
        self._set_origin(origin)

    def _forecasts(self) -> Mapping[str, ForecastField]:
        return {self.target: ForecastField(-1, self.target, self.horizon)}

    def _consume(self, call: Call, carry: Any) -> tuple[Block, Any]:
        """Learn and forecast at each bar, and return the forecasts and the next carry.

        The carry holds the estimator, and as "waiting" the features of the last `horizon` bars,
        whose targets are still to come.
        """
        from sklearn.exceptions import NotFittedError

        entities = all_entities(block.entities for block in call.inputs)
        x, y = call.inputs[0].for_entities(entities), call.inputs[-1].for_entities(entities)
        x = x.with_fields({name: x.floats(name) for name in self.features or x.fields})
        recent = self._prepend_waiting(x, carry)
        rows = np.zeros(1, np.int64) if entities is None else entity_order(x)
        samples = np.stack(list(recent.fields.values()), axis=-1)[rows]
        usable = np.isfinite(samples).all(axis=-1)
        target, has_target = (array[rows] for array in self._read_target(y))
        kind = self._label_kind()
        is_multi = fitting.needs_target_column(self.estimator)
        options = {}
        if self.classes is not None:
            classes = np.array(self.classes, values.DTYPES[kind])
            options["classes"] = [classes] if is_multi else classes
        estimator = copy.deepcopy(carry["estimator"]) if carry else None
        out = values.blank((entity_count(entities), len(x.span)), kind)
        # `samples` begins `horizon` bars before `target`, so the same index gives a training pair.
        for bar in range(len(x.span)):
            can_learn = usable[:, bar] & has_target[:, bar]
            if can_learn.any():
                if estimator is None:
                    estimator = fitting.seeded_clone(self.estimator)
                labels = target[can_learn, bar : bar + 1] if is_multi else target[can_learn, bar]
                estimator.partial_fit(samples[can_learn, bar], labels, **options)
            can_predict = usable[:, bar + self.horizon]
            if estimator is not None and can_predict.any():
                current = samples[can_predict, bar + self.horizon]
                # A classifier of one class against another is not ready until it has seen them.
                with suppress(NotFittedError):
                    predictions = estimators.predict(estimator, current)
                    out[rows[can_predict], bar] = estimators.as_field(predictions, kind)
        waiting = {name: a[:, -self.horizon :].copy() for name, a in recent.fields.items()}
        carry = {"estimator": estimator, "entities": entities, "waiting": waiting}
        return x.with_fields({self.target: out}), carry

    def _prepend_waiting(self, x: Block, carry: Any) -> Block:
        """Return `x` with the carry's waiting features before it, or missing bars at the origin."""
        before = Span(x.span.start - self.horizon, x.span.start)
        if carry is None:
            return x.over(Span(before.start, x.span.stop))
        if list(carry["waiting"]) != list(x.fields):
            raise DataFlowError("Its features are no longer those that it has learned on.")
        waiting = Block(x.grid, before, carry["entities"], carry["waiting"])
        return join_in_time([waiting.for_entities(x.entities), x])

    def _read_target(self, y: Block) -> tuple[Array, Mask]:
        """Return the target as the estimator learns it, and a mask of where it can be learned.

        Raise at a label that is not among `classes`, which many classifiers would take for another.
        """
        if self.classes is None:
            target = y.floats(self.target)
            return target, np.isfinite(target)
        target = y.field(self.target)
        present = np.isfinite(target) if target.dtype == np.float64 else ~values.is_missing(target)
        if unknown := set(target[present].tolist()) - set(self.classes):
            raise DataFlowError(
                f"Its target {self.target!r} has the label {min(unknown)!r}, which is not among "
                f"its classes: {listing(map(repr, self.classes))}. Add it to classes=."
            )
        labels = values.blank(target.shape, self._label_kind())
        labels[present] = target[present]
        return labels, present

    def _label_kind(self) -> Kind:
        """Return the kind of its output: floats, unless they cannot hold its classes."""
        classes = [] if self.classes is None else list(self.classes)
        if any(isinstance(label, str) for label in classes):
            return "text"
        return "integer" if any(abs(int(label)) > 2**53 for label in classes) else "float"
