"""Convert between blocks and the DataFrames that users see."""

from __future__ import annotations

import functools
import weakref
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import (
    Block,
    Entities,
    Entity,
    entity_count,
    require_one_spelling,
)
from dataflow_core.graph.data.values import Array

# A field with fewer cells is copied for a user's code, and not shared with it.
_MIN_CELLS_SHARED = 50_000
_FLOAT_BYTES = 8


def to_frame(block: Block) -> pd.DataFrame:
    """Return a block as a frame that owns its values, so writing to it changes nothing else."""
    index = block.grid.index(block.span)
    columns = _column_index(tuple(block.fields), block.entities).copy()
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
    """Return a block that is not used again as a frame, taking over its memory if possible."""
    if block.backing is None:
        return to_frame(block)
    return _wrap_array(block.backing.reshape(-1, len(block.span)), block)


def copy_on_write_frame(block: Block) -> pd.DataFrame:
    """Return a block as a frame for a user's code. A large one is copied only if written to."""
    if (shared := _as_one_array(block)) is None:
        return to_frame(block)
    original = _wrap_array(shared, block)
    frame = original.copy(deep=False)
    # pandas copies before a write only while another frame has the same values. This finalizer
    # does nothing but keep `original` alive for as long as `frame` is.
    weakref.finalize(frame, lambda _: None, original)
    return frame


def _wrap_array(array: Array, block: Block) -> pd.DataFrame:
    """Return a frame on `array` without a copy. The array has a row for each of its columns."""
    columns = _column_index(tuple(block.fields), block.entities).copy()
    return pd.DataFrame(array.T, block.grid.index(block.span), columns, copy=False)


def _as_one_array(block: Block) -> Array | None:
    """Return all fields as one read-only view, or None if the block must be copied.

    That takes a large block of floats whose fields follow one another in memory, in the layout
    of `to_frame`.
    """
    arrays = list(block.fields.values())
    first = arrays[0]
    if first.size < _MIN_CELLS_SHARED or first.strides[1] != _FLOAT_BYTES:
        return None
    has_several_fields = len(arrays) > 1
    if has_several_fields:
        row_stride = (arrays[1].ctypes.data - first.ctypes.data) // len(first)
    else:
        row_stride = first.strides[0]
    for number, array in enumerate(arrays):
        follows = array.ctypes.data == first.ctypes.data + number * len(first) * row_stride
        is_alike = array.strides == first.strides and (
            len(first) == 1 or row_stride == first.strides[0]
        )
        if not (follows and is_alike and array.dtype == np.float64 and array.base is first.base):
            return None
    rows_overlap = (
        len(first) > 1 or has_several_fields
    ) and row_stride < _FLOAT_BYTES * first.shape[1]
    # Arrays that each own their memory are neighbours only by chance.
    separately_allocated = has_several_fields and first.base is None
    if rows_overlap or separately_allocated:
        return None
    shape = len(arrays) * len(first), first.shape[1]
    return np.lib.stride_tricks.as_strided(
        first, shape, (row_stride, _FLOAT_BYTES), writeable=False
    )


@functools.lru_cache(maxsize=256)
def _column_index(fields: tuple[str, ...], entities: Entities) -> pd.Index:
    """Return a frame's columns. The result is cached, so copy it before handing it out."""
    if entities is None:
        return pd.Index(fields, name="field")
    return pd.MultiIndex.from_product([fields, entities], names=["field", "entity"])


def entity_names(names: Iterable[object]) -> tuple[Entity, ...]:
    """Return labels as entities: integers become plain ints, and everything else text."""
    return tuple(int(n) if isinstance(n, int | np.integer) else str(n) for n in names)


def split_columns(frame: pd.DataFrame) -> tuple[Entities, dict[str, Array]]:
    """Return a wide frame's entities and fields. Float fields are views where pandas allows it."""
    columns = frame.columns
    if columns.has_duplicates:
        raise _repeat_error(columns[columns.duplicated()].unique())
    if columns.nlevels > 2:
        raise DataFlowError(
            f"The columns have {columns.nlevels} levels. Use one (field) or two (field, entity)."
        )
    if columns.nlevels == 1:
        return None, {
            name: values.from_pandas(frame.iloc[:, position], name)[np.newaxis]
            for position, name in enumerate(_field_names(columns))
        }
    field_codes, fields = _factorize_level(columns, 0)
    entity_codes, names = _factorize_level(columns, 1)
    entities = entity_names(names)
    require_one_spelling(entities)
    all_float = all(dtype == np.float64 for dtype in frame.dtypes.unique())
    arrays = {}
    for code, field in enumerate(_field_names(fields)):
        positions = np.flatnonzero(field_codes == code)
        rows = entity_codes[positions]
        arrays[field] = _gather_field(frame, positions, rows, entities, field, all_float)
    return entities, arrays


def _field_names(labels: Iterable[object]) -> list[str]:
    """Return distinct labels as text, or raise if two become the same, as 1 and "1" do."""
    names = [str(label) for label in labels]
    if len(set(names)) < len(names):
        raise _repeat_error(name for name, count in Counter(names).items() if count > 1)
    return names


def _repeat_error(names: Iterable[object]) -> DataFlowError:
    return DataFlowError(f"These columns appear twice: {listing(names)}. Give each its own name.")


def _factorize_level(columns: pd.MultiIndex, level: int) -> tuple[Array, list[object]]:
    """Return each column's code on one level, and that level's names in order of appearance."""
    codes, used = pd.factorize(np.asarray(columns.codes[level]))
    if (used < 0).any():
        raise DataFlowError("A column has no field or no entity. Name both.")
    return codes, columns.levels[level].to_numpy()[used].tolist()


def _gather_field(
    frame: pd.DataFrame,
    positions: Array,
    rows: Array,
    entities: Entities,
    field: str,
    all_float: bool,
) -> Array:
    """Return the frame's columns at `positions` as one field, of shape (entities, bars).

    `rows` has each column's index in `entities`. An entity without a column is missing.
    """
    if all_float:
        steps = np.unique(np.diff(positions))
        # pandas gives a view for a slice, but a copy for a list of positions.
        evenly_spaced = slice(positions[0], positions[-1] + 1, steps[0] if len(steps) else 1)
        where = evenly_spaced if len(steps) <= 1 else positions
        part = frame if len(positions) == frame.shape[1] else frame.iloc[:, where]
        gathered: Array = part.to_numpy().T
    else:
        pieces = [values.from_pandas(frame.iloc[:, i], field)[np.newaxis] for i in positions]
        gathered = values.concatenate(pieces, 0, field)
    if np.array_equal(rows, np.arange(entity_count(entities))):
        return gathered
    padded = values.blank((entity_count(entities), len(frame)), values.kind_of(gathered))
    padded[rows] = gathered
    return padded


def from_frame(result: Any, like: Block, name: str) -> Block:
    """Return what a user's code returned as a block on the bars of the input `like`.

    Rows that the code dropped are missing. `name` is the field's name where the result has none,
    as in `x["bid"] - x["ask"]`.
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
        _check_level_order(entities, fields, like)
    rows = _locate_rows(result.index, like)
    if rows is not None:
        for field, array in fields.items():
            fields[field] = values.blank((len(array), len(like.span)), values.kind_of(array))
            fields[field][:, rows] = array
    block = Block(like.grid, like.span, entities, fields)
    if entities and like.entities and set(entities) == set(like.entities):
        return block.for_entities(like.entities)
    return block


def _columns_are_entities(frame: pd.DataFrame, entities: Entities) -> bool:
    """Return whether a frame has one level of columns that names entities, as `x["bid"]` has."""
    columns = frame.columns
    if entities is None or columns.nlevels > 1 or columns.empty:
        return False
    return columns.name == "entity" or (columns.name != "field" and set(columns) <= set(entities))


def _check_level_order(entities: Iterable[Entity], fields: Iterable[str], like: Block) -> None:
    """Raise if a result's columns are (entity, field), and not (field, entity)."""
    known = set(like.entities or ())
    if known.isdisjoint(entities) and known.issuperset(fields):
        raise DataFlowError(
            "It returned columns (entity, field). Return (field, entity): add .swaplevel(axis=1)."
        )


def _locate_rows(index: pd.Index, like: Block) -> Array | None:
    """Return the offset of each returned row among the bars of `like`, or None if unchanged."""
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
