"""A `Forecaster`'s inputs as arrays of (entities, bars), and what it learns of their fields."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices, listing
from dataflow_core.graph.call import Call
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.data.values import Array, Floats
from dataflow_core.nodes.cross_section import entity_order
from dataflow_core.nodes.forecasting.inputs.calendar import choose_features, describe_bars
from dataflow_core.nodes.forecasting.inputs.clock import clock_shifts, follows_clock
from dataflow_core.nodes.forecasting.inputs.layout import Layout
from dataflow_core.nodes.models.base import choose_target_field
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span

_STEP_FIELD = re.compile(r"(?P<name>.*)\+(?P<step>[1-9]\d*)", re.DOTALL)
# A spread is measured on about this many values of each entity.
_VALUES_SAMPLED = 500


@dataclass(frozen=True)
class Covariate:
    """One field of `past=` or `ahead=`, as a fit found it.

    Attributes:
        reach: How many steps ahead it is known. That is 0 for a field of `past=`.
        spread: Its usual distance from its mean, by which it is divided.
        spreads: The same for each entity, if they differ in size as the loads of regions do.
        categories: For text, the values that the fit saw.
    """

    name: str
    reach: int
    is_text: bool
    spread: float = 1.0
    spreads: Mapping[str, float] | None = None
    categories: tuple[str, ...] | None = None


@dataclass(frozen=True)
class Columns:
    """The fields that a fit used, and what it keeps so as to read them the same way later.

    Attributes:
        mean: With `spread`, it standardises the target where no transform does so by window.
        calendar: The calendar's features that the fit had enough data for.
        on_clock: The target's seasons follow the local clock. See `clock.py`.
    """

    target: str
    mean: float
    spread: float
    covariates: tuple[Covariate, ...]
    calendar: tuple[str, ...]
    on_clock: bool
    holidays: Ints | None
    static: pd.DataFrame | None

    @classmethod
    def find(
        cls,
        call: Call,
        layout: Layout,
        target: str | None,
        holidays: Ints | None,
        static: pd.DataFrame | None,
    ) -> Columns:
        """Return the columns of a fit's inputs. `target` is needless if there is only one."""
        y = call.inputs[0]
        target = choose_target_field(y, target)
        series = _read_target(y, target, layout)
        on_clock = follows_clock(series, clock_shifts(y.grid, y.span), layout.seasons)
        sample = _sample(y.with_fields({target: series}), target).stack()
        sample = np.log1p(sample) if "log" in layout.transforms else sample
        mean, spread = np.nan_to_num([sample.mean(), sample.std()]).tolist()
        covariates = tuple(_find_covariates(call, layout.steps[-1]))
        calendar = choose_features(y.grid, len(y.span) - layout.window, holidays is not None)
        return cls(target, mean, spread or 1.0, covariates, calendar, on_clock, holidays, static)


@dataclass(frozen=True)
class Panel:
    """The inputs of one call, with a row for each of the target's entities.

    Attributes:
        target: It is NaN where it is missing or infinite.
        last: What the origin's own bar is taken from. It is the target, unless a fit is told
            that some bars were not known in time.
        last_past: The same for `past=`. None where it is no different.
        inputs: The blocks of `past=` and `ahead=`, by those names.
        calendar: Each feature by bar. It goes on after the target, to the last step.
        shifts: The `clock_shifts` of those bars, or None if they do not matter.
        static: Each attribute by entity. It is missing for one that the table lacks.
        spreads: Each covariate's spread by entity. The key is its name, and whether it is ahead.
    """

    columns: Columns
    entities: Entities
    target: Floats
    last: Floats
    last_past: Block | None
    inputs: Mapping[str, Block]
    calendar: Mapping[str, Floats]
    shifts: Ints | None
    static: Mapping[str, Array]
    spreads: Mapping[tuple[str, bool], Floats]

    @classmethod
    def of(cls, call: Call, columns: Columns, layout: Layout) -> Panel:
        """Lay out a call's inputs, or raise if they lack a field of the fit."""
        y, inputs = call.inputs[0], _named_inputs(call)
        _require_fitted_fields(columns, inputs)
        target, known = _read_target(y, columns.target, layout), call.as_known or {}
        last = _read_target(known["target"], columns.target, layout) if known else target
        past = known["past"].for_entities(y.entities) if "past" in known else None
        bars = Span(y.span.start, y.span.stop + layout.steps[-1])
        calendar = describe_bars(y.grid, bars, columns.calendar, columns.holidays)
        shifts = clock_shifts(y.grid, bars) if columns.on_clock else None
        names, static = [str(entity) for entity in y.entities or [None]], {}
        if columns.static is not None:
            table = columns.static.reindex(names)
            static = {name: values.from_pandas(table[name], name) for name in table}
        spreads = {
            (c.name, bool(c.reach)): np.array([(c.spreads or {}).get(n, c.spread) for n in names])
            for c in columns.covariates
        }
        return cls(
            columns, y.entities, target, last, past, inputs, calendar, shifts, static, spreads
        )

    def field(self, covariate: Covariate, step: int) -> Array:
        """Return a covariate's values so many bars after each bar, as known at that bar."""
        if not covariate.reach:
            return self.inputs["past"].fields[covariate.name]
        return self.inputs["ahead"].fields[f"{covariate.name}+{step}"]


def distinct_texts(array: Array) -> set[str]:
    """Return the values that a text field holds."""
    return {text for text in pd.unique(array.ravel()) if isinstance(text, str)}


def _read_target(y: Block, name: str, layout: Layout) -> Floats:
    target = _finite(y.floats(name))
    if "log" in layout.transforms and (target < 0).any():
        raise DataFlowError(
            f"transform='log' needs a target of 0 or more, but {name!r} has "
            f"{np.nanmin(target):g}. Leave the transform out, or clip the target."
        )
    return target


def _find_covariates(call: Call, last_step: int) -> Iterator[Covariate]:
    for port, block in _named_inputs(call).items():
        for name, reach in _reaches(port, block).items():
            field = f"{name}+1" if reach else name
            if values.is_missing(block.fields[field]).all():
                early = ", and must have been known ahead" if reach else ""
                raise DataFlowError(
                    f"Its {port}= has no value of {field!r} to learn from. Its rows must cover the "
                    f"target's times, with the entities spelt alike{early}."
                )
            if block.fields[field].dtype == object:
                seen = tuple(sorted(distinct_texts(block.fields[field])))
                yield Covariate(name, min(reach, last_step), is_text=True, categories=seen)
            else:
                yield Covariate(name, min(reach, last_step), False, *_measure_spreads(block, field))


def _named_inputs(call: Call) -> dict[str, Block]:
    """Return `past=` and `ahead=`, each with the target's entities."""
    entities, named = call.inputs[0].entities, {}
    for port, block in zip(call.input_names[1:], call.inputs[1:], strict=True):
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


def _sample(block: Block, field: str) -> pd.DataFrame:
    """Return some of a field's bars, with a column for each entity in sorted order."""
    # An odd stride does not keep to one hour of the day.
    stride = len(block.span) // _VALUES_SAMPLED * 2 + 1
    order = entity_order(block) if block.entities else np.zeros(1, np.intp)
    sample = _finite(values.as_floats(block.fields[field][order, ::stride]))
    return pd.DataFrame(sample.T, columns=[str((block.entities or [None])[row]) for row in order])


def _measure_spreads(block: Block, field: str) -> tuple[float, dict[str, float] | None]:
    """Return `Covariate.spread` and `Covariate.spreads`."""
    sample = _sample(block, field)
    sizes, spreads = sample.abs().mean(), sample.std().fillna(0)
    # The deviation of equal values can be rounding instead of 0.
    varies = spreads > 1e-9 * sizes
    if not varies.any():
        return float(sizes.max()) if sizes.max() > 0 else 1.0, None
    spread = float(spreads[varies].median())
    is_flag = (sample.iloc[:, :100].nunique() <= 2).all()
    if is_flag or sizes.quantile(0.9) <= 3 * sizes.quantile(0.1):
        return spread, None
    return spread, np.maximum(spreads, 0.01 * sizes)[sizes > 0].to_dict()


def _finite(x: Floats) -> Floats:
    return np.where(is_infinite, np.nan, x) if (is_infinite := np.isinf(x)).any() else x
