"""A natural logarithm that is computed from additions, products and one division.

The C library's `log` cannot be vectorised, and its last bit may differ between machines.
"""

from __future__ import annotations

import math
from decimal import Decimal

import numpy as np

from dataflow_core.kernels.jit import inline

# log(2) is split in two parts, so that the first times any exponent is exact.
_LOG_2 = math.floor(math.log(2) * 2**32) / 2**32
_LOG_2_REST = float(Decimal("0.69314718055994530941723212145818") - Decimal(_LOG_2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LEAST_NORMAL = 2.0**-1022


@inline
def log(x: float) -> float:
    """Return the natural logarithm of `x`, to within one unit in the last place."""
    # A subnormal number is scaled up first, and `k` takes the factor out again.
    tiny = x < _LEAST_NORMAL
    bits = np.float64(x * 2.0**54 if tiny else x).view(np.int64)
    # x = 2 ** power * (1 + f), with 1 + f between the roots of a half and of two.
    power = (bits - _ROOT_HALF_BITS) >> 52
    f = np.int64(bits - (power << 52)).view(np.float64) - 1.0
    k = np.float64(np.int32(power)) - (54.0 if tiny else 0.0)
    # log(1 + f) = 2 atanh(s) = 2s + 2s^3/3 + ..., arranged so that the exact f is added last.
    s = f / (2.0 + f)
    z = s * s
    w = z * z
    odd = 2 / 3 + w * (2 / 7 + w * (2 / 11 + w * (2 / 15 + w * (2 / 19))))
    even = 2 / 5 + w * (2 / 9 + w * (2 / 13 + w * (2 / 17 + w * (2 / 21))))
    half_square = 0.5 * f * f
    small = s * (half_square + (z * odd + w * even)) + k * _LOG_2_REST
    result = k * _LOG_2 + (f - (half_square - small))
    if not 0 < x < np.inf:
        return x if x == np.inf else -np.inf if x == 0 else np.nan
    return float(result)
