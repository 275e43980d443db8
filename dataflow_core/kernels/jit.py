"""The decorators and argument types with which numba compiles the kernels."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])

# Read-only and of any layout, so that one compiled version serves every caller.
# A panel is a two-dimensional array, usually (entities, bars).
PANEL = types.Array(types.float64, 2, "A", readonly=True)
VECTOR = types.Array(types.float64, 1, "A", readonly=True)
INDICES = types.Array(types.int64, 1, "A", readonly=True)
INT, FLOAT = types.int64, types.float64


def kernel(*argument_types: object) -> Callable[[Function], Function]:
    """Return a decorator that compiles a function for these types, and caches the code on disk.

    It never uses fastmath, which reorders sums.
    """
    jit = numba.njit(argument_types, cache=True, nogil=True, error_model="numpy")
    return cast(Callable[[Function], Function], jit)


def inline(function: Function) -> Function:
    """Mark a function to be compiled into each kernel that calls it."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


@inline
def canonicalize_nan(value: float) -> float:
    """Return the value, or `np.nan` for any NaN, so that all NaNs have the same bits.

    A NaN's sign follows the order of operands, which vectorising changes.
    """
    return value if value == value else np.nan
