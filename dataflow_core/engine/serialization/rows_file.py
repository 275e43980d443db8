"""A stream's rows, with their knowledge times, as one Parquet file.

The columns are `time`, `entity`, `known_at` and one `field.NAME` for each field. The file's
metadata holds, as JSON under `dataflow`: the format's version, the grid, the entities in their
order, each field's type, and whatever notes the writer added.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from dataflow_core.errors import DataFlowError, require_known_format
from dataflow_core.graph.data import arrow, values
from dataflow_core.graph.data.rows import Rows
from dataflow_core.timeline.grid_description import describe_grid, grid_from_description

FORMAT = 1


def dump_rows(rows: Rows, notes: Mapping[str, Any]) -> bytes:
    columns = {
        "time": arrow.times_to_arrow(rows.grid.labels(rows.position)),
        "entity": _names(rows.entities).take(rows.entity),
        "known_at": arrow.times_to_arrow(rows.known_at),
        **{f"field.{name}": arrow.to_arrow(array) for name, array in rows.fields.items()},
    }
    header = {
        "format": FORMAT,
        "grid": describe_grid(rows.grid),
        "entities": rows.entities,
        "kinds": {name: values.kind_of(array) for name, array in rows.fields.items()},
        "notes": notes,
    }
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


def load_rows(content: bytes, name: str) -> tuple[Rows, dict[str, Any]]:
    try:
        file = parquet.ParquetFile(pa.BufferReader(content), page_checksum_verification=True)
        header = json.loads(file.metadata.metadata[b"dataflow"])
        require_known_format(name, "capture", header["format"], FORMAT)
        table = file.read(use_threads=False)
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise DataFlowError(f"{name} is damaged or is no DataFlow capture ({error}).") from error
    grid = grid_from_description(header["grid"])
    entities = None if header["entities"] is None else tuple(header["entities"])
    rows = Rows(
        grid,
        entities,
        position=grid.floor(arrow.times_from_arrow(table["time"])),
        entity=np.asarray(pc.index_in(table["entity"], _names(entities)).to_numpy(), np.int64),
        known_at=arrow.times_from_arrow(table["known_at"]),
        fields={f: arrow.from_arrow(table[f"field.{f}"], k) for f, k in header["kinds"].items()},
    )
    return rows, header["notes"]


def _names(entities: tuple[str | int, ...] | None) -> pa.Array:
    return pa.array([""] if entities is None else list(map(str, entities)), pa.string())
