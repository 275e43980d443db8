"""Kernels for quantiles and ranks, which depend on the values but never on their order."""

from __future__ import annotations

import numpy as np

from dataflow_core.kernels.bins import interpolate
from dataflow_core.kernels.jit import FLOAT, INT, PANEL, Floats, kernel


@kernel(PANEL, INT, INT, FLOAT)
def rolling_quantile(x: Floats, window: int, min_periods: int, q: float) -> Floats:
    """Return the quantile `q` of each window, or NaN where it has under `min_periods` values.

    The result leaves out the first `window - 1` bars. The window's values are kept sorted: each
    bar inserts the newest and removes the oldest.
    """
    out = np.empty((x.shape[0], x.shape[1] - window + 1))
    ordered = np.empty(window)
    for entity in range(x.shape[0]):
        # Adding 0 makes -0.0 into 0.0, which would otherwise sort by its age.
        row = x[entity] + 0.0
        warm_up = row[: window - 1]
        present = np.sort(warm_up[warm_up == warm_up])
        n = len(present)
        ordered[:n] = present
        for bar in range(out.shape[1]):
            new, old = row[bar + window - 1], row[bar]
            if new == new:
                position = np.searchsorted(ordered[:n], new)
                for i in range(n, position, -1):
                    ordered[i] = ordered[i - 1]
                ordered[position] = new
                n += 1
            out[entity, bar] = interpolate(ordered[:n], q) if n >= min_periods else np.nan
            if old == old:
                for i in range(np.searchsorted(ordered[:n], old), n - 1):
                    ordered[i] = ordered[i + 1]
                n -= 1
    return out


@kernel(PANEL)
def rank(x: Floats) -> Floats:
    """Rank each bar's values from 1 across entities. Ties share their mean rank; NaN stays NaN."""
    out = np.full(x.shape, np.nan)
    for bar in range(x.shape[1]):
        rows = np.flatnonzero(x[:, bar] == x[:, bar])
        present = x[:, bar][rows]
        order = np.argsort(present)
        first = 0
        for stop in range(1, len(order) + 1):
            if stop == len(order) or present[order[stop]] != present[order[first]]:
                for tied in order[first:stop]:
                    out[rows[tied], bar] = (first + stop + 1) / 2
                first = stop
    return out
