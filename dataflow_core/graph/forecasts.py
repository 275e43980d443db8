"""Works out what the fields of a fitted graph's streams forecast.

A model says so for its own output. Below it, a field stays that forecast through each node that
keeps its meaning, as `Clip` does and `Diff` does not. See `Node._effect_on_forecasts`.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from dataflow_core.graph.graph import Graph
from dataflow_core.graph.node import Step
from dataflow_core.timeline.issues import Period

_STEP_SUFFIX = re.compile(r"\+(?P<horizon>\d+)(@(?P<quantile>0\.\d+))?$")


@dataclass(frozen=True)
class FieldForecast:
    """What one field of a stream forecasts.

    Attributes:
        truth: The stream that holds the target.
        target: The target's field. It is None if the forecast is not on that field's scale, like a
            probability.
        horizon: How many of the target's bars ahead it looks.
        quantile: The quantile that it gives, or None for the point forecast.
        period: See `ForecastField`.
        model: The node that made it: a model, or one that combines the forecasts of several.
        regrouped_by: The nodes below the model that changed its entities, as `SumBy` does. The
            truth must pass through them too.
        adjusted_by: The nodes below the model that may have changed its unit.
    """

    truth: str
    target: str | None
    horizon: int
    quantile: float | None = None
    period: Period | None = None
    model: str = ""
    regrouped_by: tuple[str, ...] = ()
    adjusted_by: tuple[str, ...] = ()

    def is_for_the_same_as(self, other: FieldForecast) -> bool:
        """Return whether both forecast the same values, whichever models made them."""
        return replace(self, model=other.model, adjusted_by=other.adjusted_by) == other


@dataclass(frozen=True)
class Forecast:
    """The fields of a stream that hold one model's forecast of one target: all steps and quantiles.

    Attributes:
        name: Its name in tables and metrics, such as "forecast.load".
        output: The stream that holds it.
        fields: The field for each (horizon, quantile). The point forecast has the quantile None.

    The other attributes are those of `FieldForecast`.
    """

    name: str
    output: str
    model: str
    truth: str
    target: str
    fields: Mapping[tuple[int, float | None], str]
    period: Period | None = None
    regrouped_by: tuple[str, ...] = ()
    adjusted_by: tuple[str, ...] = ()

    @property
    def horizons(self) -> list[int]:
        """Its steps, in order."""
        return sorted({horizon for horizon, _ in self.fields})

    @property
    def has_point_forecast(self) -> bool:
        """Whether it holds more than quantiles."""
        return any(quantile is None for _, quantile in self.fields)

    @property
    def quantiles(self) -> list[float]:
        """The levels of its quantiles, in order."""
        return sorted({quantile for _, quantile in self.fields if quantile is not None})


def field_forecasts(graph: Graph, stream: str) -> dict[str, FieldForecast]:
    """Return what each field of a stream forecasts, by the field's name.

    Only a run shows which fields a user's node gives, so the stream may lack some of these.
    """
    found: dict[str, dict[str, FieldForecast]] = {}
    for step in graph.upstream([stream]):
        for output, name in enumerate(step.streams):
            found[name] = _own_forecasts(step) or _kept_forecasts(step, output, found)
    return found[stream]


def forecasts_of(graph: Graph, stream: str, fields: Collection[str]) -> list[Forecast]:
    """Return the forecasts that these fields of a stream hold. Probabilities are left out.

    Each is named for its model and its target, or for the stream if it is one of totals.
    """
    found = field_forecasts(graph, stream)
    groups: dict[FieldForecast, list[dict[tuple[int, float | None], str]]] = {}
    for field, one in found.items():
        if field in fields and one.target is not None:
            key = replace(one, horizon=0, quantile=None, adjusted_by=())
            versions = groups.setdefault(key, [{}])
            # A `Join` may hold one forecast twice, as before and after a `Clip`.
            if (one.horizon, one.quantile) in versions[-1]:
                versions.append({})
            versions[-1][one.horizon, one.quantile] = field
    return [
        Forecast(
            f"{stream if one.regrouped_by else one.model}.{one.target}",
            stream,
            one.model,
            one.truth,
            str(one.target),
            steps,
            one.period,
            one.regrouped_by,
            tuple(dict.fromkeys(id for name in steps.values() for id in found[name].adjusted_by)),
        )
        for one, versions in groups.items()
        for steps in versions
    ]


def split_field_name(field: str) -> tuple[str, int | None, float | None]:
    """Return the target, the horizon and the quantile that a field's name states.

    >>> split_field_name("load+3@0.1"), split_field_name("load")
    (('load', 3, 0.1), ('load', None, None))
    """
    if not (match := _STEP_SUFFIX.search(field)):
        return field, None, None
    quantile = float(match["quantile"]) if match["quantile"] else None
    return field[: match.start()], int(match["horizon"]), quantile


def _own_forecasts(step: Step) -> dict[str, FieldForecast]:
    return {
        name: FieldForecast(
            step.inputs[one.input], one.field, one.horizon, one.quantile, one.period, step.id
        )
        for name, one in step.forecasts().items()
    }


def _kept_forecasts(
    step: Step, output: int, found: Mapping[str, Mapping[str, FieldForecast]]
) -> dict[str, FieldForecast]:
    """Return the forecasts among a step's inputs that are still forecasts in one of its outputs."""
    effect = step.effect_on_forecasts()
    if effect == "ends":
        return {}
    inputs = list(zip(step.inputs, step.input_names, strict=True))
    arriving: dict[str, list[FieldForecast]] = {}
    for stream, keyword in inputs[:1] if step.changes_grid else inputs:
        for field, one in found[stream].items():
            if (name := step.output_field(field, keyword, output)) is not None:
                arriving.setdefault(name, []).append(one)
    kept = {}
    for name, (one, *others) in arriving.items():
        if not all(one.is_for_the_same_as(other) for other in others):
            continue
        if effect == "adjusts":
            # The sum of two forecasts may be on the way to their mean. That with data is another.
            if step.is_builtin and 1 + len(others) < len(inputs):
                continue
            model = step.id if any(other.model != one.model for other in others) else one.model
            kept[name] = replace(one, model=model, adjusted_by=(*one.adjusted_by, step.id))
        elif effect == "keeps":
            kept[name] = one
        elif one.quantile is None:  # A sum of quantiles is no quantile of the sum.
            kept[name] = replace(one, regrouped_by=(*one.regrouped_by, step.id))
    return kept
