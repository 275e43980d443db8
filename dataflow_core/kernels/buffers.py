"""Room for results. Fresh memory costs more than most nodes' arithmetic, so strips reuse theirs."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray


class _Lending(threading.local):
    buffers: list[NDArray[np.float64]] | None = None
    taken = 0


_lending = _Lending()


@contextmanager
def reuse_buffers(buffers: list[NDArray[np.float64]]) -> Iterator[None]:
    """Inside, this thread's results lie in `buffers`, and hold only until these are used again."""
    _lending.buffers, _lending.taken = buffers, 0
    try:
        yield
    finally:
        _lending.buffers = None


def allocate(rows: int, columns: int) -> NDArray[np.float64]:
    buffers, at, size = _lending.buffers, _lending.taken, rows * columns
    if buffers is None:
        return np.empty((rows, columns))
    if at == len(buffers) or len(buffers[at]) < size:
        buffers[at : at + 1] = [np.empty(size)]
    _lending.taken += 1
    return buffers[at][:size].reshape(rows, columns)
