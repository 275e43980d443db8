"""Parquet and Feather, read whole."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import Sheet, tidied

if TYPE_CHECKING:
    import pyarrow as pa

PARQUET_SUFFIXES = (".parquet", ".pq", ".parq")
MARKS = (b"PAR1", b"ARROW1", b"FEA1")


def read_columnar(name: str, content: bytes) -> Sheet:
    import pyarrow as pa
    from pyarrow import feather, parquet

    module, kind = (parquet, "Parquet") if content.startswith(b"PAR1") else (feather, "Feather")
    try:
        frame = arrow_frame(module.read_table(pa.BufferReader(content)))
    except (pa.ArrowException, OSError) as error:
        raise DataFlowError(f"Cannot read {name} as {kind}: {error}") from error
    sheet = sheet_of(frame, Origin.counting(name))
    sheet.notes.append(kind)
    return sheet


def sheet_of(frame: pd.DataFrame, origin: Origin) -> Sheet:
    """The index comes first, where it has a name or holds times."""
    if frame.columns.nlevels > 2:
        raise origin.error("its columns have more than the two levels (field, entity).")
    index = frame.index
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    levels = [one for one in levels if is_times(one) or one.name not in (None, *frame.columns)]
    columns = [level.array for level in levels] + [column.array for _, column in frame.items()]
    names = [level.name for level in levels] + list(frame.columns.get_level_values(0))
    entities: list[Any] | None = None
    if frame.columns.nlevels == 2:
        entities = [None] * len(levels) + [None if e == "" else e for _, e in frame.columns]
    cells = pd.DataFrame(dict(enumerate(columns)), copy=False)
    return Sheet(cells, [*map(tidied, names)], origin, entities, is_typed=True)


def is_times(index: pd.Index) -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "period")


def arrow_frame(table: pa.Table) -> pd.DataFrame:
    """To pandas, with types that do not depend on whether a column has gaps."""
    import pyarrow as pa

    def nullable(arrow_type: pa.DataType) -> Any:
        if pa.types.is_integer(arrow_type):
            return pd.UInt64Dtype() if arrow_type == pa.uint64() else pd.Int64Dtype()
        return pd.BooleanDtype() if pa.types.is_boolean(arrow_type) else None

    for at, field in enumerate(table.schema):
        if pa.types.is_null(field.type):
            table = table.set_column(at, field.name, table.column(at).cast(pa.float64()))
    return table.to_pandas(types_mapper=nullable)
