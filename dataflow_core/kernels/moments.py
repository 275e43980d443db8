"""Variance and covariance over a sliding window, by doubling as in `rolling`.

A piece is (count, mean of x, mean of y, sum of products of deviations), and pieces merge
pairwise. Means are kept relative to the piece's first value, so that a large level costs no
digits: the deviation of prices near 1e9 is as accurate as that of prices near 1.
"""

from __future__ import annotations

import numpy as np

from dataflow_core.kernels.compiling import INT, PANEL, Floats, inline, kernel, tidy
from dataflow_core.kernels.rolling import stride_for

_COUNT, _BASE_X, _BASE_Y, _MEAN_X, _MEAN_Y, _PRODUCTS = range(6)


@inline
def _merge(older: Floats, newer: Floats, at: int, into: Floats, length: int) -> None:
    """Merge piece i of `older` with piece `at + i` of `newer`."""
    n, m = older[_COUNT], newer[_COUNT, at:]
    share, gap_x, gap_y = into[_COUNT], into[_MEAN_X], into[_MEAN_Y]
    for i in range(length):
        share[i] = m[i] / max(n[i] + m[i], 1.0)
    for base, mean in ((_BASE_X, _MEAN_X), (_BASE_Y, _MEAN_Y)):
        old_base, new_base, base_into = older[base], newer[base, at:], into[base]
        old_mean, new_mean, gap = older[mean], newer[mean, at:], into[mean]
        for i in range(length):
            base_into[i] = old_base[i] if n[i] > 0 else new_base[i]
        for i in range(length):
            distance = (new_base[i] - base_into[i]) + (new_mean[i] - old_mean[i])
            gap[i] = distance if m[i] > 0 else 0.0
    old_products, new_products, products = older[_PRODUCTS], newer[_PRODUCTS, at:], into[_PRODUCTS]
    for i in range(length):
        products[i] = old_products[i] + new_products[i] + gap_x[i] * gap_y[i] * (n[i] * share[i])
    for mean in (_MEAN_X, _MEAN_Y):
        old_mean, gap = older[mean], into[mean]
        for i in range(length):
            gap[i] = old_mean[i] + gap[i] * share[i]
    for i in range(length):
        share[i] = n[i] + m[i]


@kernel(PANEL, PANEL, INT, INT)
def covariance(x: Floats, y: Floats, window: int, min_periods: int) -> Floats:
    """The sample covariance over the bars where both are present; of x and x, the variance."""
    bars = x.shape[1] - window + 1
    out = np.empty((x.shape[0], bars))
    stride = stride_for(window, bars)
    pieces, doubled = np.empty((6, stride + window - 1)), np.empty((6, stride + window - 1))
    total, grown = np.empty((6, stride)), np.empty((6, stride))
    for entity in range(x.shape[0]):
        for first in range(0, bars, stride):
            n = min(stride, bars - first)
            length = n + window - 1
            xs, ys = x[entity, first:], y[entity, first:]
            for i in range(length):
                present = xs[i] == xs[i] and ys[i] == ys[i]
                pieces[_COUNT, i] = present
                pieces[_BASE_X, i] = xs[i] if present else 0.0
                pieces[_BASE_Y, i] = ys[i] if present else 0.0
            pieces[_MEAN_X:, :length] = 0.0
            total[:, :n] = 0.0
            size, covered = 1, 0
            while True:
                if window & size:
                    _merge(total, pieces, covered, grown, n)
                    total, grown = grown, total
                    covered += size
                if covered == window:
                    break
                length -= size
                _merge(pieces, pieces, size, doubled, length)
                pieces, doubled = doubled, pieces
                size *= 2
            result = out[entity, first : first + n]
            for i in range(n):
                enough = total[_COUNT, i] >= max(min_periods, 2)
                result[i] = tidy(total[_PRODUCTS, i] / (total[_COUNT, i] - 1)) if enough else np.nan
    return out
