"""Sums a forecast's errors in groups, such as by step or by month. `metrics.py` reads the sums.

It works through the entities in chunks and the steps one by one, so no long table is made. A
*cell* is one step of one entity's forecast from one bar of issue.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dataflow_core.graph.data.block import Block, entity_count
from dataflow_core.graph.data.values import Array, Floats
from dataflow_core.scoring.baselines import History
from dataflow_core.scoring.pairing import Pairing
from dataflow_core.timeline.moments import Ints, time_index
from dataflow_core.timeline.span import Span

_PERIODS = {"day": "D", "week": "W", "month": "M", "quarter": "Q", "year": "Y"}
CALENDAR_GROUPS = ("hour", "weekday", *_PERIODS)
GROUPS = ("fold", "entity", "horizon", *CALENDAR_GROUPS)
# A chunk's arrays then stay in the CPU's cache.
_CELLS_PER_CHUNK = 50_000


@dataclass(frozen=True)
class Part:
    """Some bars of issue of a forecast, with its values and its truth as floats.

    Attributes:
        folds: The fold of each bar of issue.
        trained: The training bars of each of these folds, if they are known.
    """

    pairing: Pairing
    folds: Ints
    trained: Mapping[int, Span]


@dataclass(frozen=True)
class Rules:
    """How a forecast is scored.

    Attributes:
        seasons: The lengths of the seasonal baselines. The first is that of MASE.
        unknown_bars: So many of the target's last bars are not yet known at a decision.
        are_labels: The values stand for classes, so that any wrong one is an error of 1.
    """

    seasons: tuple[int, ...]
    quantiles: Sequence[float]
    unknown_bars: int
    are_labels: bool

    def distance(self, forecast: Floats, actual: Floats) -> Floats:
        """Return the absolute errors, with NaN where either side is missing."""
        distance = abs(forecast - actual)
        return np.sign(distance) if self.are_labels else distance


@dataclass(frozen=True)
class _Step:
    """One step of one part, with its bars of issue sorted by group.

    Attributes:
        columns: The bars of issue that have this step, as columns of the part's arrays.
        starts: Where each group begins among those.
        groups: The numbers of those groups.
    """

    horizon: int
    columns: Ints
    origins: Ints
    starts: Ints
    groups: Ints


def sum_errors(parts: Sequence[Part], rules: Rules, by: Sequence[str]) -> pd.DataFrame:
    """Return a row of sums for each group of `by`, which are some of `GROUPS`.

    The parts have the same entities. The columns are those of `_terms`, and the sum and the number
    of the entities' MASEs.
    """
    levels = [level for level in by if level != "entity"]
    steps, groups = _sort_into_groups(parts, levels)
    entities = parts[0].pairing.issued.entities
    widths = (max(len(part.folds), len(part.pairing.truth.span) // 8) for part in parts)
    size = max(_CELLS_PER_CHUNK // max(len(groups), *widths, 1), 1)
    chunks: list[dict[str, Floats]] = []
    with np.errstate(all="ignore"):
        for first in range(0, max(entity_count(entities), 1), size):
            sums = _sum_chunk(parts, steps, rules, slice(first, first + size), len(groups))
            if "entity" not in by:
                earlier = chunks.pop() if chunks else dict.fromkeys(sums, np.zeros(1))
                sums = {name: earlier[name] + array.sum(axis=0) for name, array in sums.items()}
            chunks.append(sums)
    table = pd.DataFrame({n: np.concatenate([c[n] for c in chunks]).ravel() for n in chunks[0]})
    if "entity" in by:
        names = pd.Index([""] if entities is None else entities)
        entity, group = np.divmod(np.arange(len(table)), max(len(groups), 1))
        groups = groups.take(group).assign(entity=names.take(entity))
        places = [entity if level == "entity" else _ranks(groups[level]) for level in by]
        order = np.lexsort(places[::-1])
        table, groups = table.take(order), groups.take(order)
    return table.set_axis(groups.set_index(list(by)).index) if by else table


def _ranks(keys: pd.Series) -> Ints:
    return np.asarray(pd.factorize(keys, sort=True)[0])


def _sort_into_groups(
    parts: Sequence[Part], levels: Sequence[str]
) -> tuple[list[list[_Step]], pd.DataFrame]:
    """Return the steps of each part, and a row of keys for each group, in the keys' order."""
    places = [
        (number, horizon, np.flatnonzero(part.pairing.has_step(horizon)))
        for number, part in enumerate(parts)
        for horizon in part.pairing.forecast.horizons
    ]
    origins = [part.pairing.origins for part in parts]
    counts = [len(columns) for _, _, columns in places]
    targets = np.concatenate([origins[n][columns] + horizon for n, horizon, columns in places])
    keys = {
        "fold": np.concatenate([parts[number].folds[columns] for number, _, columns in places]),
        "horizon": np.repeat([horizon for _, horizon, _ in places], counts),
    }
    for level in set(levels) - keys.keys():
        keys[level] = _calendar_keys(parts[0].pairing.truth, targets, level)
    codes, groups = np.zeros(len(targets), np.int64), pd.DataFrame(index=range(1))
    if levels:
        grouped = pd.DataFrame({level: keys[level] for level in levels}).groupby(list(levels))
        codes, groups = grouped.ngroup().to_numpy(), grouped.size().index.to_frame(index=False)
    steps: list[list[_Step]] = [[] for _ in parts]
    for (number, horizon, columns), own in zip(
        places, np.split(codes, np.cumsum(counts)[:-1]), strict=True
    ):
        order = np.argsort(own, kind="stable")
        present, starts = np.unique(own[order], return_index=True)
        columns = columns[order]
        steps[number].append(_Step(horizon, columns, origins[number][columns], starts, present))
    return steps, groups


def _calendar_keys(truth: Block, bars: Ints, level: str) -> pd.Index:
    """Return the local hour, weekday or period of each bar's label."""
    distinct, which = np.unique(bars, return_inverse=True)
    times = time_index(truth.grid.labels(distinct), truth.grid.tz).tz_localize(None)
    if level in _PERIODS:
        return times.to_period(_PERIODS[level]).take(which)
    return (times.hour if level == "hour" else times.day_of_week).take(which)


def _sum_chunk(
    parts: Sequence[Part],
    steps: Sequence[Sequence[_Step]],
    rules: Rules,
    rows: slice,
    group_count: int,
) -> dict[str, Floats]:
    """Return each sum for some entities, as (entities, groups)."""
    sums: dict[str, Floats] = {}
    for part, part_steps in zip(parts, steps, strict=True):
        (truth,) = part.pairing.truth.fields.values()
        finite = np.where(np.isfinite(truth[rows]), truth[rows], np.nan)
        history = History(finite, part.pairing.truth.span)
        scales = np.full((len(finite), len(part.folds)), np.nan)
        if part.trained and not rules.are_labels:
            by_fold = history.mase_scales(
                list(part.trained.values()), min(rules.seasons, default=1)
            )
            scales = by_fold[:, pd.Index(list(part.trained)).get_indexer(part.folds)]
        for step in part_steps:
            forecasts = {
                level: part.pairing.values(step.horizon, level)[rows][:, step.columns]
                for level in (None, *rules.quantiles)
            }
            for name, term in _terms(forecasts, history, step, scales[:, step.columns], rules):
                if name not in sums:
                    sums[name] = np.zeros((len(finite), group_count))
                if len(step.groups):
                    sums[name][:, step.groups] += np.add.reduceat(term, step.starts, 1, float)
    scaled, count = sums.pop("scaled"), sums.pop("scaled_values")
    return sums | {"mase": np.where(count > 0, scaled / count, 0), "mase_series": 1.0 * (count > 0)}


def _terms(
    forecasts: Mapping[float | None, Floats],
    history: History,
    step: _Step,
    scales: Floats,
    rules: Rules,
) -> Iterator[tuple[str, Array]]:
    """Yield what each cell adds to each sum. A cell that does not count adds 0."""
    forecast, targets = forecasts[None], step.origins + step.horizon
    actual = history.at(targets)
    has_truth, has_forecast = ~np.isnan(actual), ~np.isnan(forecast)
    is_scored, is_missing = has_truth & has_forecast, has_truth & ~has_forecast
    error = np.where(is_scored, rules.distance(forecast, actual), 0)
    size = np.where(is_scored, abs(actual), 0)
    yield "values", is_scored
    yield "missing", is_missing
    yield "infinite", np.isinf(error)
    yield "absolute", error
    yield "squared", error**2
    yield "signed", np.where(is_scored, forecast - actual, 0)
    yield "size", size
    yield "relative", error if rules.are_labels else np.where(error == 0, 0, error / size)
    # `fmin` makes an infinite forecast as wrong as any can be.
    yield "symmetric", np.where(error == 0, 0, np.fmin(2 * error / (abs(forecast) + size), 2))
    has_scale = is_scored & (scales > 0)
    yield "scaled_values", has_scale
    yield "scaled", np.where(has_scale, error / scales, 0)

    # With horizon 0, a bar's own value is the truth, so a baseline takes the one before.
    known = np.minimum(step.origins - rules.unknown_bars, targets - 1)
    naive = rules.distance(history.last_values(known), actual)
    is_compared = is_scored & ~np.isnan(naive)
    yield "compared", is_compared
    yield "compared_absolute", np.where(is_compared, error, 0)
    yield "naive", np.where(is_compared, naive, 0)
    avoided = np.where(is_missing & ~np.isnan(naive), naive, 0)
    yield "missing_naive", avoided
    yield "missing_naive_squared", avoided**2
    for season in rules.seasons:
        seasonal = rules.distance(history.seasonal_values(targets, known, season), actual)
        has_season = ~np.isnan(seasonal)
        yield f"seasonal_values {season}", is_compared & has_season
        yield f"seasonal {season}", np.where(is_compared, np.where(has_season, seasonal, naive), 0)
    yield from _quantile_terms(forecasts, actual, rules.quantiles)


def _quantile_terms(
    forecasts: Mapping[float | None, Floats], actual: Floats, levels: Sequence[float]
) -> Iterator[tuple[str, Array]]:
    for level in levels:
        miss = actual - forecasts[level]
        is_scored = ~np.isnan(miss)
        yield f"quantile_values {level}", is_scored
        yield f"below {level}", miss <= 0
        yield "pinball", np.where(is_scored, np.maximum(level * miss, (level - 1) * miss), 0)
    if len(levels) > 1:
        lower, upper = forecasts[levels[0]], forecasts[levels[-1]]
        yield "band_values", ~(np.isnan(actual) | np.isnan(lower) | np.isnan(upper))
        yield "inside", (lower <= actual) & (actual <= upper)
