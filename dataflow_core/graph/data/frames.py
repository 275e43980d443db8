"""Between blocks and the DataFrames that users see."""

from __future__ import annotations

import functools
import weakref
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities, Entity, width
from dataflow_core.graph.data.values import Array

_LEAST_CELLS_LENT = 50_000


def to_frame(block: Block) -> pd.DataFrame:
    """A frame that owns its values, so that writing to it changes nothing else."""
    index = block.grid.index(block.span)
    columns = _columns(tuple(block.fields), block.entities).copy()
    arrays = list(block.fields.values())
    if arrays and all(array.dtype == np.float64 for array in arrays):
        # One layout whatever the input's, because the order of pandas' sums follows it.
        owned = np.empty((len(columns), len(index)))
        for part, array in zip(np.split(owned, len(arrays)), arrays, strict=True):
            values.copy_into(part, array)
        return pd.DataFrame(owned.T, index, columns, copy=False)
    rows = [values.to_pandas(row) for array in arrays for row in array]
    frame = pd.DataFrame(dict(enumerate(rows)), index, copy=False)
    frame.columns = columns
    return frame


def result_frame(block: Block) -> pd.DataFrame:
    """`to_frame` of a block that is not used again."""
    if block.backing is None:
        return to_frame(block)
    return _frame_on(block.backing.reshape(-1, len(block.span)), block)


def copy_on_write_frame(block: Block) -> pd.DataFrame:
    """`to_frame`, but a large block is not copied unless the borrower writes to the frame."""
    if (shared := _as_one_array(block)) is None:
        return to_frame(block)
    lender = _frame_on(shared, block)
    frame = lender.copy(deep=False)
    # pandas copies before a write only while another frame has the same values.
    weakref.finalize(frame, id, lender)
    return frame


def _frame_on(array: Array, block: Block) -> pd.DataFrame:
    columns = _columns(tuple(block.fields), block.entities).copy()
    return pd.DataFrame(array.T, block.grid.index(block.span), columns, copy=False)


def _as_one_array(block: Block) -> Array | None:
    """A read-only view, if the fields follow one another in memory in `to_frame`'s layout."""
    arrays = list(block.fields.values())
    first = arrays[0]
    if first.size < _LEAST_CELLS_LENT or first.strides[1] != 8:
        return None
    gap = (
        (arrays[1].ctypes.data - first.ctypes.data) // len(first)
        if arrays[1:]
        else first.strides[0]
    )
    for number, array in enumerate(arrays):
        follows = array.ctypes.data == first.ctypes.data + number * len(first) * gap
        is_alike = array.strides == first.strides and (len(first) == 1 or gap == first.strides[0])
        if not (follows and is_alike and array.dtype == np.float64 and array.base is first.base):
            return None
    if (len(first) > 1 or arrays[1:]) and (
        gap < 8 * first.shape[1] or (first.base is None and arrays[1:])
    ):
        return None
    shape = len(arrays) * len(first), first.shape[1]
    return np.lib.stride_tricks.as_strided(first, shape, (gap, 8), writeable=False)


@functools.lru_cache(maxsize=256)
def _columns(fields: tuple[str, ...], entities: Entities) -> pd.Index:
    if entities is None:
        return pd.Index(fields, name="field")
    return pd.MultiIndex.from_product([fields, entities], names=["field", "entity"])


def entity_names(names: Iterable[object]) -> tuple[Entity, ...]:
    return tuple(int(n) if isinstance(n, int | np.integer) else str(n) for n in names)


def split_columns(frame: pd.DataFrame) -> tuple[Entities, dict[str, Array]]:
    """A wide frame's entities and fields. Float fields are views where pandas allows it."""
    columns = frame.columns
    if columns.has_duplicates:
        twice = listing(columns[columns.duplicated()].unique())
        raise DataFlowError(f"These columns appear twice: {twice}. Give each its own name.")
    if columns.nlevels > 2:
        raise DataFlowError(
            f"The columns have {columns.nlevels} levels. Use one (field) or two (field, entity)."
        )
    if columns.nlevels == 1:
        return None, {
            str(name): values.from_pandas(frame.iloc[:, at], str(name))[np.newaxis]
            for at, name in enumerate(columns)
        }
    field_codes, fields = _in_order_of_appearance(columns, 0)
    entity_codes, names = _in_order_of_appearance(columns, 1)
    entities = entity_names(names)
    all_float = all(dtype == np.float64 for dtype in frame.dtypes.unique())
    return entities, {
        str(field): _gather(frame, at, entity_codes[at], entities, str(field), all_float)
        for code, field in enumerate(fields)
        for at in [np.flatnonzero(field_codes == code)]
    }


def _in_order_of_appearance(columns: pd.MultiIndex, level: int) -> tuple[Array, list[object]]:
    codes, used = pd.factorize(np.asarray(columns.codes[level]))
    if (used < 0).any():
        raise DataFlowError("A column has no field or no entity. Name both.")
    return codes, columns.levels[level].to_numpy()[used].tolist()


def _gather(
    frame: pd.DataFrame, at: Array, rows: Array, entities: Entities, field: str, all_float: bool
) -> Array:
    if all_float:
        steps = np.unique(np.diff(at))
        evenly_spaced = slice(at[0], at[-1] + 1, steps[0] if len(steps) else 1)
        where = evenly_spaced if len(steps) <= 1 else at
        part = frame if len(at) == frame.shape[1] else frame.iloc[:, where]
        found: Array = part.to_numpy().T
    else:
        pieces = [values.from_pandas(frame.iloc[:, i], field)[np.newaxis] for i in at]
        found = values.concatenate(pieces, 0, field)
    if np.array_equal(rows, np.arange(width(entities))):
        return found
    padded = values.blank((width(entities), len(frame)), values.kind_of(found))
    padded[rows] = found
    return padded


def from_frame(result: Any, like: Block, name: str) -> Block:
    """What a user's code returned, on the bars of `like`. Rows that it dropped are missing.

    `name` is the field's name where the result has none, as in `x["bid"] - x["ask"]`.
    """
    if isinstance(result, pd.Series):
        unnamed = not isinstance(result.name, str | tuple) or result.name in (like.entities or ())
        result = result.to_frame(name) if unnamed else result.to_frame()
    if not isinstance(result, pd.DataFrame):
        raise DataFlowError(
            f"It returned {type(result).__name__}. Return a DataFrame or a Series with the "
            "index of its input."
        )
    if _columns_are_entities(result, like.entities):
        result = result.set_axis(pd.MultiIndex.from_product([[name], result.columns]), axis=1)
    entities, fields = split_columns(result)
    if not fields:
        raise DataFlowError("It returned a frame without columns.")
    if entities and like.entities and not set(like.entities).isdisjoint(fields):
        _refuse_swapped_levels(entities, fields, like)
    rows = _rows_of(result.index, like)
    if rows is not None:
        for field, array in fields.items():
            fields[field] = values.blank((len(array), len(like.span)), values.kind_of(array))
            fields[field][:, rows] = array
    block = Block(like.grid, like.span, entities, fields)
    if entities and like.entities and set(entities) == set(like.entities):
        return block.for_entities(like.entities)
    return block


def _columns_are_entities(frame: pd.DataFrame, entities: Entities) -> bool:
    columns = frame.columns
    if entities is None or columns.nlevels > 1 or columns.empty:
        return False
    return columns.name == "entity" or (columns.name != "field" and set(columns) <= set(entities))


def _refuse_swapped_levels(entities: Iterable[Entity], fields: Iterable[str], like: Block) -> None:
    known = set(like.entities or ())
    if known.isdisjoint(entities) and known.issuperset(fields):
        raise DataFlowError(
            "It returned columns (entity, field). Return (field, entity): add .swaplevel(axis=1)."
        )


def _rows_of(index: pd.Index, like: Block) -> Array | None:
    """Where each returned row belongs; None if the index is unchanged."""
    if not isinstance(index, pd.DatetimeIndex) or index.tz is None:
        raise DataFlowError(
            "It returned a frame without the time-zone-aware index of its input. Keep that index."
        )
    expected = like.grid.labels(like.span.positions())
    labels = index.asi8 * 1000 if index.unit == "us" else index.as_unit("ns").asi8
    if np.array_equal(labels, expected):
        return None
    rows = np.searchsorted(expected, labels).clip(max=len(expected) - 1)
    strays = (expected[rows] != labels) | index.duplicated()
    if strays.any():
        raise DataFlowError(
            f"It returned the row {index[strays][0]}, which is not a row of its input or appears "
            "twice. Keep the input's index; nodes.Resample changes the frequency."
        )
    return np.asarray(rows)
