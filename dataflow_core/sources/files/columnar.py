"""These functions read Parquet, Feather and DataFrames whole, with the types that they state.

Parquet that can be read a tile at a time goes through `readers/parquet.py` instead.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import Sheet, clean_name
from dataflow_core.sources.parsers.times import holds_times

if TYPE_CHECKING:
    import pyarrow as pa

PARQUET_SUFFIXES = (".parquet", ".pq", ".parq")
_PARQUET_MAGIC = b"PAR1"
_FEATHER_MAGICS = (b"ARROW1", b"FEA1")


def is_columnar(content: bytes) -> bool:
    """Return whether a file is Parquet or Feather."""
    return content.startswith((_PARQUET_MAGIC, *_FEATHER_MAGICS))


def read_columnar(name: str, content: bytes) -> Sheet:
    """Read a Parquet or Feather file into a typed sheet."""
    import pyarrow as pa
    from pyarrow import feather, parquet

    is_parquet = content.startswith(_PARQUET_MAGIC)
    module, format_name = (parquet, "Parquet") if is_parquet else (feather, "Feather")
    try:
        frame = arrow_to_frame(module.read_table(pa.BufferReader(content)))
    except (pa.ArrowException, OSError) as error:
        raise DataFlowError(f"Cannot read {name} as {format_name}: {error}") from error
    sheet = frame_to_sheet(frame, Origin.numbered(name))
    sheet.followed_options = ("entity_from_name",)
    sheet.notes.append(format_name)
    return sheet


def frame_to_sheet(frame: pd.DataFrame, origin: Origin) -> Sheet:
    """Return a frame as a typed sheet. Its index comes first, if it has a name or holds times."""
    if frame.columns.nlevels > 2:
        raise origin.error("its columns have more than the two levels (field, entity).")
    index = frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    levels = [
        level for level in levels if holds_times(level) or level.name not in (None, *frame.columns)
    ]
    columns = [level.array for level in levels] + [column.array for _, column in frame.items()]
    names = [level.name for level in levels] + list(frame.columns.get_level_values(0))
    entities: list[Any] | None = None
    if frame.columns.nlevels == 2:
        entities = [None] * len(levels) + [None if e == "" else e for _, e in frame.columns]
    cells = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return Sheet(cells, [*map(clean_name, names)], origin, entities, is_typed=True)


def arrow_to_frame(table: pa.Table) -> pd.DataFrame:
    """Convert to pandas, with types that do not depend on whether a column has gaps."""
    import pyarrow as pa

    def nullable_dtype(arrow_type: pa.DataType) -> Any:
        if pa.types.is_integer(arrow_type):
            return pd.UInt64Dtype() if arrow_type == pa.uint64() else pd.Int64Dtype()
        return pd.BooleanDtype() if pa.types.is_boolean(arrow_type) else None

    for index, field in enumerate(table.schema):
        if pa.types.is_null(field.type):
            table = table.set_column(index, field.name, table.column(index).cast(pa.float64()))
    return table.to_pandas(types_mapper=nullable_dtype)
