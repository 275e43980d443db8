"""The `Forecaster` node."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, require_flag, require_known_format, warn
from dataflow_core.graph.call import Call, Fallback, ForecastField, Ports
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.data.values import Mask
from dataflow_core.graph.node import Builtin, Dependencies
from dataflow_core.nodes.forecasting import notes
from dataflow_core.nodes.forecasting.fitted import RECIPE_VERSION, Fitted, fit_forecaster
from dataflow_core.nodes.forecasting.inputs import calendar
from dataflow_core.nodes.forecasting.inputs.layout import Request, plan_layout
from dataflow_core.nodes.forecasting.inputs.panel import Columns, Panel
from dataflow_core.nodes.forecasting.inputs.static import parse_static, read_static
from dataflow_core.nodes.forecasting.methods.correction import require_regressor
from dataflow_core.nodes.forecasting.methods.intervals import parse_quantiles
from dataflow_core.timeline import issues
from dataflow_core.timeline.grid import Grid, OwnGrid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import Span


class Forecaster(Builtin):
    """Forecast a series for many steps, with features that it builds itself.

    Its inputs are the target and, by name, `past=` for other series and `ahead=` for a source with
    `ahead=N`, such as a weather forecast. Its fields are `load+1`, `load+2`..., and `load+1@0.1`
    for a quantile. Each stands at the bar that made it. The default is bit-exact across tilings.

    Missing values are filled from the season before. A short, constant or mostly-zero series gets
    a simpler method, and one without any recent value gets NaN. The result's notes name them all.

    Args:
        steps: N for the steps 1 to N; a list; or "next day", "next week" or "next month" for the
            bars of that local period.
        at: Issue only at these local times or weekdays: "10:00", "Mon", "Mon 10:00" or a list.
            The output then has no other bars.
        target: The field to forecast. Needless if the first input has only one.
        estimator: A regressor in place of the default trees. It learns the error of a linear
            forecast from the same features. One with a quantile loss gives the quantiles too.
        quantiles: Such as [0.1, 0.9] for a band of 80%, calibrated on out-of-sample errors.
        holidays: A country or subdivision of the `holidays` package, such as "DE" or "US-CA".
        static: Attributes by entity, such as a store's type: a DataFrame, a dict, or a CSV or
            Parquet file. They are read at the fit.
        lags: N for the last N bars, or a list in which 1 is the bar of issue. By default two
            weeks of hours, eight weeks of days, or three years of weeks or months. It also sets
            the window, which is then the longest lag, and at least two of the shortest season.
        seasons: Their lengths in bars. By default the calendar's, such as [24, 168] for hours.
        transform: "scale" puts each window on a scale of its own, "difference" subtracts its last
            value, and "log" takes log(1 + x) first. Give one, a list, or None.
        lower: The least value of a forecast, or None. "auto" is 0 for a series that has never
            been negative.
        pooled: One model for all entities. If False, one each.
    """

    per_entity = True
    _inputs = Ports(("target",), 1, keywords=("past", "ahead"))
    _changes_grid = True
    _has_target = True
    _target_input = 0
    _windowed_inputs = ("target", "past")

    _fitted_: Fitted

    def __init__(
        self,
        steps: int | Sequence[int] | str,
        *,
        at: str | Sequence[str] | None = None,
        target: str | None = None,
        estimator: Any = None,
        quantiles: Sequence[float] | None = None,
        holidays: str | Sequence[str] | None = None,
        static: pd.DataFrame | Mapping[Any, Any] | str | os.PathLike[str] | None = None,
        lags: int | Sequence[int] | None = None,
        seasons: int | Sequence[int] | None = None,
        transform: str | Sequence[str] | None = "scale",
        lower: float | str | None = "auto",
        pooled: bool = True,
    ) -> None:
        self.steps, self.at, self.target, self.estimator = steps, at, target, estimator
        self.quantiles, self.holidays, self.static = quantiles, holidays, parse_static(static)
        self.lags, self.seasons, self.transform, self.lower = lags, seasons, transform, lower
        self.pooled = require_flag(pooled, "Forecaster's pooled")
        self._request = Request.parse(steps, lags, seasons, transform)
        self._at = None if at is None else issues.parse_issue_times(at)
        self._aggregates = at is not None
        self._quantiles = parse_quantiles(quantiles)
        self._places = calendar.parse_places(holidays)
        require_regressor(estimator)
        is_number = isinstance(lower, numbers.Real) and not isinstance(lower, bool)
        if not (math.isfinite(lower) if is_number else lower in ("auto", None)):  # type: ignore[arg-type]
            raise DataFlowError(f"Forecaster's lower is {lower!r}. Give a number, None or 'auto'.")

    def _dependencies(self) -> Dependencies | None:
        # Once it is fitted, the table is part of its state, and the file may be gone.
        return self.static if isinstance(self.static, str) and self._learned is None else None

    def _grid(self, grids: Sequence[Grid]) -> Grid:
        if isinstance(grids[0], OwnGrid):
            raise DataFlowError(
                "Its target has no frequency, so nobody can tell when its next bars are. Give the "
                "source a freq=, such as '1h' or '1D'."
            )
        base = super()._grid(grids)
        grid = base if self._at is None else issues.IssueGrid.of(base, self._at)
        plan_layout(self._request, grid)
        return grid

    def _needs(self, span: Span, grid: Grid, input_grids: Sequence[Grid]) -> list[Span]:
        first, last = issues.target_bars(grid, np.array([span.start, span.stop - 1])).tolist()
        window = plan_layout(self._request, grid).window
        return [Span(first - window + 1, last + 1)] * len(input_grids)

    def _entities(self, inputs: Sequence[Entities]) -> Entities:
        return inputs[0]

    def _learn(self, call: Call) -> None:
        y, layout = call.inputs[0], plan_layout(self._request, call.grid)
        holidays = calendar.list_holidays(self._places, y.grid, y.span)
        static = None if self.static is None else read_static(self.static, y.entities)
        panel = Panel.of(call, Columns.find(call, layout, self.target, holidays, static), layout)
        at = None if self._at is None else _origins(call)
        self._fitted_ = fit_forecaster(
            panel, layout, at, self.estimator, self._quantiles, self.pooled
        )
        for fallback in notes.find_fallbacks_of_fit(self._fitted_, self.pooled):
            warn(fallback.describe(call.node_id))

    def _apply(self, call: Call) -> Block:
        panel, is_due = self._panel(call), self._due_steps(call)
        results = self._fitted_.forecast(panel, _origins(call), self.estimator, self.lower)
        row_of = {step: row for row, step in enumerate(is_due)}
        fields = {}
        for name, forecast in self._forecasts().items():
            fields[name] = results[forecast.quantile][row_of[forecast.horizon]]
            fields[name][:, ~is_due[forecast.horizon]] = np.nan
        return Block(call.grid, call.span, panel.entities, fields)

    def _fallbacks(self, call: Call) -> Iterator[Fallback]:
        yield from notes.find_fallbacks_of_fit(self._fitted_, self.pooled)
        panel, is_due = self._panel(call), self._due_steps(call)
        yield from notes.find_fallbacks(self._fitted_, panel, _origins(call), is_due)

    def _features(self, call: Call) -> Sequence[Block]:
        return call.inputs[1:]

    def _forecasts(self) -> Mapping[str, ForecastField]:
        if self._learned is None:
            return {}
        target, period = self._fitted_.columns.target, self._request.period
        suffixes = {None: ""} | {quantile: f"@{quantile}" for quantile in self._fitted_.quantiles}
        return {
            f"{target}+{step}{suffix}": ForecastField(0, target, step, quantile, period)
            for step in self._fitted_.layout.steps
            for quantile, suffix in suffixes.items()
        }

    def _panel(self, call: Call) -> Panel:
        """Lay out the inputs, or raise if the fit was for other settings or other bars."""
        fitted = self._fitted_
        require_known_format("Its state", "recipe", fitted.version, RECIPE_VERSION)
        target = self.target or fitted.columns.target
        now = plan_layout(self._request, call.grid), self._quantiles, target
        if now != (fitted.layout, fitted.quantiles, fitted.columns.target):
            raise DataFlowError(
                "It was fitted with another frequency, target, steps, quantiles, lags, seasons or "
                "transform. Restore them or fit again."
            )
        return Panel.of(call, fitted.columns, fitted.layout)

    def _due_steps(self, call: Call) -> dict[int, Mask]:
        """Return, for each step, a mask of the call's bars that forecast it."""
        bars, steps = call.span.positions(), self._fitted_.layout.steps
        period = self._request.period
        return {step: issues.is_forecast(call.grid, bars, step, period) for step in steps}


def _origins(call: Call) -> Ints:
    """Return the call's bars as columns of its inputs."""
    return issues.target_bars(call.grid, call.span.positions()) - call.inputs[0].span.start
