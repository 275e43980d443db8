"""Linear algebra in a fixed order. BLAS picks its order by the shape of the batch."""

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
    kernel,
    tidy,
)


@kernel(PANEL, VECTOR, FLOAT)
def dot(samples: Floats, weights: Floats, intercept: float) -> Floats:
    """Each row of (samples, features) times the weights, summed in feature order."""
    out = np.empty(samples.shape[0])
    for sample in range(samples.shape[0]):
        total = 0.0
        for feature in range(samples.shape[1]):
            total += samples[sample, feature] * weights[feature]
        out[sample] = tidy(total + intercept)
    return out


@kernel(PANEL, INDICES)
def sum_and_count(x: Floats, order: Ints) -> Floats:
    """Per bar, the sum of the values present, added in the given order of rows, and their count."""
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
    by_bar = np.ascontiguousarray(amounts)
    for entity in range(len(x)):
        row, into = np.ascontiguousarray(x[entity]), out[entity]
        for bar in range(len(row)):
            into[bar] = tidy(row[bar] - by_bar[bar])
