"""Allocation of the arrays that hold results, from reusable buffers where a caller offers them.

Fresh memory costs more than most nodes' arithmetic. So the engine, which computes a tile in short
strips of time, lends the same buffers to each strip.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray


class _BufferPool(threading.local):
    """This thread's buffers, None outside `reuse_buffers`, and how many of them are taken."""

    buffers: list[NDArray[np.float64]] | None = None
    taken = 0


_pool = _BufferPool()


@contextmanager
def reuse_buffers(buffers: list[NDArray[np.float64]]) -> Iterator[None]:
    """Make `allocate` take this thread's arrays from `buffers`, a list that grows as needed.

    Those arrays are valid only until the same list is used again.
    """
    _pool.buffers, _pool.taken = buffers, 0
    try:
        yield
    finally:
        _pool.buffers = None


def allocate(rows: int, columns: int) -> NDArray[np.float64]:
    """Return an uninitialised array: inside `reuse_buffers` the next buffer, else new memory."""
    buffers, index, size = _pool.buffers, _pool.taken, rows * columns
    if buffers is None:
        return np.empty((rows, columns))
    if index == len(buffers):
        buffers.append(np.empty(size))
    elif len(buffers[index]) < size:
        buffers[index] = np.empty(size)
    _pool.taken += 1
    return buffers[index][:size].reshape(rows, columns)
