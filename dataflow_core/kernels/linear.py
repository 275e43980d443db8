"""Kernels for linear algebra that add in a fixed order.

BLAS picks its order by the shape of the batch, so its last bits would depend on the tile.
"""

from __future__ import annotations

import numpy as np
from numba import types

from dataflow_core.kernels.jit import (
    FLOAT,
    INDICES,
    PANEL,
    VECTOR,
    Floats,
    Ints,
    canonicalize_nan,
    kernel,
)


@kernel(PANEL, VECTOR, FLOAT)
def dot(samples: Floats, weights: Floats, intercept: float) -> Floats:
    """Return `samples @ weights + intercept`, with each sample's terms added in feature order."""
    out = np.empty(samples.shape[0])
    for sample in range(samples.shape[0]):
        total = 0.0
        for feature in range(samples.shape[1]):
            total += samples[sample, feature] * weights[feature]
        out[sample] = canonicalize_nan(total + intercept)
    return out


@kernel(PANEL, INDICES)
def sum_and_count(x: Floats, order: Ints) -> Floats:
    """Return two rows: each bar's sum of the values present, and their count.

    The entities are added in the given `order` of rows.
    """
    out = np.zeros((2, x.shape[1]))
    total, present = out[0], out[1]
    for entity in order:
        row = np.ascontiguousarray(x[entity])
        for bar in range(len(row)):
            total[bar] += row[bar] if row[bar] == row[bar] else 0.0
            present[bar] += 1.0 if row[bar] == row[bar] else 0.0
    return out


@kernel(PANEL, VECTOR, types.float64[:, ::1])
def subtract_by_bar(x: Floats, amounts: Floats, out: Floats) -> None:
    """Subtract each bar's amount from every entity's value, and write the result to `out`."""
    by_bar = np.ascontiguousarray(amounts)
    for entity in range(len(x)):
        row, out_row = np.ascontiguousarray(x[entity]), out[entity]
        for bar in range(len(row)):
            out_row[bar] = canonicalize_nan(row[bar] - by_bar[bar])
