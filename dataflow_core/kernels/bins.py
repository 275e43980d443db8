"""Aggregates of consecutive runs of values, each taken in order from the run's first."""

from __future__ import annotations

import numpy as np

from dataflow_core.kernels.jit import INDICES, INT, PANEL, Floats, Ints, inline, kernel, tidy

SUM, MEAN, MIN, MAX, COUNT, VAR, STD, MEDIAN = range(8)
AGGREGATES = {
    "sum": SUM,
    "mean": MEAN,
    "min": MIN,
    "max": MAX,
    "count": COUNT,
    "var": VAR,
    "std": STD,
    "median": MEDIAN,
}


@inline
def interpolate(ordered: Floats, q: float) -> float:
    """A quantile of sorted values, linear between neighbours."""
    place = q * (len(ordered) - 1)
    below = int(place)
    low, high, share = ordered[below], ordered[min(below + 1, len(ordered) - 1)], place - below
    if share == 0 or low == high:
        return float(low)
    if np.isinf(low) or np.isinf(high):
        return tidy(low + high)
    return tidy(low + (high - low) * share)


@inline
def _total(present: Floats) -> float:
    total = 0.0
    for value in present:
        total += value
    return total


@inline
def _variance(present: Floats) -> float:
    present -= present[0]
    present -= _total(present) / len(present)
    present *= present
    return _total(present) / (len(present) - 1) if len(present) > 1 else np.nan


@kernel(PANEL, INDICES, INT, INT)
def aggregate(x: Floats, edges: Ints, how: int, min_periods: int) -> Floats:
    """Bin i is `x[:, edges[i]:edges[i + 1]]`. Missing values are skipped."""
    out = np.full((x.shape[0], len(edges) - 1), np.nan)
    scratch = np.empty(x.shape[1])
    for entity in range(x.shape[0]):
        for at in range(len(edges) - 1):
            n = 0
            for value in x[entity, edges[at] : edges[at + 1]]:
                scratch[n] = value
                n += value == value
            if n < max(min_periods, 1):
                continue
            present = scratch[:n]
            if how in (SUM, MEAN):
                result = _total(present) / (n if how == MEAN else 1)
            elif how in (VAR, STD):
                result = _variance(present) if how == VAR else np.sqrt(_variance(present))
            elif how == MEDIAN:
                result = interpolate(np.sort(present), 0.5)
            elif how == COUNT:
                result = float(n)
            else:
                result = present.min() if how == MIN else present.max()
            out[entity, at] = tidy(result)
    return out
