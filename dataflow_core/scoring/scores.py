"""`Scores`, the one scorer of a forecast."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, all_entities
from dataflow_core.graph.graph import blame_node
from dataflow_core.scoring.baselines import LAST_VALUE, baseline_seasons, name_seasonal_baseline
from dataflow_core.scoring.error_sums import CALENDAR_GROUPS, GROUPS, Part, Rules, sum_errors
from dataflow_core.scoring.metrics import compute_metrics
from dataflow_core.scoring.pairing import Pairing, concatenate_bars
from dataflow_core.timeline.span import Span


class Scores:
    """The errors of one forecast, over all its steps, beside those of the baselines.

    Each value whose truth is known counts once. An infinite forecast has an infinite error.

    Args:
        pairings: The forecast with its truth, for each fold or model version.
        trained: The target's bars on which each was fitted. Without them there is no MASE.
        unknown_bars: So many of the target's last bars are not yet known when a forecast is made.
    """

    def __init__(
        self, pairings: Sequence[Pairing], trained: Sequence[Span] = (), unknown_bars: int = 0
    ) -> None:
        self.pairings, self.forecast = pairings, pairings[0].forecast
        levels = sorted({level for one in pairings for level in one.forecast.quantiles})
        seasons = baseline_seasons(pairings[0].truth.grid)
        self._rules = Rules(seasons, levels, unknown_bars, _are_labels(pairings[0]))
        self._trained = trained
        self._sums: dict[tuple[str, ...], pd.DataFrame] = {}

    @property
    def quantiles(self) -> Sequence[float]:
        """The levels of the forecast's quantiles, in order."""
        return self._rules.quantiles

    @property
    def are_labels(self) -> bool:
        """Whether it forecasts classes, so that any wrong one is an error of 1."""
        return self._rules.are_labels

    @property
    def nominal_coverage(self) -> float | None:
        """The share of the truth that the outermost band should hold, if there is a band."""
        levels = self.quantiles
        return round(levels[-1] - levels[0], 12) if len(levels) > 1 else None

    @cached_property
    def total_sums(self) -> pd.Series:
        """The sums of `error_sums.py` over all cells."""
        return self.sums("entity").sum(skipna=False)

    @cached_property
    def total(self) -> dict[str, float]:
        """The metrics over all cells. Those that need quantiles or a season may be absent."""
        levels = len(self.quantiles)
        applies = {"seasonal_mae": self.season, "pinball": levels, "coverage": levels > 1}
        # With one NaN object for all, equal results have equal dicts.
        return {
            str(name): math.nan if math.isnan(value) else float(value)
            for name, value in self.table().iloc[0].items()
            if applies.get(str(name), True)
        }

    @cached_property
    def season(self) -> int | None:
        """The season whose baseline does best, among those that the data is long enough for."""
        sums = self.total_sums
        usable = [
            season
            for season in self._rules.seasons
            if 2 * sums[f"seasonal_values {season}"] >= sums["compared"] > 0
        ]
        return min(usable, key=lambda season: sums[f"seasonal {season}"], default=None)

    @property
    def seasonal_name(self) -> str:
        """A phrase for the seasonal baseline, such as "the value a week earlier"."""
        truth = self.pairings[0].truth
        return name_seasonal_baseline(truth.grid, truth.span.start, self.season or 1)

    def name_baseline(self, metrics: pd.Series | dict[str, float]) -> str:
        """Return a phrase for the better baseline in a row of metrics."""
        is_seasonal = metrics.get("seasonal_mae", math.nan) < metrics["naive_mae"]
        return self.seasonal_name if is_seasonal else LAST_VALUE

    def sums(self, *by: str) -> pd.DataFrame:
        """Return the sums of `error_sums.py` for each group."""
        if by not in self._sums:
            self._sums[by] = sum_errors(self._parts, self._rules, by)
        return self._sums[by]

    def table(self, *by: str) -> pd.DataFrame:
        """Return the metrics for each group, by some of `GROUPS`, or else in one row."""
        for level in by:
            if level not in GROUPS:
                raise DataFlowError(
                    f"Errors cannot be grouped by {level!r}. Use: {', '.join(GROUPS[:2])}, "
                    f"{choices(level, GROUPS[2:])}"
                )
        sums = self.sums(*dict.fromkeys(by)) if by else self.total_sums.to_frame().T
        if set(by) & set(CALENDAR_GROUPS):
            sums = sums[sums["values"] + sums["missing"] > 0]
        return compute_metrics(sums, self._rules, self.season)

    def table_by_step_ranges(self, most: int) -> pd.DataFrame:
        """Return the metrics for up to so many runs of steps, named like "1-8", without MASE."""
        sums = self.sums("horizon")
        runs = [run for run in np.array_split(sums.index.to_numpy(), most) if len(run)]
        names = [f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
        labels = [name for name, run in zip(names, runs, strict=True) for _ in run]
        grouped = sums.groupby(np.array(labels), sort=False).sum()
        return compute_metrics(grouped, self._rules, self.season).drop(columns="mase")

    def calibration(self) -> pd.Series:
        """Return, for each quantile's level, the share of the truth that was at or below it."""
        sums = self.total_sums
        below = pd.Series({level: sums[f"below {level}"] for level in self.quantiles}, dtype=float)
        return below / [sums[f"quantile_values {level}"] for level in self.quantiles]

    def absolute_errors(self, horizon: int) -> pd.DataFrame:
        """Return one step's errors by time of issue and entity, with NaN where there is none."""
        frames = []
        for pairing in (part.pairing for part in self._parts):
            actual = pairing.actual(horizon)
            actual[np.isinf(actual) | ~pairing.has_step(horizon)] = np.nan
            errors = self._rules.distance(pairing.values(horizon), actual)
            entities = [str(entity) for entity in pairing.issued.entities or [""]]
            frames.append(pd.DataFrame(errors.T, pairing.grid.labels(pairing.bars), entities))
        return pd.concat(frames)

    @cached_property
    def _parts(self) -> list[Part]:
        """The pairings as floats of the same entities. Those that share a truth are joined."""
        entities = all_entities(one.issued.entities for one in self.pairings)
        parts = []
        for _, run in itertools.groupby(enumerate(self.pairings), lambda item: _sharing(item[1])):
            folds = dict(run)
            joined = concatenate_bars(list(folds.values()))
            with blame_node(self.forecast.output):
                issued, truth = _as_floats(joined.issued, joined.truth, self._rules.are_labels)
            parts.append(
                Part(
                    replace(
                        joined,
                        issued=issued.for_entities(entities),
                        truth=truth.for_entities(entities),
                    ),
                    np.repeat(list(folds), [len(one.bars) for one in folds.values()]),
                    {fold: self._trained[fold] for fold in folds if self._trained},
                )
            )
        return parts


def _sharing(pairing: Pairing) -> object:
    """Return a key that is equal for pairings whose bars can be scored as one."""
    (truth,) = pairing.truth.fields.values()
    return (
        id(truth),
        pairing.forecast,
        pairing.targets,
        pairing.issued.entities,
        pairing.issued.kinds,
    )


def _are_labels(pairing: Pairing) -> bool:
    """Return whether a forecast is of classes. Integers are only if a model gave them as such."""
    (kind,) = pairing.truth.kinds.values()
    if kind == "float" or set(pairing.issued.kinds.values()) != {kind}:
        return False
    forecast = pairing.forecast
    return kind != "integer" or bool(forecast.model and not forecast.adjusted_by)


def _as_floats(issued: Block, truth: Block, are_labels: bool) -> tuple[Block, Block]:
    """Return both blocks with floats. Labels become the numbers of their classes."""
    if not are_labels:
        issued, truth = (b.with_fields({f: b.floats(f) for f in b.fields}) for b in (issued, truth))
        return issued, truth
    arrays = [*issued.fields.values(), *truth.fields.values()]
    classes = pd.Index(pd.unique(np.concatenate([array.ravel() for array in arrays])))

    def number(labels: values.Array) -> values.Array:
        codes = classes.get_indexer(labels.ravel()).reshape(labels.shape)
        return np.where(values.is_missing(labels), np.nan, codes)

    return issued.map(number), truth.map(number)
