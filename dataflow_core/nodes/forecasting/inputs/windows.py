"""The window of bars behind each forecast, without gaps and on a scale of its own.

Scaling each window by itself lets one model serve entities of any size, and levels that it has
never seen.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dataflow_core.graph.data import values
from dataflow_core.graph.data.values import Array, Floats
from dataflow_core.nodes.forecasting.inputs import clock
from dataflow_core.nodes.forecasting.inputs.layout import Layout
from dataflow_core.nodes.forecasting.inputs.panel import Covariate, Panel
from dataflow_core.timeline.moments import Ints

# In a gap, the last change over a season fades by this factor with each bar.
_FADING = 0.9
# The least noise, so that a perfectly regular window does not outweigh all others.
_LEAST_NOISE = 0.02
# A batch's features hold about this many numbers.
_NUMBERS_PER_BATCH = 2_000_000


@dataclass(frozen=True)
class Windows:
    """A batch of windows, each of one entity up to one origin. Arrays have a row for each.

    Attributes:
        rows: Each window's entity, as a row of the panel.
        origins: Each window's last bar, as a column of the panel.
    """

    panel: Panel
    layout: Layout
    rows: Ints
    origins: Ints

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, which: Array | slice) -> Windows:
        """Return the windows that a mask, an array of indices or a slice selects."""
        return Windows(self.panel, self.layout, self.rows[which], self.origins[which])

    @property
    def size(self) -> int:
        """About how many numbers the features of one window hold."""
        covariates, layout = len(self.panel.columns.covariates), self.layout
        return 4 * layout.window + len(layout.steps) * (30 + 14 * covariates)

    def batches(self) -> Iterator[slice]:
        """Yield slices of the windows, each small enough to work on in the CPU's cache."""
        count = max(_NUMBERS_PER_BATCH // self.size, 1)
        return (slice(first, first + count) for first in range(0, len(self), count))

    @cached_property
    def raw(self) -> Floats:
        """The target as it is, with its gaps."""
        raw = self._cut(self.panel.target, self.layout.window)
        raw[:, -1] = self.panel.last[self.rows, self.origins]
        return raw

    def columns(self, offsets: Ints) -> Ints:
        """Return the panel's columns that lie so many bars from each origin, by the clock."""
        if (shifts := self.panel.shifts) is not None:
            offsets = clock.real_offsets(shifts, self.origins, offsets)
        return self.origins[:, np.newaxis] + offsets

    def at_real_steps(self, forecasts: Floats) -> Floats:
        """Return forecasts whose steps count real bars, from those that count along the clock."""
        if (shifts := self.panel.shifts) is None:
            return forecasts
        nearest = clock.nearest_clock_steps(shifts, self.origins, np.array(self.layout.steps))
        return np.take_along_axis(forecasts, nearest, axis=1)

    @cached_property
    def lengths(self) -> Ints:
        """The bars from each window's first value to its origin."""
        present = ~np.isnan(self._history)
        return np.where(present.any(axis=1), self.layout.window - present.argmax(axis=1), 0)

    @cached_property
    def filled(self) -> Floats:
        """The target without gaps, and after the logarithm if that was asked for."""
        from dataflow_core.kernels.forecasting import seasonal

        filled = self._log(self._history).copy()
        seasonal.fill_gaps(filled, self.layout.season, _FADING)
        return filled

    @cached_property
    def scaled(self) -> Floats:
        """The target without gaps, on each window's own scale."""
        return self.scale(self.filled)

    def scale(self, amounts: Floats) -> Floats:
        """Return values like those of `filled` on each window's own scale."""
        from dataflow_core.kernels.forecasting import seasonal

        units = (amounts - self._centre) / self._unit
        return seasonal.asinh(units) if "scale" in self.layout.transforms else units

    def unscale(self, scaled: Floats) -> Floats:
        """Return scaled values in the target's own unit."""
        from dataflow_core.kernels.forecasting import seasonal

        units = seasonal.sinh(scaled) if "scale" in self.layout.transforms else scaled
        amounts = units * self._unit + self._centre
        return seasonal.expm1(amounts) if "log" in self.layout.transforms else amounts

    @cached_property
    def baseline(self) -> Floats:
        """Each step's forecast by the Theta method, scaled. The models learn to improve on it."""
        from dataflow_core.kernels.forecasting import theta

        steps = np.array(self.layout.steps)
        return self.scale(theta.forecast(self.filled, self.lengths, self.layout.season, steps))

    @cached_property
    def changes(self) -> Floats:
        """The size of each recent bar's scaled change from a season before."""
        recent, season = self.scaled[:, -self.layout.recent :], self.layout.season
        return abs(recent[:, season:] - recent[:, :-season])

    @cached_property
    def noise(self) -> Floats:
        """The mean of `changes` since each window's first value, as a column."""
        from dataflow_core.kernels.forecasting import seasonal

        # Before the first value, the filled seasons are all alike.
        width = self.changes.shape[1]
        real = np.clip(self.lengths - self.layout.season, 1, width)
        return np.asarray(seasonal.mean(self.changes) * width / real + _LEAST_NOISE)[:, np.newaxis]

    def observed_changes(self) -> tuple[Floats, Floats]:
        """Return `changes` and `noise`, as far as the target was observed.

        A filled gap is too regular, so its changes count as the mean of the real ones. A window
        without any real change over a season has those from bar to bar instead.
        """
        from dataflow_core.kernels.forecasting import seasonal

        recent, season = self.layout.recent, self.layout.season
        observed = np.where(np.isnan(self._history), np.nan, self.scaled)[:, -recent:]
        if not np.isnan(observed).any():
            return self.changes, self.noise
        is_filled = np.isnan(observed[:, season:] - observed[:, :-season])
        usual = np.ones((len(self), 1))
        for lag in (1, season):
            sizes = abs(observed[:, lag:] - observed[:, :-lag])
            share = (~np.isnan(sizes)).mean(axis=1, keepdims=True)
            total = seasonal.mean(np.nan_to_num(sizes))[:, np.newaxis]
            np.divide(total, share, out=usual, where=share > 0)
        # `noise` already allows for the bars before a window's first value.
        has_begun = np.arange(recent, season, -1) <= self.lengths[:, np.newaxis]
        is_gap = is_filled & (has_begun | is_filled.all(axis=1, keepdims=True))
        noise = np.where(is_gap.any(axis=1, keepdims=True), usual + _LEAST_NOISE, self.noise)
        return np.where(is_gap, usual, self.changes), noise

    def outcomes(self, stop: int) -> Floats:
        """Return what happened at each step, scaled. It is NaN from the column `stop` on."""
        bars = self.columns(np.array(self.layout.steps))
        found = self.panel.target[self.rows[:, np.newaxis], np.minimum(bars, stop - 1)]
        return self.scale(self._log(np.where(bars < stop, found, np.nan)))

    def known(self, covariate: Covariate) -> Array:
        """Return a covariate from `recent` bars back to the last step, as known at each origin."""
        recent, last_step = self.layout.recent, self.layout.steps[-1]
        shape = len(self), recent + last_step
        known = values.blank(shape, "text" if covariate.is_text else "float")

        def put(columns: int | slice, array: Array) -> None:
            if not covariate.is_text:
                known[:, columns] = values.as_floats(array)
            elif array.dtype == object:
                known[:, columns] = array

        if covariate.reach:
            # Its past too is what was known ahead, so a later correction cannot leak into a fit.
            put(slice(1, recent), self._cut(self.panel.field(covariate, 1), recent - 1, before=1))
        else:
            put(slice(recent), self._cut(self.panel.field(covariate, 0), recent))
            if (last := self.panel.last_past) is not None:
                put(recent - 1, last.fields[covariate.name][self.rows, self.origins])
        for step in range(1, covariate.reach + 1):
            put(recent - 1 + step, self.panel.field(covariate, step)[self.rows, self.origins])
        known = self._along_clock(known, np.arange(1 - recent, last_step + 1))
        return known if covariate.is_text else np.where(np.isinf(known), np.nan, known)

    @cached_property
    def _history(self) -> Floats:
        """The target along the clock, with its gaps. A lone outlier, such as a glitch, is one."""
        from dataflow_core.kernels.forecasting import seasonal

        layout = self.layout
        history = self._along_clock(self.raw, np.arange(1 - layout.window, 1))
        # A window's only values may lie in the hour that is passed over.
        history = np.where(np.isnan(history).all(axis=1, keepdims=True), self.raw, history)
        # It takes two seasons to tell an outlier from a peak that each season has.
        seasons = [season for season in layout.seasons if 2 * season <= layout.window]
        seasonal.blank_lone_outlier(history, layout.recent, 2 * max([*seasons, 6]))
        return history

    def _along_clock(self, array: Array, offsets: Ints) -> Array:
        """Return an array of consecutive bars, at these offsets, as the clock counts them."""
        if self.panel.shifts is None:
            return array
        first = self.origins[:, np.newaxis] + offsets[0]
        return np.take_along_axis(array, self.columns(offsets) - first, axis=1)

    def _cut(self, array: Array, width: int, before: int = 0) -> Array:
        """Return a copy of the `width` bars that end so many bars `before` each origin."""
        firsts = self.origins - before - width + 1
        return np.ascontiguousarray(sliding_window_view(array, width, axis=1)[self.rows, firsts])

    @cached_property
    def _centre(self) -> Floats | float:
        from dataflow_core.kernels.forecasting import seasonal

        if "difference" in self.layout.transforms:
            return self.filled[:, -1:]
        if "scale" in self.layout.transforms:
            return seasonal.mean(self.filled[:, -self.layout.season :])[:, np.newaxis]
        return self.panel.columns.mean

    @cached_property
    def _unit(self) -> Floats | float:
        """The mean distance of each window's recent values from their median."""
        from dataflow_core.kernels.forecasting import seasonal

        if "scale" not in self.layout.transforms:
            return self.panel.columns.spread
        recent = self.filled[:, -self.layout.recent :]
        spread = seasonal.mean(abs(recent - np.median(recent, axis=1, keepdims=True)))
        return np.where(spread > 0, spread, 1.0)[:, np.newaxis]

    def _log(self, amounts: Floats) -> Floats:
        from dataflow_core.kernels.forecasting import seasonal

        return seasonal.log1p(amounts) if "log" in self.layout.transforms else amounts
