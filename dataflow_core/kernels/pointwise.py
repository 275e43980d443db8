"""Kernels that apply a function to each value, with the same rounding at every position.

numpy's own functions may round differently in their vector and scalar loops.
"""

from __future__ import annotations

import numpy as np

from dataflow_core.kernels.jit import FLOAT, PANEL, Floats, canonicalize_nan, kernel


@kernel(PANEL)
def exp(x: Floats) -> Floats:
    """Return e to the power of each value."""
    out = np.empty(x.shape)
    for entity in range(x.shape[0]):
        for bar in range(x.shape[1]):
            out[entity, bar] = canonicalize_nan(np.exp(x[entity, bar]))
    return out


@kernel(PANEL, FLOAT)
def wave(turns: Floats, phase: float) -> Floats:
    """Return the sine of angles given in whole turns. A `phase` of 0.25 gives the cosine."""
    out = np.empty(turns.shape)
    for entity in range(turns.shape[0]):
        for bar in range(turns.shape[1]):
            out[entity, bar] = np.sin(2 * np.pi * (turns[entity, bar] + phase))
    return out
