"""A block as a long table, and that table as partitions of a Parquet folder."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import fs, parquet

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.data import arrow
from dataflow_core.graph.data.block import Block, width
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.storage import Location
from dataflow_core.timeline.grid import Grid, OwnGrid
from dataflow_core.timeline.moments import MINUTE, Ints, local_days
from dataflow_core.timeline.span import Span

_UNITS = {"day": "D", "month": "M", "year": "Y"}


def times_of(grid: Grid, bars: Ints) -> pa.Array:
    """Dates stay dates: as midnights they would be read back as known a day too early."""
    labels = grid.labels(bars)
    if (labels != grid.completions(bars)).any():
        return pa.array(local_days(labels, grid.tz).astype("M8[D]"))
    return arrow.times_to_arrow(labels, grid.tz, grid.unit)


def arrow_rows(block: Block) -> pa.Table:
    if clash := block.fields.keys() & {"time", "entity"}:
        raise DataFlowError(f"It cannot store a field named {listing(clash)}. Rename the field.")
    count, bars = width(block.entities), len(block.span)
    columns = {
        "time": times_of(block.grid, block.span.positions()).take(np.repeat(np.arange(bars), count))
    }
    if block.entities is not None:
        numbered = all(isinstance(entity, int) for entity in block.entities)
        names = pa.array(block.entities if numbered else map(str, block.entities))
        columns["entity"] = names.take(np.tile(np.arange(count), bars))
    for name, array in block.fields.items():
        flat = array.T.ravel()
        is_float = flat.dtype == np.float64
        columns[name] = pa.array(flat, from_pandas=True) if is_float else arrow.to_arrow(flat)
    return pa.table(columns)


def digest_of(table: pa.Table) -> str:
    return fingerprint(
        {
            name: table[name].to_numpy(zero_copy_only=False)
            for name in table.column_names
            if name not in ("time", "entity")
        }
    )


def write_parquet(folder: Location, partition: str | None, block: Block) -> str:
    digests = []
    for file, span in _partitions(folder, partition, block.grid, block.span):
        new = arrow_rows(block.over(span))
        digests.append(digest_of(new))
        if (old := _read(file)) is not None:
            first, last = new["time"][0], new["time"][-1]
            parts = [old.filter(pc.field("time") < first), new, old.filter(pc.field("time") > last)]
            try:
                new = pa.concat_tables([p for p in parts if len(p)], promote_options="permissive")
            except pa.ArrowException as error:
                raise DataFlowError(
                    f"{file} holds other types: {error}. Use a new folder."
                ) from error
        content = pa.BufferOutputStream()
        parquet.write_table(new, content, use_dictionary=["time", "entity"], row_group_size=131_072)
        file.write(content.getvalue())
    return fingerprint(digests)


def stored_in_parquet(
    folder: Location, partition: str | None, grid: Grid, span: Span
) -> str | None:
    digests = []
    for file, part in _partitions(folder, partition, grid, span):
        if (table := _read(file)) is None:
            return None
        first, last = times_of(grid, np.array([part.start, part.stop - 1]))
        within = (pc.field("time") >= first) & (pc.field("time") <= last)
        digests.append(digest_of(table.filter(within)))
    return fingerprint(digests)


def _read(file: Location) -> pa.Table | None:
    try:
        return parquet.ParquetFile(pa.BufferReader(file.read())).read()
    except FileNotFoundError:
        return None


def _partitions(
    folder: Location, partition: str | None, grid: Grid, span: Span
) -> Iterator[tuple[Location, Span]]:
    partition = _partition_of(folder, partition, grid)
    days = local_days(grid.labels(span.positions()), grid.tz).astype("M8[D]")
    periods, firsts = np.unique(days.astype(f"M8[{_UNITS[partition]}]"), return_index=True)
    for period, first, stop in zip(periods, firsts, [*firsts[1:], len(span)], strict=True):
        file = folder / f"time_{partition}={period}" / "data.parquet"
        yield file, Span(span.start + int(first), span.start + int(stop))


def _partition_of(folder: Location, asked: str | None, grid: Grid) -> str:
    inside = folder.filesystem.get_file_info(fs.FileSelector(folder.path, allow_not_found=True))
    used = {info.base_name.partition("=")[0].removeprefix("time_") for info in inside} & set(_UNITS)
    if used and asked not in (None, *used):
        raise DataFlowError(
            f"{folder} is partitioned by {listing(used)}. Use that, or a new folder."
        )
    step = getattr(grid, "step", None) or 0
    usual = (
        "month" if isinstance(grid, OwnGrid) or step >= 30 * MINUTE else "day" if step else "year"
    )
    return asked or next(iter(used), usual)
