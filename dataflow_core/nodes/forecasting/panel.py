"""A `Forecaster`'s inputs as arrays of (entities, bars), and what it learns of their fields."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices, listing
from dataflow_core.graph.call import Call
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.data.values import Array, Floats
from dataflow_core.nodes.cross_section import entity_order
from dataflow_core.nodes.forecasting.calendar import describe_bars
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span

_STEP_FIELD = re.compile(r"(?P<name>.*)\+(?P<step>[1-9]\d*)", re.DOTALL)
# A spread is measured on about this many values of each entity.
_VALUES_SAMPLED = 2_000


@dataclass(frozen=True)
class Covariate:
    """One field of `past=` or `ahead=`, as a fit found it.

    Attributes:
        reach: How many steps ahead it is known. That is 0 for a field of `past=`.
        spread: Its usual distance from its mean, by which it is divided.
        spreads: The same for each entity, if they differ in size as the loads of regions do.
    """

    name: str
    reach: int
    is_text: bool
    spread: float = 1.0
    spreads: Mapping[str, float] | None = None


@dataclass(frozen=True)
class Columns:
    """The fields that a fit used, and what it keeps so as to read them the same way later."""

    target: str
    covariates: tuple[Covariate, ...]
    holidays: Ints | None
    static: pd.DataFrame | None


@dataclass(frozen=True)
class Panel:
    """The inputs of one call, with a row for each of the target's entities.

    Attributes:
        target: It is NaN where it is missing or infinite.
        last: What the origin's own bar is taken from. It is the target, unless a fit is told
            that some bars were not known in time.
        inputs: The blocks of `past=` and `ahead=`, by those names.
        calendar: Each feature by bar. It goes on after the target, to the last step.
        static: A row for each entity, which is empty if the table lacks it.
    """

    columns: Columns
    entities: Entities
    span: Span
    target: Floats
    last: Floats
    inputs: Mapping[str, Block]
    calendar: Mapping[str, Floats]
    static: pd.DataFrame | None

    @classmethod
    def of(cls, call: Call, columns: Columns, last_step: int) -> Panel:
        """Lay out a call's inputs, or raise if they lack a field of the fit."""
        y, inputs = call.inputs[0], _named_inputs(call)
        _require_fitted_fields(columns, inputs)
        # A fit on bars as they were known gets the target once more, as it is known now.
        truth = call.inputs[-1] if len(call.inputs) > len(call.input_names) else y
        target = _finite(truth.floats(columns.target))
        last = target if truth is y else _finite(y.floats(columns.target))
        calendar = describe_bars(
            y.grid, Span(y.span.start, y.span.stop + last_step), columns.holidays
        )
        static = columns.static
        if static is not None:
            static = static.reindex([str(entity) for entity in y.entities or [None]])
        return cls(columns, y.entities, y.span, target, last, inputs, calendar, static)

    def field(self, covariate: Covariate, step: int) -> Array:
        """Return a covariate's values so many bars after each bar, as known at that bar."""
        if not covariate.reach:
            return self.inputs["past"].fields[covariate.name]
        return self.inputs["ahead"].fields[f"{covariate.name}+{step}"]

    def spreads(self, covariate: Covariate) -> Floats:
        """Return the number by which a covariate is divided, for each entity."""
        own = covariate.spreads or {}
        return np.array([own.get(str(e), covariate.spread) for e in self.entities or [None]])


def find_target(y: Block, target: str | None) -> str:
    """Return the name of the field to forecast: `target`, or else the input's only field."""
    if target is None and len(y.fields) > 1:
        raise DataFlowError(f"Say which field to forecast with target=: {listing(y.fields)}.")
    return target or next(iter(y.fields))


def find_covariates(call: Call, last_step: int, bars: Span) -> tuple[Covariate, ...]:
    """Return the fields of `past=` and `ahead=`, with their spreads on these bars."""
    inputs = _named_inputs(call)
    found = []
    for port, block in inputs.items():
        for name, reach in _reaches(port, block).items():
            field = f"{name}+1" if reach else name
            column = block.select([field]).over(bars & block.span)
            if column.fields[field].dtype == object:
                found.append(Covariate(name, min(reach, last_step), is_text=True))
            else:
                spreads = _measure_spreads(column, field)
                found.append(Covariate(name, min(reach, last_step), False, *spreads))
    return tuple(found)


def _named_inputs(call: Call) -> dict[str, Block]:
    """Return `past=` and `ahead=`, each with the target's entities."""
    entities, named = call.inputs[0].entities, {}
    for port, block in zip(call.input_names[1:], call.inputs[1:], strict=False):
        if entities is None and block.entities is not None:
            raise DataFlowError(
                f"Its {port}= has the entities {listing(block.entities)}, but its target has none. "
                "Give both an entity=, or neither."
            )
        named[str(port)] = block.for_entities(entities)
    return dict(sorted(named.items()))


def _reaches(port: str, block: Block) -> dict[str, int]:
    """Return an input's covariates, each with the steps for which it is known without a gap."""
    if port == "past":
        return dict.fromkeys(block.fields, 0)
    matches = {field: _STEP_FIELD.fullmatch(field) for field in block.fields}
    reaches = {match["name"]: 0 for match in matches.values() if match and match["step"] == "1"}
    for name in reaches:
        while f"{name}+{reaches[name] + 1}" in block.fields:
            reaches[name] += 1
    for field, match in matches.items():
        if field not in reaches and not (match and match["name"] in reaches):
            raise DataFlowError(
                f"Its ahead= has the field {field!r}, but not its future, from '{field}+1' on. "
                "Give the source ahead=N. Pass what is known only afterwards as past=."
            )
    return reaches


def _require_fitted_fields(columns: Columns, inputs: Mapping[str, Block]) -> None:
    """Raise unless the inputs have just the covariates of the fit, of the same kinds and reach."""
    for port in ("past", "ahead"):
        fitted = {c.name: c for c in columns.covariates if bool(c.reach) == (port == "ahead")}
        reaches = _reaches(port, inputs[port]) if port in inputs else {}
        for name, covariate in fitted.items():
            if reaches.get(name, -1) < covariate.reach:
                needed = f"{name}+{covariate.reach}" if covariate.reach else name
                raise DataFlowError(
                    f"It was fitted on {needed!r}, but its {port}= now has: "
                    f"{choices(name, reaches)} Restore the field or fit again."
                )
            array = inputs[port].fields[f"{name}+1" if covariate.reach else name]
            if (array.dtype == object) != covariate.is_text and not values.is_missing(array).all():
                was, now = ("text", "numbers") if covariate.is_text else ("numbers", "text")
                raise DataFlowError(
                    f"It was fitted on {was} in {name!r}, which now holds {now}. Mend the data, or "
                    "fit again."
                )
        if new := [name for name in reaches if name not in fitted]:
            raise DataFlowError(
                f"It was fitted without {listing(new)} of {port}=. Fit again, or leave them out "
                "with nodes.Select or fields=."
            )


def _measure_spreads(block: Block, field: str) -> tuple[float, dict[str, float] | None]:
    """Return `Covariate.spread` and `Covariate.spreads`."""
    # An odd stride does not keep to one hour of the day.
    stride = len(block.span) // _VALUES_SAMPLED * 2 + 1
    order = entity_order(block) if block.entities else np.zeros(1, np.intp)
    sample = pd.DataFrame(_finite(values.as_floats(block.fields[field][order, ::stride])).T)
    sizes, spreads = sample.abs().mean(), sample.std().fillna(0)
    if not (spreads > 0).any():
        return float(sizes.max()) if sizes.max() > 0 else 1.0, None
    spread = float(spreads[spreads > 0].median())
    is_flag = pd.Series(sample.to_numpy().ravel()[:100_000]).nunique() <= 12
    if is_flag or block.entities is None or sizes.quantile(0.9) <= 3 * sizes.quantile(0.1):
        return spread, None
    own = np.maximum(spreads, 0.01 * sizes)
    return spread, {str(block.entities[r]): s for r, s in zip(order, own, strict=True) if s > 0}


def _finite(x: Floats) -> Floats:
    return np.where(is_infinite, np.nan, x) if (is_infinite := np.isinf(x)).any() else x
