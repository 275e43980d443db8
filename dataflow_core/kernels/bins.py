"""Kernels that aggregate bins of consecutive values, each in order from its first value."""

from __future__ import annotations

import numpy as np

from dataflow_core.kernels.jit import (
    INDICES,
    INT,
    PANEL,
    Floats,
    Ints,
    canonicalize_nan,
    inline,
    kernel,
)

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
    """Return the quantile `q` of sorted values, interpolated linearly between neighbours."""
    position = q * (len(ordered) - 1)
    below = int(position)
    low, high = ordered[below], ordered[min(below + 1, len(ordered) - 1)]
    fraction = position - below
    if fraction == 0 or low == high:
        return float(low)
    if np.isinf(low) or np.isinf(high):
        return canonicalize_nan(low + high)
    return canonicalize_nan(low + (high - low) * fraction)


@inline
def _total(present: Floats) -> float:
    total = 0.0
    for value in present:
        total += value
    return total


@inline
def _variance(present: Floats) -> float:
    """Return the sample variance, or NaN for a single value. It overwrites `present`."""
    present -= present[0]
    present -= _total(present) / len(present)
    present *= present
    return _total(present) / (len(present) - 1) if len(present) > 1 else np.nan


@kernel(PANEL, INDICES, INT, INT)
def aggregate(x: Floats, edges: Ints, how: int, min_periods: int) -> Floats:
    """Return the aggregate `how` (a code from `AGGREGATES`) of each bin, as (entities, bins).

    Bin i is `x[:, edges[i]:edges[i + 1]]`. Missing values are skipped, and a bin with none left,
    or with fewer than `min_periods`, is NaN.
    """
    out = np.full((x.shape[0], len(edges) - 1), np.nan)
    scratch = np.empty(x.shape[1])
    for entity in range(x.shape[0]):
        for bin_index in range(len(edges) - 1):
            n = 0
            for value in x[entity, edges[bin_index] : edges[bin_index + 1]]:
                scratch[n] = value
                n += value == value  # A NaN is not counted, so the next value overwrites it.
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
            out[entity, bin_index] = canonicalize_nan(result)
    return out
