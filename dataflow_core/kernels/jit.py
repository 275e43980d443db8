"""How kernels are compiled."""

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
PANEL = types.Array(types.float64, 2, "A", readonly=True)
VECTOR = types.Array(types.float64, 1, "A", readonly=True)
INDICES = types.Array(types.int64, 1, "A", readonly=True)
INT, FLOAT = types.int64, types.float64


def kernel(*argument_types: object) -> Callable[[Function], Function]:
    """Compile for these types and keep the code on disk. Never fastmath: it reorders sums."""
    jit = numba.njit(argument_types, cache=True, nogil=True, error_model="numpy")
    return cast(Callable[[Function], Function], jit)


def inline(function: Function) -> Function:
    """Arithmetic that is compiled into the kernels which call it."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


@inline
def tidy(value: float) -> float:
    """One NaN for all: a NaN's sign follows the order of operands, which vectorising changes."""
    return value if value == value else np.nan
