"""A stream's rows, with their knowledge times, as one Parquet file.

The columns are `time`, `entity`, `known_at` and one `field.NAME` for each field. The file's
metadata holds a `RowsHeader`, as JSON under the key `dataflow`. Format 1 differs only in having
fewer kinds of grid: none on the wall clock, no fiscal periods, and no gas days.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from dataflow_core.errors import DataFlowError, require_known_format
from dataflow_core.graph.data import arrow, values
from dataflow_core.graph.data.block import Entities, Entity
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Kind
from dataflow_core.timeline.grid_description import describe_grid, grid_from_description

FORMAT = 2


class RowsHeader(TypedDict):
    """What a rows file says about itself, beside its columns.

    Attributes:
        format: The version of the file format.
        grid: The grid, as `describe_grid` gives it.
        entities: The entities in their order and with their types, since the column holds only
            text. None for a stream without entities.
        kinds: Each field's type.
        notes: Whatever the writer added.
    """

    format: int
    grid: dict[str, Any]
    entities: Sequence[Entity] | None
    kinds: dict[str, Kind]
    notes: Mapping[str, Any]


def dump_rows(rows: Rows, notes: Mapping[str, Any]) -> bytes:
    """Return the rows as a Parquet file. `notes` is any JSON, which `load_rows` gives back."""
    columns = {
        "time": arrow.times_to_arrow(rows.grid.labels(rows.position)),
        "entity": _entity_texts(rows.entities).take(rows.entity),
        "known_at": arrow.times_to_arrow(rows.known_at),
        **{f"field.{name}": arrow.to_arrow(array) for name, array in rows.fields.items()},
    }
    header = RowsHeader(
        format=FORMAT,
        grid=describe_grid(rows.grid),
        entities=rows.entities,
        kinds={name: values.kind_of(array) for name, array in rows.fields.items()},
        notes=notes,
    )
    table = pa.table(columns, metadata={"dataflow": json.dumps(header)})
    content = pa.BufferOutputStream()
    parquet.write_table(
        table,
        content,
        compression="zstd",
        use_dictionary=["time", "entity", "known_at"],
        write_statistics=False,
        write_page_checksum=True,
    )
    return bytes(content.getvalue())


def load_rows(content: bytes, name: str) -> tuple[Rows, Mapping[str, Any]]:
    """Return a file's rows and notes, or raise an error that calls the damaged file `name`."""
    try:
        file = parquet.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
        header: RowsHeader = json.loads(file.metadata.metadata[b"dataflow"])
        require_known_format(name, "capture", header["format"], FORMAT)
        table = file.read(use_threads=False)
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise DataFlowError(f"{name} is damaged or is no DataFlow capture ({error}).") from error
    grid = grid_from_description(header["grid"])
    entities = None if header["entities"] is None else tuple(header["entities"])
    entity_indexes = pc.index_in(table["entity"], _entity_texts(entities))
    rows = Rows(
        grid,
        entities,
        position=grid.floor(arrow.times_from_arrow(table["time"])),
        entity=np.asarray(entity_indexes.to_numpy(), np.int64),
        known_at=arrow.times_from_arrow(table["known_at"]),
        fields={
            field: arrow.from_arrow(table[f"field.{field}"], kind)
            for field, kind in header["kinds"].items()
        },
    )
    return rows, header["notes"]


def _entity_texts(entities: Entities) -> pa.Array:
    """Return each entity as the `entity` column spells it. Without entities, it is empty text."""
    return pa.array([""] if entities is None else list(map(str, entities)), pa.string())
