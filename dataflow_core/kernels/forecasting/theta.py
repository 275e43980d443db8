"""The Theta method (Assimakopoulos and Nikolopoulos, 2000), which needs no training.

It takes the season out of one window, smooths the level, adds half the trend, and puts the season
back. A row's result depends on that row alone, so it is the same in any batch.
"""

from __future__ import annotations

import numpy as np

from dataflow_core.kernels.jit import INDICES, INT, PANEL, Floats, Ints, inline, kernel

_SMOOTHING = np.array([0.05, 0.1, 0.17, 0.25, 0.35, 0.5, 0.7, 0.85, 1.0])


@inline
def _seasonal_profile(x: Floats, season: int, is_ratio: bool) -> Floats:
    """Return each phase's usual distance from the moving average, as a share of it or an amount.

    The profile is shrunk towards 0 as far as the phases' own scatter could explain it.
    """
    sums, counts, squares, half = np.zeros(season), np.zeros(season), 0.0, season // 2
    if season < 2 or len(x) < season:
        return sums
    running = np.zeros(len(x) + 1)
    for bar in range(len(x)):
        running[bar + 1] = running[bar] + x[bar]
    for bar in range(len(x)):
        start = min(max(bar - half, 0), len(x) - season)
        level = (running[start + season] - running[start]) / season
        if season % 2 == 0 and bar >= half and start + season < len(x):
            level += (x[start + season] - x[start]) / (2 * season)
        distance = x[bar] / level - 1 if is_ratio else x[bar] - level
        sums[bar % season] += distance
        counts[bar % season] += 1
        squares += distance * distance
    between, total = 0.0, 0.0
    for phase in range(season):
        between += sums[phase] * sums[phase] / counts[phase]
        total += sums[phase] / counts[phase]
    noise = (squares - between) / (len(x) - season) * season if len(x) > season else between / 2
    share = max(1 - noise / between, 0.0) if between > 0 else 0.0
    return (sums / counts - total / season) * share


@inline
def _smoothed_level(x: Floats) -> tuple[float, float]:
    """Return the last level of the exponential smoothing that forecasts best, and its weight."""
    first = 0.0
    for bar in range(min(len(x), 4)):
        first += (x[bar] - x[0]) / min(len(x), 4)
    levels, losses = np.full(len(_SMOOTHING), x[0] + first), np.zeros(len(_SMOOTHING))
    for value in x:
        for choice in range(len(_SMOOTHING)):
            error = value - levels[choice]
            losses[choice] += error * error
            levels[choice] += _SMOOTHING[choice] * error
    best = np.argmin(losses)
    return levels[best], _SMOOTHING[best]


@inline
def _slope(x: Floats) -> float:
    """Return the slope of the straight line through the values, or 0 if there are too few."""
    size, total = len(x), 0.0
    for bar in range(size):
        total += (bar - (size - 1) / 2) * (x[bar] - x[0])
    return total / (size * (size * size - 1) / 12) if size > 3 else 0.0


@kernel(PANEL, INDICES, INT, INDICES)
def forecast(windows: Floats, lengths: Ints, season: int, steps: Ints) -> Floats:
    """Return each step's forecast from the last `lengths` values of each window, without gaps."""
    out = np.full((len(windows), len(steps)), np.nan)
    for number in range(len(windows)):
        size = lengths[number]
        if size == 0:
            continue
        x = windows[number, windows.shape[1] - size :].copy()
        # A season in proportion to the level needs a level that stays clear of 0.
        is_ratio = x.min() > 0.02 * x.max() > 0
        profile = _seasonal_profile(x, season, is_ratio)
        for bar in range(size):
            part = profile[bar % season]
            x[bar] = x[bar] / (1 + part) if is_ratio else x[bar] - part
        level, weight = _smoothed_level(x)
        drift, behind = _slope(x) / 2, min(1 / weight, size / 2) - 1
        for column, step in enumerate(steps):
            value, part = level + drift * (step + behind), profile[(size - 1 + step) % season]
            out[number, column] = value * (1 + part) if is_ratio else value + part
    return out
