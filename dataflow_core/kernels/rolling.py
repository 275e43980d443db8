"""Sums and extremes over a sliding window, by doubling.

Pieces of 1, 2, 4... bars are built from pairs of the size below. A window is then the pieces
that its length's binary digits name, oldest first. That is O(log window) a bar, and unlike a
running sum it keeps no trace of a value that has left the window.
"""

from __future__ import annotations

import numpy as np

from dataflow_core.kernels.compiling import FLOAT, INT, PANEL, VECTOR, Floats, inline, kernel, tidy

# Bars handled at a time, so that the pieces stay in the CPU's cache.
STRIDE = 1024


@inline
def stride_for(window: int, bars: int) -> int:
    return max(min(max(STRIDE, 4 * window), bars), 1)


@kernel(PANEL, INT)
def count(x: Floats, window: int) -> Floats:
    """The number of values present in each window."""
    out = np.empty((x.shape[0], x.shape[1] - window + 1))
    for entity in range(x.shape[0]):
        present = 0
        for bar in range(x.shape[1]):
            present += x[entity, bar] == x[entity, bar]
            oldest = bar - window + 1
            if oldest >= 0:
                out[entity, oldest] = present
                present -= x[entity, oldest] == x[entity, oldest]
    return out


@inline
def _decayed_add(older: Floats, newer: Floats, decay: float, into: Floats) -> None:
    for i in range(len(into)):
        into[i] = older[i] * decay + newer[i]


@kernel(PANEL, INT, FLOAT)
def decayed_sum(x: Floats, window: int, decay: float) -> Floats:
    """The sum of `decay ** age * value` over the values present; 0 where there is none."""
    bars = x.shape[1] - window + 1
    out = np.empty((x.shape[0], bars))
    stride = stride_for(window, bars)
    pieces, doubled = np.empty(stride + window - 1), np.empty(stride + window - 1)
    total, grown = np.empty(stride), np.empty(stride)
    for entity in range(x.shape[0]):
        for first in range(0, bars, stride):
            n = min(stride, bars - first)
            length = n + window - 1
            for i, value in enumerate(x[entity, first : first + length]):
                pieces[i] = value if value == value else 0.0
            total[:n] = 0.0
            size, covered, factor = 1, 0, decay
            while True:
                if window & size:
                    _decayed_add(total, pieces[covered:], factor, grown[:n])
                    total, grown = grown, total
                    covered += size
                if covered == window:
                    break
                length -= size
                _decayed_add(pieces, pieces[size:], factor, doubled[:length])
                pieces, doubled = doubled, pieces
                size, factor = 2 * size, factor * factor
            result = out[entity, first : first + n]
            for i in range(n):
                result[i] = tidy(total[i])
    return out


@inline
def _greater(older: Floats, newer: Floats, into: Floats) -> None:
    for i in range(len(into)):
        into[i] = newer[i] if newer[i] > older[i] else older[i]


@kernel(PANEL, INT, FLOAT)
def extreme(x: Floats, window: int, sign: float) -> Floats:
    """The greatest value present in each window or, with sign -1, the least."""
    bars = x.shape[1] - window + 1
    out = np.empty((x.shape[0], bars))
    stride = stride_for(window, bars)
    pieces, doubled = np.empty(stride + window - 1), np.empty(stride + window - 1)
    for entity in range(x.shape[0]):
        for first in range(0, bars, stride):
            n = min(stride, bars - first)
            length = n + window - 1
            for i, value in enumerate(x[entity, first : first + length]):
                pieces[i] = sign * value if value == value else -np.inf
            size = 1
            while 2 * size <= window:
                length -= size
                _greater(pieces, pieces[size:], doubled[:length])
                pieces, doubled = doubled, pieces
                size *= 2
            # Two pieces cover the window, and their overlap does no harm.
            _greater(pieces, pieces[window - size :], doubled[:n])
            result = out[entity, first : first + n]
            for i in range(n):
                result[i] = sign * doubled[i]
    return out


@kernel(PANEL, VECTOR)
def convolve(x: Floats, taps: Floats) -> Floats:
    """The sum of `taps[age] * value`, newest first. A missing value makes it NaN."""
    bars = x.shape[1] - len(taps) + 1
    out = np.zeros((x.shape[0], bars))
    for entity in range(x.shape[0]):
        row = x[entity].copy()
        for first in range(0, bars, STRIDE):
            total = out[entity, first : first + STRIDE]
            for age in range(len(taps)):
                aged = row[first + len(taps) - 1 - age :]
                for i in range(len(total)):
                    total[i] = tidy(total[i] + taps[age] * aged[i])
    return out
