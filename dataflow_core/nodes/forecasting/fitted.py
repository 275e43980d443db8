"""Fit a `Forecaster` on a call's inputs, and forecast with what it learned."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dataflow_core.errors import DataFlowError, plural
from dataflow_core.graph.data.block import Entity
from dataflow_core.graph.data.values import Array, Floats, Mask
from dataflow_core.nodes.forecasting.inputs.layout import Layout
from dataflow_core.nodes.forecasting.inputs.panel import Columns, Panel
from dataflow_core.nodes.forecasting.inputs.windows import Windows
from dataflow_core.nodes.forecasting.methods import fallbacks, intervals
from dataflow_core.nodes.forecasting.methods.fallbacks import Kind
from dataflow_core.nodes.forecasting.methods.recipe import Recipe, fit_recipe
from dataflow_core.nodes.forecasting.methods.sampling import draw_training_set
from dataflow_core.threads import run_in_threads, single_threaded_libraries
from dataflow_core.timeline.moments import Ints

# Saved models expect the features of their day. If a change to `inputs/` or `methods/` would alter
# their forecasts, raise this, and keep the old computation for the old number.
RECIPE_VERSION = 1
_CALIBRATION_WINDOWS = 2_000


@dataclass(frozen=True)
class Fitted:
    """All that a `Forecaster` learned.

    Attributes:
        recipes: The models of each entity, or at None those of all. An entity with too little to
            learn from has none.
        simple: The Theta method with its own quantiles, for what the models cannot forecast.
        least_values: A window with fewer values is too short for the models.
        entities: Those that had values.
        was_never_negative: The target was 0 or more throughout.
    """

    layout: Layout
    columns: Columns
    quantiles: tuple[float, ...]
    recipes: Mapping[Entity | None, Recipe]
    simple: Recipe
    least_values: int
    entities: tuple[Entity | None, ...]
    was_never_negative: bool
    version: int = RECIPE_VERSION

    def classify(self, panel: Panel, origins: Ints) -> Array:
        """Return the `Kind` of each entity's window at each origin."""
        return fallbacks.classify(panel.target, self.layout, origins, self.least_values)

    def forecast(
        self, panel: Panel, origins: Ints, estimator: Any, lower: float | str | None
    ) -> dict[float | None, Floats]:
        """Return (steps, entities, origins) for each quantile, and at None for the forecast."""
        kinds = self.classify(panel, origins)
        shape = len(self.layout.steps), *kinds.shape
        results = {key: np.full(shape, np.nan) for key in (None, *self.quantiles)}
        batches = []
        for kind, recipe, rows, columns in self._cells_by_method(panel, kinds):
            windows = Windows(panel, self.layout, rows, origins[columns])
            batches += [(kind, recipe, windows, columns, part) for part in windows.batches()]

        def run(number: int) -> None:
            kind, recipe, windows, columns, part = batches[number]
            batch = windows.take(part)
            with single_threaded_libraries(blas=False):
                forecasts = self._forecast_batch(kind, recipe, batch, estimator)
            floor = self._floor(batch, lower)
            for key, array in forecasts.items():
                results[key][:, batch.rows, columns[part]] = np.maximum(array, floor).T + 0.0

        # A user's estimator may not be safe on several threads.
        if estimator is None:
            run_in_threads(run, range(len(batches)))
        else:
            for number in range(len(batches)):
                run(number)
        return results

    def _cells_by_method(self, panel: Panel, kinds: Array) -> list[tuple[Kind, Recipe, Ints, Ints]]:
        """Return the rows and the columns of `kinds` that each method forecasts."""
        groups = []
        for kind in (Kind.SHORT, Kind.CONSTANT, Kind.MOSTLY_ZERO):
            rows, columns = np.nonzero(kinds == kind)
            groups.append((kind, self.simple, rows, columns))
        if None in self.recipes:
            rows, columns = np.nonzero(kinds == Kind.ORDINARY)
            return [*groups, (Kind.ORDINARY, self.recipes[None], rows, columns)]
        for row, entity in enumerate(panel.entities or [None]):
            columns = np.flatnonzero(kinds[row] == Kind.ORDINARY)
            recipe = self.recipes.get(entity, self.simple)
            groups.append((Kind.ORDINARY, recipe, np.full(len(columns), row), columns))
        return groups

    def _forecast_batch(
        self, kind: Kind, recipe: Recipe, windows: Windows, estimator: Any
    ) -> dict[float | None, Floats]:
        if kind == Kind.CONSTANT:
            return fallbacks.forecast_constant(windows, self.quantiles)
        if kind == Kind.MOSTLY_ZERO:
            return fallbacks.forecast_mostly_zero(windows, self.quantiles)
        scaled = recipe.predict(windows, estimator)
        return intervals.uncross(
            {key: windows.unscale(windows.at_real_steps(array)) for key, array in scaled.items()}
        )

    def _floor(self, windows: Windows, lower: float | str | None) -> Floats | float:
        """Return the least value that each window's forecasts may have."""
        if lower == "auto" and self.was_never_negative:
            return np.where((windows.raw < 0).any(axis=1, keepdims=True), -np.inf, 0.0)
        return -np.inf if lower is None or isinstance(lower, str) else lower


def fit_forecaster(
    panel: Panel,
    layout: Layout,
    issues: Ints | None,
    estimator: Any,
    quantiles: Sequence[float],
    pooled: bool,
) -> Fitted:
    """Fit on a panel whose first origin is the end of its first whole window.

    `issues` are the columns at which forecasts are issued, or None if that is all of them.
    """
    origins = np.arange(layout.window - 1, panel.target.shape[1])
    present = ~np.isnan(panel.target)
    if not present[:, origins[0] :].any():
        raise DataFlowError(
            f"Its target {panel.columns.target!r} has no value in these "
            f"{plural(len(origins), 'bar')}. Fit on an interval that holds data."
        )
    least_values = _least_values(present, layout, origins)
    kinds = np.full(present.shape, Kind.EMPTY, np.int8)
    kinds[:, origins] = fallbacks.classify(panel.target, layout, origins, least_values)
    # In sorted order, so that the order of the input's columns changes nothing.
    order = np.argsort([str(entity) for entity in panel.entities or [None]])
    order = order[present[order].any(axis=1)]
    entities = tuple((panel.entities or [None])[row] for row in order)
    groups = {None: order} if pooled else dict(zip(entities, order[:, np.newaxis], strict=True))
    usable = (kinds == Kind.ORDINARY) & present
    recipes: dict[Entity | None, Recipe] = {}
    with single_threaded_libraries(openmp=estimator is None):
        for key, rows in groups.items():
            data = draw_training_set(panel, layout, rows, usable[rows], issues)
            if data.has_trial:
                recipes[key] = fit_recipe(data, estimator, quantiles)
    simple = _calibrate_theta(panel, layout, order, (kinds <= Kind.SHORT) & present, quantiles)
    return Fitted(
        layout,
        panel.columns,
        tuple(quantiles),
        recipes,
        simple,
        least_values,
        entities,
        was_never_negative=not (panel.target < 0).any(),
    )


def _calibrate_theta(
    panel: Panel, layout: Layout, rows: Ints, usable: Mask, quantiles: Sequence[float]
) -> Recipe:
    """Return the Theta method with its quantiles. It learns nothing, so no error is in sample."""
    cells, bars = np.flatnonzero(usable[rows]), panel.target.shape[1]
    # An odd stride does not keep to one hour of the day.
    numbers, origins = np.divmod(cells[:: len(cells) // _CALIBRATION_WINDOWS | 1], bars)
    windows = Windows(panel, layout, rows[numbers], origins)
    # The errors of windows that hold no whole season count only where there are no others.
    has_season = windows.lengths > layout.season + 1
    windows = windows.take(has_season if has_season.any() else windows.lengths > 3)
    return Recipe().calibrated(windows, bars, quantiles)


def _least_values(present: Mask, layout: Layout, origins: Ints) -> int:
    """Return how many values a window needs: the usual number, or fewer if most have fewer."""
    counts = fallbacks.count_in_windows(present, origins, layout.window)[present[:, origins]]
    return int(min(fallbacks.usual_least_values(layout), max(np.median(counts), layout.season + 2)))
