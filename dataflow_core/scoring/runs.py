"""Scores a fitted graph or its published values, for the holdout gate, MLflow and the report."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.forecasts import Forecast, field_forecasts, split_field_name
from dataflow_core.graph.graph import Graph
from dataflow_core.nodes import Forecaster
from dataflow_core.scoring.pairing import Pairing, pair_with_truth
from dataflow_core.scoring.scores import Scores
from dataflow_core.scoring.timing import count_unknown_bars
from dataflow_core.timeline.span import Span


def score_pairings(plan: Plan, pairings: Iterable[Pairing], embargo: int | None) -> list[Scores]:
    """Return the scores of each forecast, over all the model versions that made it.

    With an embargo, the baselines use only what the plan's sources have by a bar's decision.
    """
    by_name: dict[str, list[Pairing]] = {}
    for pairing in pairings:
        by_name.setdefault(pairing.forecast.name, []).append(pairing)
    scores = []
    for group in by_name.values():
        truth, unknown_bars = group[-1].forecast.truth, 0
        if embargo is not None and truth in plan.grids:
            unknown_bars = count_unknown_bars(plan, truth, embargo)
        scores.append(Scores(group, unknown_bars=unknown_bars))
    return scores


def score_outputs(
    plan: Plan,
    outputs: Sequence[str],
    bars_of: Callable[[str], Span],
    embargo: int | None = None,
    before: int | None = None,
) -> list[Scores]:
    """Compute the forecasts of a fitted plan, and score them as these outputs publish them.

    A model's own output stands in if its point forecast is published in no form.

    Args:
        bars_of: Gives the bars to compute of a stream.
        embargo: With it, each bar is computed from what was known at its decision time.
        before: Truth that is labelled at or after this moment is left out.
    """

    def score(streams: Iterable[str]) -> list[Scores]:
        wanted = {name: bars_of(name) for name in streams if field_forecasts(plan.graph, name)}
        wanted = {name: span for name, span in wanted.items() if span}
        results = compute_spans(plan, wanted, embargo) if wanted else {}
        return score_pairings(plan, pair_with_truth(plan, results, before), embargo)

    published = [one for one in score(outputs) if one.forecast.has_point_forecast]
    covered = {one.forecast.model for one in published}
    return published + score(s.id for s in plan.steps if s.has_target and s.id not in covered)


def step_names(graph: Graph, forecast: Forecast) -> dict[int, str]:
    """Return a name such as "model.y+3" for each step, if the steps have metrics of their own.

    Those of a `Model` with a list of horizons have. Those of a `Forecaster` are too many.
    """
    if any(isinstance(step.node, Forecaster) for step in graph.upstream([forecast.output])):
        return {}
    horizons, field = forecast.horizons, next(iter(forecast.fields.values()))
    is_list = len(horizons) > 1 or split_field_name(field)[1] is not None
    return {horizon: f"{forecast.name}+{horizon}" for horizon in horizons if is_list}
