"""One bit pattern for every NaN in an array, so that equal results have equal bits."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def canonicalize_nans(result: NDArray[np.float64]) -> NDArray[np.float64]:
    """Overwrite every NaN of a newly made array with `np.nan`, in place, and return the array.

    Inside a compiled kernel, use `jit.canonicalize_nan` on each value.
    """
    np.copyto(result, np.nan, where=np.isnan(result))
    return result
