"""Finds the forecasts that a backtest scores, and pairs each fold's values with their truth."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from dataflow_core.definition import spec
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block, all_entities
from dataflow_core.graph.forecasts import Forecast, field_forecasts, forecasts_of, split_field_name
from dataflow_core.graph.graph import Graph
from dataflow_core.research.designs import Fold
from dataflow_core.scoring.pairing import (
    Pairing,
    is_still_forecast,
    only_field,
    regroup_truth,
    with_distinct_names,
)
from dataflow_core.scoring.scores import Scores
from dataflow_core.scoring.verdicts import (
    describe_changed_unit,
    format_number,
    seems_in_another_unit,
)
from dataflow_core.timeline.grid import Grid


@dataclass(frozen=True)
class FoldResult:
    """One fold's fitted graph, its outputs on the test bars, and their truths.

    Attributes:
        truths: Each reaches from the training bars to the last one that the fold forecasts. Folds
            share those that depend on no fit.
    """

    bars: Fold
    fitted_at: int
    graph: Graph
    outputs: Mapping[str, Block]
    truths: Mapping[str, Block]


@dataclass(frozen=True)
class RunFacts:
    """What only a backtest's open sources can tell of its forecasts.

    Attributes:
        published: The outputs that the system publishes.
        unknown_bars: For a truth, how many of its last bars are not yet known at a decision.
        late_notes: On forecasts that are decided after their targets are known.
        fallback_notes: On where nodes fell back on simpler methods.
    """

    published: Sequence[str] = ()
    unknown_bars: Mapping[str, int] = dataclasses.field(default_factory=dict)
    late_notes: Sequence[str] = ()
    fallback_notes: Sequence[str] = ()


@dataclass(frozen=True)
class ScoredForecast:
    """A forecast's scores, with a note if what is published seems to be in another unit."""

    scores: Scores
    unit_note: str = ""


def score_forecasts(
    folds: Sequence[FoldResult], grid: Grid, facts: RunFacts, options: spec.Backtest
) -> list[ScoredForecast]:
    """Score each forecast of `find_forecasts` over all folds, whose bars are on `grid`."""
    graph, scored = folds[0].graph, {}

    def score(forecast: Forecast) -> Scores:
        return _score_folds(forecast, folds, grid, facts.unknown_bars.get(forecast.truth, 0))

    for forecast in find_forecasts(folds[0], facts.published, options):
        scores, own, note = score(forecast), None, ""
        has_own = forecast.model in folds[0].outputs and forecast.model != forecast.output
        if seems_in_another_unit(scores) and has_own and not forecast.regrouped_by:
            fields = folds[0].outputs[forecast.model].fields
            own = score(forecasts_of(graph, forecast.model, fields)[0])
        if seems_in_another_unit(scores, own):
            note = describe_changed_unit(forecast)
            if own:
                note += f" The model's own output has a MAE of {format_number(own.total['mae'])}."
            if own and _can_be_meant_to_differ(graph, forecast):
                scores, note = own, describe_changed_unit(forecast, is_scored=False)
        scored[scores.forecast.name] = ScoredForecast(scores, note)
    return list(scored.values())


def _can_be_meant_to_differ(graph: Graph, forecast: Forecast) -> bool:
    """Return whether the graph shows a reason why what is published is unlike the model's truth.

    A node may undo one above the truth, as `expm1` does `log1p`, or may take the truth from it.
    """
    above = [step for step in graph.upstream([forecast.truth]) if not step.is_source]
    reads_truth = any(forecast.truth in graph.steps[id].inputs for id in forecast.adjusted_by)
    return reads_truth or any(step.effect_on_forecasts() != "keeps" for step in above)


def find_forecasts(
    fold: FoldResult, published: Sequence[str], options: spec.Backtest
) -> list[Forecast]:
    """Return the forecasts to score. The first gives the headline metrics.

    They are those that the option `forecast` names, those that are published, and the own output
    of each model whose point forecast is published in no form.
    """
    graph, option = fold.graph, options.forecast
    named = _named_forecasts(fold, option) if option else []
    apart = {part.output for part in (option, options.signal) if part}

    def held_by(output: str) -> list[Forecast]:
        block = fold.outputs[output]
        return [
            one
            for one in forecasts_of(graph, output, block.fields)
            if is_still_forecast(one, block, regroup_truth(graph, one, fold.truths[one.truth]))
        ]

    found = [one for output in published if output not in apart for one in held_by(output)]
    covered = {one.model for one in found if one.has_point_forecast}
    covered |= {one.output for one in named}
    models = [name for name in fold.outputs if graph.producers[name].has_target]
    found += [one for name in models if name not in covered for one in held_by(name)]
    found.sort(key=lambda one: not one.has_point_forecast)
    return with_distinct_names([*named, *found])


def _score_folds(
    forecast: Forecast, folds: Sequence[FoldResult], grid: Grid, unknown_bars: int
) -> Scores:
    # All folds get the same entities, so that they can share one truth.
    entities = all_entities(fold.outputs[forecast.output].entities for fold in folds)
    truths: dict[int, Block] = {}
    pairings, trained = [], []
    for fold in folds:
        output, stream = fold.outputs[forecast.output], fold.truths[forecast.truth]
        if id(stream) not in truths:
            truth = regroup_truth(fold.graph, forecast, stream)
            truths[id(stream)] = truth.for_entities(all_entities([truth.entities, entities]))
        pairings.append(Pairing.of(forecast, output.grid, output, truths[id(stream)]))
        train = fold.bars.train
        trained.append(stream.grid.span(grid.label(train.start), grid.label(train.stop)))
    return Scores(pairings, trained, unknown_bars)


def _named_forecasts(fold: FoldResult, option: spec.Forecast) -> list[Forecast]:
    """Return the forecasts in the output that the option names, or raise if it contradicts them."""
    known, truth = field_forecasts(fold.graph, option.output), fold.truths[option.truth]
    forecasts: dict[str, Forecast] = {}
    fields: dict[str, dict[tuple[int, float | None], str]] = {}
    for field in fold.outputs[option.output].fields:
        stem, horizon, quantile = split_field_name(field)
        model, period, target = "", None, stem
        if one := known.get(field):
            horizon, quantile, period = one.horizon, one.quantile, one.period
            target = one.target or stem
            model = "" if one.adjusted_by else one.model
        horizon = _agree_on_horizon(option, field, horizon)
        target = next((name for name in (stem, target, field) if name in truth.fields), "")
        target = target or only_field(truth, option.truth)
        name = f"{option.output}.{stem}"
        forecasts[name] = Forecast(name, option.output, model, option.truth, target, {}, period)
        fields.setdefault(name, {})[horizon, quantile] = field
    return [replace(forecast, fields=fields[name]) for name, forecast in forecasts.items()]


def _agree_on_horizon(option: spec.Forecast, field: str, own: int | None) -> int:
    """Return a field's horizon: its own, by its model or its name, or else the option's."""
    what = f"the field {field!r} of {option.output!r}"
    if own is None:
        if option.horizon is None:
            raise DataFlowError(f"Say how many bars ahead {what} looks, with forecast.horizon.")
        return option.horizon
    if option.horizon not in (None, own):
        raise DataFlowError(
            f"forecast.horizon is {option.horizon}, but {what} is a forecast for horizon {own}. "
            "Leave the horizon out, so that each field is scored at its own."
        )
    return own
