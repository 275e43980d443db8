"""The four kinds of field, and the array operations that work on all of them.

Each kind is a plain numpy array with its own mark for a missing value. A mark inside the array,
and not a promotion to float, keeps a field's type independent of its gaps.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from dataflow_core.errors import DataFlowError
from dataflow_core.threads import run_in_threads

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Kind: TypeAlias = Literal["float", "integer", "boolean", "text"]

# The order matters: where numeric kinds meet, `common_kind` takes the first.
DTYPES: dict[Kind, np.dtype[Any]] = {
    "float": np.dtype(np.float64),
    "integer": np.dtype(np.int64),
    "boolean": np.dtype(np.int8),
    "text": np.dtype(object),
}
MISSING: dict[Kind, Any] = {
    "float": np.nan,
    "integer": np.iinfo(np.int64).min,
    "boolean": -1,
    "text": None,
}
# A float holds every integer up to this one, but only some of those beyond.
MAX_EXACT_INTEGER = 2**53
LARGE_INTEGER_REPAIR = (
    "Make the values smaller first with nodes.Subtract(offset) or nodes.Diff(), or accept the "
    "rounding with nodes.Divide(1), which gives floats."
)
_CELLS_PER_PIECE = 65_536
_KIND_OF_DTYPE = {dtype: kind for kind, dtype in DTYPES.items()}
# By the names that pandas' `infer_dtype` returns.
_KIND_OF_INFERRED_TYPE: dict[str, Kind] = {
    "string": "text",
    "empty": "text",
    "boolean": "boolean",
    "integer": "integer",
    "floating": "float",
    "mixed-integer-float": "float",
    "decimal": "float",
}


def kind_of(values: Array) -> Kind:
    """Return an array's kind, which its dtype tells."""
    return _KIND_OF_DTYPE[values.dtype]


def blank(shape: int | tuple[int, ...], kind: Kind) -> Array:
    """Return an array of this kind in which every value is missing."""
    return np.full(shape, MISSING[kind], DTYPES[kind])


def copy_into(target: Array, source: Array) -> None:
    """Copy one array of shape (entities, bars) into another.

    A large one is copied on all cores, in pieces that fit their caches.
    """
    if target.size < 4 * _CELLS_PER_PIECE or target.dtype == object:
        target[...] = source
        return
    by_rows = source.strides[1] == source.itemsize and len(target) > 1
    if not by_rows:
        target, source = target.T, source.T
    size = max(_CELLS_PER_PIECE // target.shape[1], 1 if by_rows else 64)

    def copy(first: int) -> None:
        target[first : first + size] = source[first : first + size]

    run_in_threads(copy, range(0, len(target), size))


def is_missing(values: Array) -> Mask:
    """Return a mask of the cells that hold their kind's mark for a missing value."""
    kind = kind_of(values)
    if kind == "float":
        return np.asarray(np.isnan(values))
    return np.asarray(pd.isna(values) if kind == "text" else values == MISSING[kind])


def same_cells(a: Array, b: Array) -> Mask:
    """Return a mask of where two arrays of one kind hold the same bits, or are both missing."""
    if a.dtype != np.float64:
        return np.asarray(a == b)
    return np.asarray((a.view(np.int64) == b.view(np.int64)) | (np.isnan(a) & np.isnan(b)))


def keep_where(keep: Mask, values: Array) -> Array:
    """Return a copy of `values` that is missing wherever `keep` is false."""
    return np.where(keep, values, blank((), kind_of(values)))


def as_floats(values: Array) -> Floats:
    """Return numbers or booleans as float64, with NaN for missing. Floats are not copied.

    An integer beyond 2 ** 53 may be rounded. `Block.floats` and `as_kind` raise instead.
    """
    if values.dtype == np.float64:
        return values
    return np.where(is_missing(values), np.nan, values).astype(np.float64, copy=False)


def exceeds(values: Array, limit: int | Array) -> Mask:
    """Return a mask of the integers whose size is above `limit`. Other kinds have none."""
    if values.dtype != np.int64:
        return np.zeros(values.shape, bool)
    # The mark for a missing value overflows in `abs`, and so stays negative.
    return np.asarray(abs(values) > limit)


def find_rounded_integer(values: Array) -> int | None:
    """Return the first integer that no float equals, or None if there is none."""
    large = values[exceeds(values, MAX_EXACT_INTEGER)]
    # Unsigned, since the largest ones round up to 2 ** 63.
    sizes = abs(large).astype(np.uint64)
    rounded = large[sizes.astype(np.float64).astype(np.uint64) != sizes]
    return int(rounded[0]) if len(rounded) else None


def as_kind(values: Array, kind: Kind, field: str | None = None) -> Array:
    """Convert values to another kind, or raise if a large one would change. `field` is for errors.

    The kind is the one that `common_kind` chose, or "integer" for floats that are whole numbers.
    """
    if kind_of(values) == kind:
        return values
    present = ~is_missing(values)
    if kind == "float" and (integer := find_rounded_integer(values)):
        raise _rounding_error(integer, field)
    if kind == "integer" and present.any():
        _require_64_bits(values[present], field)
    converted = blank(values.shape, kind)
    converted[present] = values[present]
    return converted


def common_kind(arrays: Iterable[Array], field: str) -> Kind:
    """Return the kind that can hold all the pieces of one field, or raise if none can.

    Where the kinds differ, a piece whose values are all missing does not count.
    """
    pieces = list(arrays)
    kinds = {kind_of(piece) for piece in pieces}
    if len(kinds) > 1:
        kinds = {kind_of(piece) for piece in pieces if not is_missing(piece).all()} or {"float"}
    if len(kinds) > 1 and "text" in kinds:
        raise DataFlowError(f"Field {field!r} mixes text and numbers. Give it one type.")
    return min(kinds, key=list(DTYPES).index)


def concatenate(pieces: Sequence[Array], axis: int, field: str) -> Array:
    """Concatenate the pieces of a field, widened to their common kind. `field` is for errors."""
    kind = common_kind(pieces, field)
    return np.concatenate([as_kind(piece, kind, field) for piece in pieces], axis=axis)


def from_pandas(column: pd.Series, field: str) -> Array:
    """Return a pandas column as an array of its kind. A float64 column is not copied."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    inferred = pd.api.types.infer_dtype(column, skipna=True)
    kind = _KIND_OF_INFERRED_TYPE.get(inferred)
    if column.dtype == object and column.isna().all():
        kind = "text"
    if kind is None:
        raise DataFlowError(
            f"Field {field!r} holds {inferred} values, but a field holds numbers, booleans or "
            "text. Convert it or leave it out."
        )
    if column.dtype == np.float64:
        return np.asarray(column.to_numpy())
    present = column.notna().to_numpy()
    cells, values = column[present], blank(len(column), kind)
    if kind == "integer" and len(cells):
        _require_64_bits(cells, field)
    if inferred in ("mixed-integer-float", "decimal"):
        for cell in cells[(cells > MAX_EXACT_INTEGER) | (cells < -MAX_EXACT_INTEGER)].tolist():
            if abs(cell) != np.inf and cell == int(cell) and loses_digits(int(cell)):
                raise _rounding_error(int(cell), field)
    values[present] = cells.to_numpy(DTYPES[kind])
    return values


def loses_digits(integer: int) -> bool:
    """Return whether an integer that is given among floats would become another number.

    One that is only the way in which a float is printed, such as 10 ** 23, does not.
    """
    nearest = float(Decimal(integer))
    return integer not in (nearest, Decimal(repr(nearest)))


def _require_64_bits(numbers: Array | pd.Series, field: str | None) -> None:
    """Raise unless all these whole numbers fit an integer field."""
    for number in int(numbers.max()), int(numbers.min()):
        if number == MISSING["integer"]:
            raise DataFlowError(
                f"{_name_field(field)} holds {number}, which marks a gap among integers, as NaT "
                "does among times. Make it a missing value, in a source with missing=."
            )
        if abs(number) >= 2**63:
            raise DataFlowError(
                f"{_name_field(field)} holds {number}, an integer beyond 64 bits with a sign. "
                "Convert it to float or text."
            )


def _rounding_error(integer: int, field: str | None) -> DataFlowError:
    return DataFlowError(
        f"{_name_field(field)} is of floats, which would round the integer {integer}. Give all its "
        "values a type of 64-bit integers or, to accept the rounding, convert them to floats."
    )


def _name_field(field: str | None) -> str:
    return "A field" if field is None else f"Field {field!r}"


def to_pandas(values: Array) -> Any:
    """Return a copy of a 1-D array, in pandas' nullable type for its kind."""
    kind = kind_of(values)
    if kind == "integer":
        return pd.arrays.IntegerArray(values.copy(), is_missing(values))
    if kind == "boolean":
        return pd.arrays.BooleanArray(values == 1, is_missing(values))
    return pd.array(values, dtype="str") if kind == "text" else values.copy()


def to_python(values: Array, *where: int) -> float | int | bool | str | None:
    """Return the cell at the index `where` as a plain Python value, or None if it is missing."""
    kind, cell = kind_of(values), values[where]
    if kind == "text":
        return None if cell is None else str(cell)
    if cell != cell or cell == MISSING[kind]:
        return None
    plain: float | int = cell.item()
    return bool(plain) if kind == "boolean" else plain
