"""Puts a forecast's scores into sentences, for summaries, reports and notes."""

from __future__ import annotations

import math
from collections.abc import Sequence

from dataflow_core.errors import listing, plural
from dataflow_core.graph.forecasts import Forecast
from dataflow_core.scoring.scores import Scores

# An error of so many times the baseline's and the model's own, below a node that can change the
# unit, is suspect.
_SUSPECT_RATIO = 2


def format_number(value: float) -> str:
    """Format a score with four digits, or with all those before the point.

    >>> format_number(0.123456), format_number(1234.56)
    ('0.1235', '1,235')
    """
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def name_steps(horizons: Sequence[int]) -> str:
    """Return a forecast's steps in short.

    >>> name_steps([3]), name_steps([1, 12]), name_steps(range(1, 49))
    ('3', '1 and 12', '1 to 48')
    """
    is_run = len(horizons) > 2 and len(horizons) == horizons[-1] - horizons[0] + 1
    if is_run:
        return f"{horizons[0]} to {horizons[-1]}"
    return f"{horizons[0]} and {horizons[1]}" if len(horizons) == 2 else listing(horizons)


def describe_skill(scores: Scores) -> str:
    """Return a sentence that says whether the forecast beats the better baseline, and how far."""
    total = scores.total
    if not total["values"]:
        if math.isnan(pinball := total.get("pinball", math.nan)):
            return "Nothing could be scored."
        return f"It has only quantiles, whose pinball loss is {format_number(pinball)}."
    measure = "share of wrong classes" if scores.are_labels else "mean absolute error"
    error, skill = f"{measure} is {format_number(total['mae'])}", total["skill"]
    if math.isnan(skill):
        return f"Its {error}. There is no earlier value from which to make a baseline."
    baseline = f"the better baseline, {scores.name_baseline(total)}"
    against = f"against {format_number(total['baseline_mae'])}"
    if skill == 0:
        return f"The model is no better than {baseline}: its {error}, {against}."
    share = f" ({abs(skill):.1%} {'less' if skill > 0 else 'more'})"
    if skill <= -1:
        share = f" ({1 - skill:,.1f} times as much)" if math.isfinite(skill) else ""
    verb = "beats" if skill > 0 else "loses to"
    return f"The model {verb} {baseline}: its {error}, {against}{share}."


def describe_band(scores: Scores) -> str | None:
    """Return a sentence on how much of the truth the outermost band held, if there is a band."""
    nominal, coverage = scores.nominal_coverage, scores.total.get("coverage", math.nan)
    if nominal is None or math.isnan(coverage):
        return None
    low, high = scores.quantiles[0], scores.quantiles[-1]
    return (
        f"Its {100 * nominal:g}% band, from q{low} to q{high}, held {coverage:.1%} of the actual "
        "values."
    )


def describe_unscored(scores: Scores) -> list[str]:
    """Return notes on the entities and values that are in no score, and on infinite forecasts."""
    name, total, sums = scores.forecast.name, scores.total_sums, scores.sums("entity")
    count, missing = int(total["values"]), int(total["missing"])
    if not count + missing:
        return [
            f"{name} is not scored: the truth of none of its forecasts is known, since the data "
            f"ends too soon or is empty. Test on more than "
            f"{plural(scores.forecast.horizons[0], 'bar')}."
        ]
    if not scores.forecast.has_point_forecast:
        return []
    notes = []
    is_unscored, has_gaps = sums["values"] == 0, sums["missing"] > 0
    has_entities = scores.pairings[0].issued.entities is not None
    for lacks, what in (has_gaps, "no forecast"), (~has_gaps, "no truth"):
        if has_entities and len(names := sums.index[is_unscored & lacks]):
            notes.append(
                f"{name} has {what}, and so no score, for {len(names):,} of "
                f"{plural(len(sums), 'entity')}: {listing(names)}."
            )
    if len(partly := sums[has_gaps & ~(is_unscored & has_entities)]):
        worst_first = partly["missing"].sort_values(ascending=False, kind="stable").index
        notes.append(
            f"Of {plural(count + missing, 'value')} of {name} whose truth is known, {missing:,} "
            f"{'is' if missing == 1 else 'are'} empty, and so not scored"
            f"{f', in {listing(worst_first)}' if has_entities else ''}."
        )
    if infinite := int(total["infinite"]):
        whose = f", in {listing(sums.index[sums['infinite'] > 0])}" if has_entities else ""
        notes.append(f"{name} has {plural(infinite, 'infinite value')}{whose}.")
    return notes


def seems_in_another_unit(scores: Scores, own: Scores | None = None) -> bool:
    """Return whether a node below the model has made the forecast unlike its truth.

    With the scores of the model's `own` output, a model that is itself far off is told apart.
    """
    mae = scores.total["mae"]
    usual = max(scores.total["baseline_mae"], own.total["mae"] if own else 0)
    return bool(scores.forecast.adjusted_by) and _SUSPECT_RATIO * usual < mae < math.inf


def describe_changed_unit(forecast: Forecast, is_scored: bool = True) -> str:
    """Return the note on a forecast that seems not to be in the unit of its truth."""
    nodes = listing(map(repr, forecast.adjusted_by))
    outcome = f"If {nodes} changes its unit or its meaning, these scores mean nothing"
    if not is_scored:
        outcome = f"{nodes} seems to change its unit or meaning, so the model's output is scored"
    return (
        f"{forecast.name}, as {forecast.output!r} gives it, is far off its truth in "
        f"{forecast.truth!r}. {outcome}. In a backtest, name the node with the truth in that unit: "
        f"forecast={{'output': {forecast.output!r}, 'truth': ...}}."
    )
