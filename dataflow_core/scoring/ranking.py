"""Ranks the configs of a sweep, or two model versions, if they forecast the same thing."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data import values
from dataflow_core.graph.forecasts import split_field_name
from dataflow_core.scoring.scores import Scores
from dataflow_core.scoring.trading import SIGNAL_METRICS
from dataflow_core.scoring.verdicts import format_number, name_steps

_HIGHER_IS_BETTER = ("hit_rate", "information_coefficient", "pnl", "sharpe")
_ERRORS = ("mae", "rmse", "mape", "mase", "smape", "wape", "bias", "pinball")
_FAIR_ACROSS_STEPS = ("skill", "coverage")
# Empty values are hard ones if the last value's error on them is so many times its usual one.
# Each is then charged a multiple of that error, since a model may well do worse.
_HARD_RATIO, _CHARGE = 1.5, 2
# Up to this share of further empty values is put down to gaps in the inputs.
_MOST_EXTRA_EMPTY = 0.1
_VALUES_SAMPLED, _ENTITIES_SAMPLED = 25, 4


@dataclass(frozen=True)
class RankingFacts:
    """What it takes, besides its metrics, to compare a forecast with that of another config.

    Attributes:
        truth_sample: Some of the last true values other than 0, by entity and time. They tell a
            target from the same one in another unit.
        empty_share: The share of the values with a truth for which it gave no forecast.
        empty_entities: The number of entities for which it gave none at all.
        mae_factor: How much larger its MAE is if empty values are charged for.
        rmse_factor: The same for its RMSE.
        unit_note: A note if the forecast seems not to be in the unit of its truth, or else "".
        has_step_fields: Its fields are named for their steps, as "y+3" is.
        is_summed: The model's entities were summed into totals.
    """

    name: str
    target: str
    grid: str
    horizons: list[int]
    quantiles: list[float]
    truth_sample: dict[str, float]
    empty_share: float
    empty_entities: int
    mae_factor: float
    rmse_factor: float
    unit_note: str
    has_step_fields: bool = True
    is_summed: bool = False

    @classmethod
    def of(cls, scores: Scores, unit_note: str = "") -> RankingFacts:
        """Take the facts from a forecast's scores."""
        forecast, sums, by_entity = scores.forecast, scores.total_sums, scores.sums("entity")
        count, missing = float(sums["values"]), float(sums["missing"])
        are_hard = sums["missing_naive"] * sums["compared"] > _HARD_RATIO * sums["naive"] * missing

        def factor(own: float, naive: float, power: int) -> float:
            """Return how a mean error grows, from the sums of its own and the charged errors."""
            if not are_hard or not 0 < own < math.inf:
                return 1.0
            charge = _CHARGE**power * max(naive, missing * own / count)
            return float(((own + charge) / (count + missing) / (own / count)) ** (1 / power))

        return cls(
            name=forecast.name,
            target=forecast.target,
            grid=str(scores.pairings[-1].truth.grid),
            horizons=forecast.horizons,
            quantiles=list(scores.quantiles),
            truth_sample=_sample_truth(scores),
            empty_share=missing / max(count + missing, 1),
            empty_entities=int(((by_entity["values"] == 0) & (by_entity["missing"] > 0)).sum()),
            mae_factor=factor(sums["absolute"], sums["missing_naive"], 1),
            rmse_factor=factor(sums["squared"], sums["missing_naive_squared"], 2),
            unit_note=unit_note,
            has_step_fields=any(split_field_name(f)[1] for f in forecast.fields.values()),
            is_summed=bool(forecast.regrouped_by),
        )

    def gives_far_less_than(self, other: RankingFacts) -> bool:
        """Return whether it leaves out whole entities, or many values, that the other gives."""
        extra = self.empty_share - other.empty_share
        return extra > 0 and (
            extra > _MOST_EXTRA_EMPTY or self.empty_entities > other.empty_entities
        )

    def describe_difference(self, other: RankingFacts, metric: str) -> str | None:
        """Return how the two forecasts differ, if that keeps a metric from comparing them."""
        if self.target != other.target:
            return f"different fields: {self.target!r} and {other.target!r}"
        if self.grid != other.grid:
            return f"{self.target!r} on different grids: {self.grid} and {other.grid}"
        shared = sorted(self.truth_sample.keys() & other.truth_sample.keys())
        if (self.is_summed or other.is_summed) and self.truth_sample and not shared:
            return f"{self.target!r} summed over different groups of entities"
        pairs = [(self.truth_sample[key], other.truth_sample[key]) for key in shared]
        differing = [pair for pair in pairs if not math.isclose(*pair, rel_tol=1e-6)]
        # A few may differ, as where one config fills gaps or clips outliers.
        if 2 * len(differing) > len(pairs):
            one, another = map(format_number, differing[0])
            return (
                f"{self.target!r} in different units, or transformed differently: one's truth is "
                f"{one} where the other's is {another}"
            )
        if self.quantiles != other.quantiles and metric.rpartition(".")[2] == "pinball":
            return f"different quantiles: {self.quantiles} and {other.quantiles}"
        if self.has_step_fields or other.has_step_fields:
            return self.describe_other_steps(other, metric)
        # One field at two horizons is ranked, as in release 0.1. The sweep warns of it.
        return None

    def describe_other_steps(self, other: RankingFacts, metric: str) -> str | None:
        """Return how the two forecasts' steps differ, if that makes a metric favour one."""
        prefix, _, kind = metric.rpartition(".")
        is_of_one_step = prefix.startswith(f"{self.name}+")
        if self.horizons == other.horizons or kind in _FAIR_ACROSS_STEPS or is_of_one_step:
            return None
        return (
            f"different steps of {self.target!r}: {name_steps(self.horizons)} against "
            f"{name_steps(other.horizons)}. Nearer steps are easier, which the metric skill "
            "allows for"
        )


def facts_for(metric: str, facts: Sequence[RankingFacts]) -> RankingFacts | None:
    """Return the facts of the forecast that a metric is of, or None for a signal's metric."""
    prefix = metric.rpartition(".")[0]
    if metric in SIGNAL_METRICS or not facts:
        return None
    named = (one for one in facts if prefix == one.name or prefix.startswith(f"{one.name}+"))
    return next(named, facts[0])


def ranking_key(
    metrics: Mapping[str, float], name: str, facts: RankingFacts | None, charges_empty: bool
) -> float:
    """Return a metric as a sort key: the best is lowest, and one that is NaN comes last.

    With `charges_empty`, an error is raised by what the forecast's empty values are charged.
    """
    if name not in metrics:
        raise DataFlowError(
            f"There is no metric {name!r} to rank by. There are: {choices(name, metrics)} "
            "A graph without a model needs the option forecast or signal, and pinball and "
            "coverage need quantiles."
        )
    kind, value = name.rpartition(".")[2], metrics[name]
    factor = 1.0
    if facts and charges_empty:
        factor = facts.rmse_factor if kind == "rmse" else facts.mae_factor
    if kind in _ERRORS:
        value = abs(value) * factor
    elif kind == "skill":
        value = (1 - value) * factor
    elif kind == "coverage" and facts:
        value = abs(value - (facts.quantiles[-1] - facts.quantiles[0]))
    elif kind in _HIGHER_IS_BETTER:
        value = -value
    return math.inf if math.isnan(value) else value


@dataclass(frozen=True)
class ErrorComparison:
    """How a new forecast's errors compare with an old one's.

    Attributes:
        ratio: Its absolute error over the old one's. Where one gave no value, it is charged the
            other's error.
        extra_empty_share: The share of the values that only the old one gave, less the share that
            only it gave.
    """

    ratio: float
    extra_empty_share: float


def compare_errors(new: Scores, old: Scores) -> ErrorComparison | None:
    """Compare two forecasts cell by cell on the steps of both. None if no cell has both errors."""
    sums, shared, only_old, only_new = np.zeros(2), 0, 0, 0
    for horizon in sorted({*new.forecast.horizons} & {*old.forecast.horizons}):
        ours, theirs = new.absolute_errors(horizon), old.absolute_errors(horizon)
        # Versions may issue at other times, and neither is to blame for the other's.
        ours, theirs = ours.align(theirs, "inner", axis=0)
        errors = np.array(ours.align(theirs, "outer", axis=1))
        is_given = ~np.isnan(errors)
        sums += np.nansum(np.where(is_given, errors, errors[::-1]), axis=(1, 2))
        shared += int(is_given.all(axis=0).sum())
        only_new += int((is_given[0] > is_given[1]).sum())
        only_old += int((is_given[0] < is_given[1]).sum())
    if not shared:
        return None
    ours_sum, theirs_sum = sums.tolist()
    # Two perfect forecasts tie, as do two with an infinite error.
    ratio = 1.0 if ours_sum == theirs_sum else ours_sum / theirs_sum if theirs_sum else math.inf
    return ErrorComparison(ratio, (only_old - only_new) / (shared + only_old + only_new))


def _sample_truth(scores: Scores) -> dict[str, float]:
    truth = scores.pairings[-1].truth
    (array,) = truth.fields.values()
    if array.dtype == object:
        return {}
    floats = values.as_floats(array)
    is_telling = np.isfinite(floats) & (floats != 0)
    sample = {}
    for row in np.flatnonzero(is_telling.any(axis=1))[:_ENTITIES_SAMPLED]:
        columns = np.flatnonzero(is_telling[row])[-_VALUES_SAMPLED:]
        entity = truth.entities[row] if truth.entities else ""
        for column, label in zip(
            columns, truth.grid.labels(columns + truth.span.start), strict=True
        ):
            sample[f"{entity} {label}"] = float(floats[row, column])
    return sample
