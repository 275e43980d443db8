"""The kernel for cumulative sums, which continue from one tile into the next."""

from __future__ import annotations

import numpy as np

from dataflow_core.kernels.jit import FLOAT, PANEL, VECTOR, Floats, canonicalize_nan, kernel


@kernel(PANEL, FLOAT, VECTOR)
def running_sum(x: Floats, decay: float, initial: Floats) -> Floats:
    """Return each entity's decaying cumulative sum, with one column more than `x`.

    Column 0 is `initial`. Each later one is the previous times `decay`, plus the value if present.
    """
    out = np.empty((x.shape[0], x.shape[1] + 1))
    for entity in range(x.shape[0]):
        total = out[entity, 0] = initial[entity]
        for bar, value in enumerate(x[entity]):
            total = canonicalize_nan(total * decay + (value if value == value else 0.0))
            out[entity, bar + 1] = total
    return out
