"""Correct the results that floats get wrong for large integers, such as times in nanoseconds.

A node first computes in floats, which is fast. These functions then compute again the cells that
depend on a large integer, and round each result once. Whether a cell is computed again depends only
on that cell's own inputs, so its bits are the same in every tile.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, warn
from dataflow_core.graph.data import values
from dataflow_core.graph.data.values import MAX_EXACT_INTEGER, Array, Floats, Mask
from dataflow_core.kernels import exact
from dataflow_core.kernels.nans import canonicalize_nans
from dataflow_core.kernels.programs import TileProgram
from dataflow_core.timeline.moments import Ints

# Python's numbers take much memory, so a long series is computed in pieces.
_BARS_PER_PIECE = 4096


def correct_formula(
    result: Floats,
    program: TileProgram,
    inputs: Sequence[Array],
    field: str,
    addends: float,
    is_whole: bool,
    is_product: bool,
) -> None:
    """Correct a program's `result` in place, where floats could not compute it from the `inputs`.

    Args:
        addends: How many input values one sum of the formula may add up.
        is_whole: The formula gives integers, so a result that a float would round is an error.
        is_product: It multiplies two values. A large product of small integers, such as a price
            times a volume, is an amount and no id, so it is rounded with a warning.
    """
    history = program.formula.history
    doubtful = np.full(result.shape, program.rounds_a_constant)
    for array in inputs:
        if (is_large := values.exceeds(array, int(MAX_EXACT_INTEGER // addends))).any():
            doubtful |= _any_in_window(is_large, history + 1)
    if is_whole and not is_product:
        doubtful |= abs(result) >= MAX_EXACT_INTEGER
    elif is_whole and (abs(result[~doubtful]) >= MAX_EXACT_INTEGER).any():
        warn(
            f"A product of the integers in field {field!r} reaches 2 ** 53, so it is rounded to "
            "the nearest float. To accept that, put nodes.Divide(1) before the node."
        )
    size = max(_BARS_PER_PIECE, history)
    for row in np.flatnonzero(doubtful.any(axis=1)):
        all_bars = np.flatnonzero(doubtful[row])
        for bars in np.split(all_bars, np.flatnonzero(np.diff(all_bars // size)) + 1):
            sources = [_to_python(x[row, bars[0] : bars[-1] + history + 1]) for x in inputs]
            precise = exact.evaluate(program.formula, sources, is_whole)[bars - bars[0]]
            rounded = _round_once(precise, field, is_whole)
            # An integer's zero has no sign, so a result that was right is left as it is.
            is_wrong = rounded != result[row, bars]
            result[row, bars[is_wrong]] = rounded[is_wrong]


def correct_bins(
    result: Floats,
    statistic: Callable[..., Any],
    inputs: Sequence[Array],
    edges: Ints,
    field: str,
    is_whole: bool = False,
) -> None:
    """Correct each bin's `result` in place, where its integers add up to more than floats hold.

    Args:
        statistic: Computes a bin's result. It gets an array of decimals for each input, with the
            bars at which all inputs have a value.
        edges: Bin i holds the inputs' columns from `edges[i]` up to `edges[i + 1]`.
        is_whole: The statistic gives integers, so a result that a float would round is an error.
    """
    from dataflow_core.kernels import bins

    doubtful = np.zeros(result.shape, bool)
    for array in inputs:
        if values.kind_of(array) == "integer":
            sizes = bins.aggregate(abs(values.as_floats(array)), edges, bins.SUM, 1)
            doubtful |= (sizes >= MAX_EXACT_INTEGER) & ~np.isnan(result)
    precise = []
    with exact.high_precision():
        for row, number in zip(*np.nonzero(doubtful), strict=True):
            parts = [array[row, edges[number] : edges[number + 1]] for array in inputs]
            present = ~np.any([values.is_missing(part) for part in parts], axis=0)
            precise.append(statistic(*(_to_decimals(part[present]) for part in parts)))
    result[doubtful] = _round_once(np.array(precise, object), field, is_whole)


def correct_across(
    result: Floats, statistic: Callable[[Array], Array], x: Array, field: str
) -> None:
    """Correct each bar's `result` in place, where its integers may add up to more than floats hold.

    `statistic` gets the values that the entities have at one bar, as decimals, and returns a result
    for each.
    """
    if values.kind_of(x) != "integer":
        return
    present = ~values.is_missing(x)
    is_large = values.exceeds(x, MAX_EXACT_INTEGER // np.maximum(present.sum(axis=0), 1))
    with exact.high_precision():
        for bar in np.flatnonzero(is_large.any(axis=0)):
            rows = present[:, bar]
            precise = statistic(_to_decimals(x[rows, bar]))
            result[rows, bar] = _round_once(precise, field, is_whole=False)


def require_exact_sums(running: Floats, terms: Floats, field: str) -> None:
    """Raise if a running sum of integers was rounded. Its first column precedes the `terms`."""
    before, after = running[:, :-1], running[:, 1:]
    # Taking the larger of two addends from their float sum is exact, so it shows any rounding.
    is_rounded = ~np.isnan(terms) & ((after - before != terms) | (after - terms != before))
    is_rounded &= abs(after) >= MAX_EXACT_INTEGER
    if is_rounded.any():
        raise _result_error(field, int(before[is_rounded][0]) + int(terms[is_rounded][0]))


def protect_from_pandas(frame: pd.DataFrame, keys: Collection[str] = ()) -> pd.DataFrame:
    """Return a frame in which each column with large integers holds them as Python's own.

    pandas turns a column of integers into floats to give it a gap, or to join it with floats. It
    leaves Python's integers alone. The columns in `keys` stay as they are.
    """
    protected = frame
    for position, (name, dtype) in enumerate(frame.dtypes.items()):
        if dtype.kind in "iu" and name not in keys:
            column = frame.iloc[:, position]
            if ((column > MAX_EXACT_INTEGER) | (column < -MAX_EXACT_INTEGER)).any():
                protected = protected.copy(deep=False)
                protected.isetitem(position, column.astype(object))
    return protected


def _any_in_window(mask: Mask, window: int) -> Mask:
    """Return, for each whole window of columns, whether it has a true cell."""
    counts = np.pad(mask.cumsum(axis=1), ((0, 0), (1, 0)))
    return np.asarray(counts[:, window:] > counts[:, :-window])


def _to_python(array: Array) -> Array:
    """Return values as Python's own numbers, with NaN for missing."""
    return np.where(values.is_missing(array), np.nan, array.astype(object))


def _to_decimals(array: Array) -> Array:
    return exact.to_decimals(array.astype(object))


def _round_once(precise: Array, field: str, is_whole: bool) -> Floats:
    """Return the float nearest to each number. If `is_whole`, raise unless they are equal."""
    rounded = canonicalize_nans(precise.astype(np.float64))
    if is_whole:
        with exact.high_precision():
            changed = precise[(precise != rounded.astype(object)) & ~np.isnan(rounded)]
        if len(changed):
            raise _result_error(field, changed[0])
    return rounded


def _result_error(field: str, number: object) -> DataFlowError:
    return DataFlowError(
        f"Its result for field {field!r} is the integer {number}, which its output, a float, "
        f"would round. {values.LARGE_INTEGER_REPAIR}"
    )
