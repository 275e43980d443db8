"""The compiled loops that run a formula's program: one for a tile, and one for a tick."""

from __future__ import annotations

import numpy as np
from numba import types

from dataflow_core.kernels import formula
from dataflow_core.kernels.jit import INT, PANEL, Floats, Ints, canonicalize_nan, inline, kernel
from dataflow_core.kernels.logarithm import log

# An instruction has two results and up to six operands. Each is a place in one flat memory array.
PLACES = 8
# A tile's loops run over a multiple of this many values.
_LOOP_MULTIPLE = 32
_CODE, _ORDER = types.int64[:, ::1], types.int64[::1]
_TABLE, _MEMORY = types.float64[:, ::1], types.float64[::1]


@inline
def _execute(operation: int, m: Floats, offsets: Ints, k: float, k2: float, count: int) -> None:
    """Run one instruction on `count` consecutive values of the memory `m`.

    `offsets` says where its places begin: the results `out` and `out2`, then the operands `a` to
    `f`. `k` and `k2` are its constants.
    """
    # Unsigned, so that numba tests no index for its sign, and the loops vectorise.
    out, out2, n = np.uint64(offsets[0]), np.uint64(offsets[1]), np.uint64(count)
    a, b, c = np.uint64(offsets[2]), np.uint64(offsets[3]), np.uint64(offsets[4])
    d, e, f = np.uint64(offsets[5]), np.uint64(offsets[6]), np.uint64(offsets[7])
    if operation == formula.MERGE_VARIANCE:
        # (a, b, c) is the older piece of `sliding.variance`, and (d, e, f) the newer.
        for i in range(n):
            gap = (m[d + i] - m[a + i]) + (m[e + i] - m[b + i])
            mean, squares = m[b + i] + gap * k, m[c + i] + m[f + i] + gap * gap * k2
            m[out + i], m[out2 + i] = mean, squares
    elif operation == formula.CONSTANT:
        for i in range(n):
            m[out + i] = k
    elif operation == formula.ADD:
        for i in range(n):
            m[out + i] = m[a + i] + m[b + i]
    elif operation == formula.SUBTRACT:
        for i in range(n):
            m[out + i] = m[a + i] - m[b + i]
    elif operation == formula.MULTIPLY:
        for i in range(n):
            m[out + i] = m[a + i] * m[b + i]
    elif operation == formula.DIVIDE:
        for i in range(n):
            m[out + i] = m[a + i] / m[b + i]
    elif operation == formula.SQRT:
        for i in range(n):
            m[out + i] = np.sqrt(m[a + i])
    elif operation == formula.LOG:
        for i in range(n):
            m[out + i] = log(m[a + i])
    elif operation == formula.SCALE_ADD:
        for i in range(n):
            m[out + i] = m[a + i] * k + m[b + i]
    elif operation == formula.MULTIPLY_ADD:
        for i in range(n):
            m[out + i] = m[a + i] * m[b + i] + m[c + i]
    elif operation == formula.IF_LESS:
        for i in range(n):
            then, otherwise = m[c + i], m[d + i]
            m[out + i] = then if m[a + i] < m[b + i] else otherwise
    elif operation == formula.IF_PRESENT:
        for i in range(n):
            then, otherwise = m[b + i], m[c + i]
            m[out + i] = then if m[a + i] == m[a + i] else otherwise
    elif operation == formula.NEWER_SHARE:
        # The newer piece's count b, as a share of both counts.
        for i in range(n):
            m[out + i] = m[b + i] / max(m[a + i] + m[b + i], 1.0)
    elif operation == formula.MEAN_GAP:
        # The newer mean d + e less the older b + c, or 0 if the newer piece's count a is 0.
        for i in range(n):
            gap = (m[d + i] - m[b + i]) + (m[e + i] - m[c + i])
            m[out + i] = gap if m[a + i] > 0 else 0.0
    elif operation == formula.MERGE_PRODUCTS:
        # Both sums of products, plus the two gaps times the older count and the newer share.
        for i in range(n):
            m[out + i] = m[a + i] + m[b + i] + m[c + i] * m[d + i] * (m[e + i] * m[f + i])


@inline
def _round_up(count: int) -> int:
    """Round `count` up to a multiple of `_LOOP_MULTIPLE`.

    Computing a few values too many costs less than the scalar loop that would handle the rest.
    """
    return -(-count // _LOOP_MULTIPLE) * _LOOP_MULTIPLE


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
    """Run a `TileProgram` along time on the sources `x` and `y`, and write its result to `out`.

    It takes `stride` bars of one entity at once, so that the slots stay in the CPU's cache. A slot
    holds one term's values on those bars. A row of `code` is the operation, its history, and a
    slot and an offset for each place. `result` is the row that computes the output.
    """
    warm_up = x.shape[1] - out.shape[1]
    slot_size = _round_up(min(stride, out.shape[1]) + warm_up) + _LOOP_MULTIPLE + 8
    memory, offsets = np.zeros(slots * slot_size + 8), np.empty((len(code), PLACES), np.int64)
    # Skip to a 64-byte boundary, for which the memory has 8 values to spare.
    padding = -np.int64(memory.ctypes.data // 8) % 8
    for step in range(len(code)):
        for place in range(PLACES):
            slot, offset = code[step, 2 + 2 * place], code[step, 3 + 2 * place]
            offsets[step, place] = padding + slot * slot_size + offset
    for entity in range(out.shape[0]):
        for first in range(0, out.shape[1], stride):
            length = min(stride, out.shape[1] - first) + warm_up
            for step in range(len(code)):
                k, k2 = constants[step, 0], constants[step, 1]
                if code[step, 0] == formula.SOURCE:
                    source = np.ascontiguousarray((y if k else x)[entity, first : first + length])
                    target = memory[offsets[step, 0] :]
                    for i in range(length):
                        target[i] = source[i]
                else:
                    count = _round_up(length - code[step, 1])
                    _execute(code[step, 0], memory, offsets[step], k, k2, count)
            computed = memory[offsets[result, 0] - code[result, 1] + warm_up :]
            target = out[entity, first:]
            for i in range(length - warm_up):
                target[i] = canonicalize_nan(computed[i])


@kernel(_CODE, _TABLE, _ORDER, _MEMORY, _TABLE, INT, _TABLE)
def run_tick(
    code: Ints, constants: Floats, order: Ints, memory: Floats, rows: Floats, bar: int, out: Floats
) -> None:
    """Run a `TickProgram` on one bar, across entities, and write its results to `out`.

    It reads the sources from `rows`, and resets those to NaN. Each term keeps its last bars in a
    ring buffer. A row of `code` is the operation, and a ring's start, its mask and a lag for each
    place. The last rows compute nothing, and only say where each result is.
    """
    n, offsets = len(order), np.empty(PLACES, np.int64)
    for step in range(len(code)):
        for place in range(PLACES):
            start = code[step, 1 + 3 * place]
            mask = code[step, 2 + 3 * place]
            lag = code[step, 3 + 3 * place]
            offsets[place] = (start + ((bar - lag) & mask)) * n
        result = step + len(out) - len(code)
        if result >= 0:
            for i in range(n):
                out[result, i] = canonicalize_nan(memory[offsets[2] + i])
        elif code[step, 0] == formula.SOURCE:
            row = int(constants[step, 0])
            for i in range(n):
                memory[offsets[0] + i], rows[row, i] = rows[row, i], np.nan
        elif code[step, 0] == formula.SUM_ACROSS:
            total = 0.0
            for entity in order:
                value = memory[offsets[2] + entity]
                total += value if value == value else 0.0
            memory[offsets[0] : offsets[0] + n] = total
        else:
            _execute(code[step, 0], memory, offsets, constants[step, 0], constants[step, 1], n)
