"""Sums that run on from one tile into the next."""

from __future__ import annotations

import numpy as np

from dataflow_core.kernels.jit import FLOAT, PANEL, VECTOR, Floats, kernel, tidy


@kernel(PANEL, FLOAT, VECTOR)
def running_sum(x: Floats, decay: float, before: Floats) -> Floats:
    """Column 0 is `before`. Each next is the last times `decay`, plus the value if present."""
    out = np.empty((x.shape[0], x.shape[1] + 1))
    for entity in range(x.shape[0]):
        total = out[entity, 0] = before[entity]
        for bar, value in enumerate(x[entity]):
            total = tidy(total * decay + (value if value == value else 0.0))
            out[entity, bar + 1] = total
    return out
