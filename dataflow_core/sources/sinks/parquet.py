"""`ParquetSink` writes results to a folder of Parquet files, one for each day, month or year."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.call import ForecastField
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.source import Sink, resolve_path
from dataflow_core.sources.sinks.forecast_rows import (
    forecasts_to_arrow,
    is_forecast_table,
    written_fields,
)
from dataflow_core.sources.sinks.long_rows import (
    KEY_COLUMNS,
    block_to_arrow,
    first_and_last_time,
    warn_of_lost_values,
)
from dataflow_core.storage import Location
from dataflow_core.timeline.grid import Grid, OwnGrid
from dataflow_core.timeline.issues import target_grid
from dataflow_core.timeline.moments import MINUTE, local_days
from dataflow_core.timeline.span import Span

_NUMPY_UNITS = {"day": "D", "month": "M", "year": "Y"}


class ParquetSink(Sink):
    """A Hive-partitioned folder, local or on S3, with the columns time, entity and the fields.

    Each partition is one file, which is replaced whole or not at all. Writing a bar again
    replaces it. `Table(path, time="time", entity="entity", freq=...)` reads the same bits back.

    Args:
        partition: "day", "month" or "year". By default the longest that holds no more than
            some 1,500 bars, or the folder's own.
        forecasts: Write the table of `Backtest.forecasts` instead, without its column `actual`.
            It is partitioned by the time of issue.
    """

    # For a sink that an earlier release pickled.
    forecasts = False

    def __init__(
        self,
        path: str | os.PathLike[str],
        partition: Literal["day", "month", "year"] | None = None,
        *,
        forecasts: bool = False,
    ) -> None:
        if partition not in (None, "day", "month", "year"):
            raise DataFlowError(f"partition is {partition!r}, but must be day, month or year.")
        self.path, self.partition, self.forecasts = os.fspath(path), partition, forecasts
        self._folder = Location(resolve_path(self.path))

    def _write(self, block: Block, forecasts: Mapping[str, ForecastField]) -> str:
        digests = []
        for file, span in self._split_by_file(block.grid, block.span):
            part = block.over(span)
            table = forecasts_to_arrow(part, forecasts) if self.forecasts else block_to_arrow(part)
            digests.append(_digest_fields(table))
            if (old := _read_table(file)) is not None:
                written = written_fields(table, part, forecasts)
                table = _splice(old, table, part, file)
                self._check_replaced(old, part, written)
            _write_table(table, file)
        return fingerprint(digests)

    def _check_replaced(self, old: pa.Table, block: Block, written: list[str]) -> None:
        """Warn if the old rows of the block's bars have entities or fields that it lacks."""
        replaced = _rows_of_bars(old, block.grid, block.span)
        filled = [n for n in replaced.column_names if replaced[n].null_count < len(replaced)]
        entities = replaced["entity"].drop_null().unique().to_pylist() if "entity" in filled else []
        if self.forecasts:
            filled += replaced["field"].unique().to_pylist()
        warn_of_lost_values(self._folder, block, written, entities, filled)

    def _stored_digest(self, grid: Grid, span: Span) -> str | None:
        digests = []
        for file, part in self._split_by_file(grid, span):
            if (table := _read_table(file)) is None:
                return None
            digests.append(_digest_fields(_rows_of_bars(table, grid, part)))
        return fingerprint(digests)

    def _split_by_file(self, grid: Grid, span: Span) -> Iterator[tuple[Location, Span]]:
        """Yield each partition's file, with the part of the span that belongs in it."""
        partition = self._choose_partition(grid)
        days = local_days(grid.labels(span.positions()), grid.tz).astype("M8[D]")
        unit = _NUMPY_UNITS[partition]
        periods, starts = np.unique(days.astype(f"M8[{unit}]"), return_index=True)
        for period, start, stop in zip(periods, starts, [*starts[1:], len(span)], strict=True):
            file = self._folder / f"time_{partition}={period}" / "data.parquet"
            yield file, Span(span.start + int(start), span.start + int(stop))

    def _choose_partition(self, grid: Grid) -> str:
        """Return the user's partition, else the folder's, else one that suits the bars' length."""
        from pyarrow import fs

        folder = self._folder
        inside = folder.filesystem.get_file_info(fs.FileSelector(folder.path, allow_not_found=True))
        keys = {info.base_name.partition("=")[0].removeprefix("time_") for info in inside}
        in_use: set[str] = keys & set(_NUMPY_UNITS)
        if in_use and self.partition not in (None, *in_use):
            raise DataFlowError(
                f"{folder} is partitioned by {listing(in_use)}. Use that, or a new folder."
            )
        if self.partition:
            return self.partition
        if in_use:
            return next(iter(in_use))
        step = getattr(target_grid(grid), "step", None) or 0
        if isinstance(grid, OwnGrid) or step >= 30 * MINUTE:
            return "month"
        return "day" if step else "year"


def _rows_of_bars(table: pa.Table, grid: Grid, span: Span) -> pa.Table:
    first, last = first_and_last_time(grid, span)
    return table.filter((pc.field("time") >= first) & (pc.field("time") <= last))


def _splice(old: pa.Table, new: pa.Table, block: Block, file: Location) -> pa.Table:
    """Return the old rows, with a block's new rows in place of those of its bars."""
    if (held := is_forecast_table(old.column_names)) != is_forecast_table(new.column_names):
        raise DataFlowError(f"{file} was written with forecasts={held}. Use that, or a new folder.")
    first, last = first_and_last_time(block.grid, block.span)
    parts = [old.filter(pc.field("time") < first), new, old.filter(pc.field("time") > last)]
    try:
        filled = [part for part in parts if len(part)]
        return pa.concat_tables(filled or [new], promote_options="permissive")
    except pa.ArrowException as error:
        raise DataFlowError(f"{file} holds other types: {error}. Use a new folder.") from error


def _digest_fields(table: pa.Table) -> str:
    fields = [name for name in table.column_names if name not in KEY_COLUMNS]
    return fingerprint({name: table[name].to_numpy(zero_copy_only=False) for name in fields})


def _read_table(file: Location) -> pa.Table | None:
    from pyarrow import parquet

    try:
        return parquet.ParquetFile(pa.BufferReader(file.read())).read()
    except FileNotFoundError:
        return None


def _write_table(table: pa.Table, file: Location) -> None:
    from pyarrow import parquet

    content = pa.BufferOutputStream()
    parquet.write_table(table, content, use_dictionary=list(KEY_COLUMNS), row_group_size=131_072)
    file.write(content.getvalue())
