"""Functions of one value. numpy's own may round differently in its vector and scalar loops."""

from __future__ import annotations

import numpy as np

from dataflow_core.kernels.jit import FLOAT, PANEL, Floats, kernel, tidy


@kernel(PANEL)
def exp(x: Floats) -> Floats:
    out = np.empty(x.shape)
    for entity in range(x.shape[0]):
        for bar in range(x.shape[1]):
            out[entity, bar] = tidy(np.exp(x[entity, bar]))
    return out


@kernel(PANEL, FLOAT)
def wave(turns: Floats, phase: float) -> Floats:
    """The sine of a number of turns; with a phase of a quarter turn, the cosine."""
    out = np.empty(turns.shape)
    for entity in range(turns.shape[0]):
        for bar in range(turns.shape[1]):
            out[entity, bar] = np.sin(2 * np.pi * (turns[entity, bar] + phase))
    return out
