"""Kernels on the windows from which a `Forecaster` forecasts: each row is one window, oldest first.

A row's result depends on that row alone, so it is the same in any batch.
"""

from __future__ import annotations

import numpy as np
from numba import types

from dataflow_core.kernels.jit import FLOAT, INT, PANEL, Floats, kernel
from dataflow_core.kernels.logarithm import log

_WRITABLE = types.float64[:, ::1]


@kernel(_WRITABLE, INT, INT)
def blank_lone_outlier(windows: Floats, recent: int, least_bars: int) -> None:
    """Blank a window's highest or lowest value, if it is further from all others than they span.

    Only one of the `recent` bars can be blanked, and only if a later value shows that it passed.
    A window whose values began fewer than `least_bars` ago stays as it is.
    """
    width = windows.shape[1]
    for row in windows:
        # The two highest values and the two lowest, and where the extremes and the ends are.
        high, next_high, low, next_low = -np.inf, -np.inf, np.inf, np.inf
        high_bar, low_bar, first_bar, last_bar = 0, 0, width, 0
        for bar, value in enumerate(row):
            if np.isnan(value):
                continue
            next_high, next_low = max(next_high, min(high, value)), min(next_low, max(low, value))
            if value > high:
                high, high_bar = value, bar
            if value < low:
                low, low_bar = value, bar
            first_bar, last_bar = min(first_bar, bar), bar
        span = next_high - next_low
        if width - first_bar >= least_bars and span > 0:
            for bar, distance in ((high_bar, high - next_high), (low_bar, next_low - low)):
                if distance > span and width - recent <= bar < last_bar:
                    row[bar] = np.nan


@kernel(_WRITABLE, INT, FLOAT)
def fill_gaps(windows: Floats, season: int, decay: float) -> None:
    """Fill each missing value from the season before or, at a window's start, from the one after.

    The last known change over a season is added, times `decay` for each bar since. Where there is
    no such season, the nearest value is repeated. A window without values stays empty.
    """
    width = windows.shape[1]
    for row in windows:
        first = 0
        while first < width and np.isnan(row[first]):
            first += 1
        if first == width:
            continue
        change = 0.0
        for bar in range(first + 1, width):
            has_season = season > 1 and bar - season >= first
            if np.isnan(row[bar]):
                change *= decay
                row[bar] = row[bar - season] + change if has_season else row[bar - 1]
            elif has_season:
                change = row[bar] - row[bar - season]
        for bar in range(first - 1, -1, -1):
            row[bar] = row[bar + season] if bar + season < width else row[bar + 1]


@kernel(PANEL)
def mean(windows: Floats) -> Floats:
    """Return each window's mean. That of equal values is exactly their value."""
    out = np.empty(len(windows))
    for number, row in enumerate(windows):
        total = 0.0
        for value in row:
            total += value - row[0]
        out[number] = row[0] + total / len(row)
    return out


@kernel(PANEL)
def asinh(x: Floats) -> Floats:
    """Return the inverse hyperbolic sine, which leaves small values and tames large ones."""
    out = np.empty(x.shape)
    for number in range(len(x)):
        row, out_row = np.ascontiguousarray(x[number]), out[number]
        for bar in range(len(row)):
            size = min(abs(row[bar]), 1e100)
            result = log(size + np.sqrt(size * size + 1.0))
            out_row[bar] = result if row[bar] >= 0 else -result if row[bar] < 0 else np.nan
    return out


@kernel(PANEL)
def sinh(x: Floats) -> Floats:
    """Return the hyperbolic sine, which undoes `asinh`."""
    out = np.empty(x.shape)
    for number in range(x.shape[0]):
        for bar in range(x.shape[1]):
            out[number, bar] = np.sinh(x[number, bar])
    return out


@kernel(PANEL)
def log1p(x: Floats) -> Floats:
    """Return the logarithm of one plus each value."""
    out = np.empty(x.shape)
    for number in range(x.shape[0]):
        for bar in range(x.shape[1]):
            out[number, bar] = np.log1p(x[number, bar])
    return out


@kernel(PANEL)
def expm1(x: Floats) -> Floats:
    """Return e to the power of each value, less one, which undoes `log1p`."""
    out = np.empty(x.shape)
    for number in range(x.shape[0]):
        for bar in range(x.shape[1]):
            out[number, bar] = np.expm1(x[number, bar])
    return out


@kernel(PANEL, PANEL)
def matmul(samples: Floats, weights: Floats) -> Floats:
    """Return `samples @ weights`, with each sample's terms added in feature order."""
    table = np.ascontiguousarray(weights)
    out = np.zeros((samples.shape[0], table.shape[1]))
    for number in range(samples.shape[0]):
        totals = out[number]
        for feature in range(samples.shape[1]):
            value, row = samples[number, feature], table[feature]
            for column in range(len(totals)):
                totals[column] += value * row[column]
    return out
