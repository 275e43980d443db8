"""The instructions of a formula, and the two loops that run them."""

from __future__ import annotations

import numpy as np
from numba import types

from dataflow_core.kernels import formula as f
from dataflow_core.kernels.jit import INT, PANEL, Floats, Ints, inline, kernel, tidy
from dataflow_core.kernels.logarithm import log

# An instruction has two results and up to six operands, which are places in one array.
PLACES = 8
_VECTORS = 32
_CODE, _ORDER = types.int64[:, ::1], types.int64[::1]
_TABLE, _MEMORY = types.float64[:, ::1], types.float64[::1]


@inline
def apply(operation: int, m: Floats, at: Ints, k: float, k2: float, count: int) -> None:
    # Unsigned, so that numba tests no index for its sign, and the loops vectorise.
    out, out2, n = np.uint64(at[0]), np.uint64(at[1]), np.uint64(count)
    a, b, c = np.uint64(at[2]), np.uint64(at[3]), np.uint64(at[4])
    d, e, g = np.uint64(at[5]), np.uint64(at[6]), np.uint64(at[7])
    if operation == f.MERGE:
        for i in range(n):
            gap = (m[d + i] - m[a + i]) + (m[e + i] - m[b + i])
            mean, squares = m[b + i] + gap * k, m[c + i] + m[g + i] + gap * gap * k2
            m[out + i], m[out2 + i] = mean, squares
    elif operation == f.CONSTANT:
        for i in range(n):
            m[out + i] = k
    elif operation == f.ADD:
        for i in range(n):
            m[out + i] = m[a + i] + m[b + i]
    elif operation == f.SUBTRACT:
        for i in range(n):
            m[out + i] = m[a + i] - m[b + i]
    elif operation == f.MULTIPLY:
        for i in range(n):
            m[out + i] = m[a + i] * m[b + i]
    elif operation == f.DIVIDE:
        for i in range(n):
            m[out + i] = m[a + i] / m[b + i]
    elif operation == f.ROOT:
        for i in range(n):
            m[out + i] = np.sqrt(m[a + i])
    elif operation == f.LOG:
        for i in range(n):
            m[out + i] = log(m[a + i])
    elif operation == f.SCALE_ADD:
        for i in range(n):
            m[out + i] = m[a + i] * k + m[b + i]
    elif operation == f.MULTIPLY_ADD:
        for i in range(n):
            m[out + i] = m[a + i] * m[b + i] + m[c + i]
    elif operation == f.IF_LESS:
        for i in range(n):
            then, otherwise = m[c + i], m[d + i]
            m[out + i] = then if m[a + i] < m[b + i] else otherwise
    elif operation == f.IF_PRESENT:
        for i in range(n):
            then, otherwise = m[b + i], m[c + i]
            m[out + i] = then if m[a + i] == m[a + i] else otherwise
    elif operation == f.SHARE:
        for i in range(n):
            m[out + i] = m[b + i] / max(m[a + i] + m[b + i], 1.0)
    elif operation == f.GAP:
        for i in range(n):
            gap = (m[d + i] - m[b + i]) + (m[e + i] - m[c + i])
            m[out + i] = gap if m[a + i] > 0 else 0.0
    elif operation == f.PRODUCTS:
        for i in range(n):
            m[out + i] = m[a + i] + m[b + i] + m[c + i] * m[d + i] * (m[e + i] * m[g + i])


@inline
def _whole_vectors(count: int) -> int:
    """Computing a few values too many costs less than the scalar loop that would finish."""
    return -(-count // _VECTORS) * _VECTORS


@kernel(_CODE, _TABLE, INT, INT, INT, PANEL, PANEL, _TABLE)
def run_tile(
    code: Ints,
    constants: Floats,
    slots: int,
    stride: int,
    result: int,
    x: Floats,
    y: Floats,
    out: Floats,
) -> None:
    """Along time, `stride` bars of one entity at once, so that the slots stay in the CPU's cache.

    A row of `code` is the operation, its history, and a slot and an offset for each place.
    """
    warm_up = x.shape[1] - out.shape[1]
    room = _whole_vectors(min(stride, out.shape[1]) + warm_up) + _VECTORS + 8
    memory, at = np.zeros(slots * room + 8), np.empty((len(code), PLACES), np.int64)
    aligned = -np.int64(memory.ctypes.data // 8) % 8
    for step in range(len(code)):
        for place in range(PLACES):
            at[step, place] = aligned + code[step, 2 + 2 * place] * room + code[step, 3 + 2 * place]
    for entity in range(out.shape[0]):
        for first in range(0, out.shape[1], stride):
            length = min(stride, out.shape[1] - first) + warm_up
            for step in range(len(code)):
                k, k2 = constants[step, 0], constants[step, 1]
                if code[step, 0] == f.SOURCE:
                    given = np.ascontiguousarray((y if k else x)[entity, first : first + length])
                    into = memory[at[step, 0] :]
                    for i in range(length):
                        into[i] = given[i]
                else:
                    count = _whole_vectors(length - code[step, 1])
                    apply(code[step, 0], memory, at[step], k, k2, count)
            done, into = memory[at[result, 0] - code[result, 1] + warm_up :], out[entity, first:]
            for i in range(length - warm_up):
                into[i] = tidy(done[i])


@kernel(_CODE, _TABLE, _ORDER, _MEMORY, _TABLE, INT, _TABLE)
def run_tick(
    code: Ints, constants: Floats, order: Ints, memory: Floats, rows: Floats, bar: int, out: Floats
) -> None:
    """One bar, across entities. Each term keeps its last bars in a ring. `rows` is left blank.

    A row of `code` is the operation, and a ring's start, its mask and a lag for each place. The
    last rows only name the results.
    """
    n, at = len(order), np.empty(PLACES, np.int64)
    for step in range(len(code)):
        for place in range(PLACES):
            start, mask, lag = (
                code[step, 1 + 3 * place],
                code[step, 2 + 3 * place],
                code[step, 3 + 3 * place],
            )
            at[place] = (start + ((bar - lag) & mask)) * n
        result = step + len(out) - len(code)
        if result >= 0:
            for i in range(n):
                out[result, i] = tidy(memory[at[2] + i])
        elif code[step, 0] == f.SOURCE:
            row = int(constants[step, 0])
            for i in range(n):
                memory[at[0] + i], rows[row, i] = rows[row, i], np.nan
        elif code[step, 0] == f.SUM_ACROSS:
            total = 0.0
            for entity in order:
                value = memory[at[2] + entity]
                total += value if value == value else 0.0
            memory[at[0] : at[0] + n] = total
        else:
            apply(code[step, 0], memory, at, constants[step, 0], constants[step, 1], n)
