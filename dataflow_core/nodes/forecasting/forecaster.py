"""The `Forecaster` node."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Call, ForecastField, Ports
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.node import Builtin
from dataflow_core.nodes.forecasting import calendar, panel
from dataflow_core.nodes.forecasting import static as static_table
from dataflow_core.nodes.forecasting.layout import Request, plan_layout
from dataflow_core.nodes.forecasting.recipe import fit_recipe
from dataflow_core.nodes.forecasting.windows import Windows
from dataflow_core.timeline import issues
from dataflow_core.timeline.grid import Grid, OwnGrid
from dataflow_core.timeline.span import Span


class Forecaster(Builtin):
    """Forecast a series for many steps, with features that it builds itself."""

    per_entity = True
    _inputs = Ports(("target",), 1, keywords=("past", "ahead"))
    _changes_grid = True
    _has_target = True
    _target_input = 0

    def __init__(
        self,
        steps: int | Sequence[int] | str,
        *,
        at: str | Sequence[str] | None = None,
        target: str | None = None,
        estimator: Any = None,
        quantiles: Sequence[float] | None = None,
        holidays: str | Sequence[str] | None = None,
        static: Any = None,
        lags: int | Sequence[int] | None = None,
        seasons: int | Sequence[int] | None = None,
        transform: str | Sequence[str] | None = "scale",
        lower: float | str | None = "auto",
        pooled: bool = True,
    ) -> None:
        self.steps, self.at, self.target, self.estimator = steps, at, target, estimator
        self.quantiles, self.holidays = quantiles, holidays
        self.static = static_table.parse_static(static)
        self.lags, self.seasons, self.transform = lags, seasons, transform
        self.lower, self.pooled = lower, pooled
        self._request = Request.parse(steps, lags, seasons, transform)
        self._at = None if at is None else issues.parse_issue_times(at)
        self._places = calendar.parse_places(holidays)
        self._aggregates = at is not None

    def _grid(self, grids: Sequence[Grid]) -> Grid:
        grid = super()._grid(grids)
        if isinstance(grid, OwnGrid):
            raise DataFlowError("Its steps need bars to come. Give the target's source a freq=.")
        return grid if self._at is None else issues.IssueGrid.of(grid, self._at)

    def _needs(self, span: Span, grid: Grid, input_grids: Sequence[Grid]) -> list[Span]:
        first, last = issues.target_bars(grid, np.array([span.start, span.stop - 1])).tolist()
        layout = plan_layout(self._request, grid)
        return [Span(first - layout.window + 1, last + 1)] * len(input_grids)

    def _entities(self, inputs: Sequence[Entities]) -> Entities:
        return inputs[0]

    def _learn(self, call: Call) -> None:
        y = call.inputs[0]
        self.layout_ = layout = plan_layout(self._request, call.grid)
        self.columns_ = panel.Columns(
            panel.find_target(y, self.target),
            panel.find_covariates(call, layout.steps[-1], y.span),
            calendar.list_holidays(self._places, y.grid, y.span),
            None if self.static is None else static_table.read_static(self.static, y.entities),
        )
        data = panel.Panel.of(call, self.columns_, layout.steps[-1])
        rows, origins = np.nonzero(~np.isnan(data.target[:, layout.window - 1 : -1]))
        windows = Windows(data, layout, rows, origins + layout.window - 1)
        self.recipe_ = fit_recipe(windows, len(y.span), self.estimator)
        some = windows.take(slice(None, None, len(windows) // 500 + 1))
        errors = some.outcomes(len(y.span)) - self.recipe_.predict(some)
        self.offsets_ = {q: float(np.nanquantile(errors, q)) for q in sorted(self.quantiles or ())}

    def _apply(self, call: Call) -> Block:
        y, layout, bars = call.inputs[0], self.layout_, call.span.positions()
        data = panel.Panel.of(call, self.columns_, layout.steps[-1])
        shape = len(data.target), len(bars)
        rows, columns = np.indices(shape).reshape(2, -1)
        origins = issues.target_bars(call.grid, bars) - y.span.start
        windows = Windows(data, layout, rows, origins[columns])
        scaled = self.recipe_.predict(windows)
        offsets = [(None, 0.0), *self.offsets_.items()]
        results = {q: windows.unscale(scaled + offset) for q, offset in offsets}
        fields = {}
        for name, aim in self._forecasts().items():
            array = results[aim.quantile][:, layout.steps.index(aim.horizon)].reshape(shape)
            is_due = issues.is_forecast(call.grid, bars, aim.horizon, aim.period)
            fields[name] = np.where(is_due & ~np.isnan(array), array, np.nan)
        return Block(call.grid, call.span, y.entities, fields)

    def _forecasts(self) -> Mapping[str, ForecastField]:
        if not hasattr(self, "offsets_"):
            return {}
        target, period = self.columns_.target, self._request.period
        return {
            f"{target}+{step}{f'@{q}' if q else ''}": ForecastField(0, target, step, q, period)
            for step in self.layout_.steps
            for q in (None, *self.offsets_)
        }
