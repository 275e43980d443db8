"""Where a graph's results go. Each sink writes a row for every bar and entity."""

from __future__ import annotations

import os
from typing import Literal

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.source import Sink, resolve_path
from dataflow_core.storage import Location
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span


class ParquetSink(Sink):
    """A Hive-partitioned folder, local or on S3, with the columns time, entity and the fields.

    Each partition is one file, which is replaced whole or not at all. Writing a bar again
    replaces it. `Table(path, time="time", entity="entity", freq=...)` reads the same bits back.

    Args:
        partition: "day", "month" or "year". By default the longest that holds no more than
            some 1,500 bars, or the folder's own.
    """

    def __init__(
        self, path: str | os.PathLike[str], partition: Literal["day", "month", "year"] | None = None
    ) -> None:
        if partition not in (None, "day", "month", "year"):
            raise DataFlowError(f"partition is {partition!r}, but must be day, month or year.")
        self.path, self.partition = os.fspath(path), partition
        self._folder = Location(resolve_path(self.path))

    def _write(self, block: Block) -> str:
        from dataflow_core.sources.sinks import parquet_writer

        return parquet_writer.write_parquet(self._folder, self.partition, block)

    def _stored(self, grid: Grid, span: Span) -> str | None:
        from dataflow_core.sources.sinks import parquet_writer

        return parquet_writer.stored_in_parquet(self._folder, self.partition, grid, span)


class SqlSink(Sink):
    """A table of Postgres or SQLite, with the columns time, entity and the fields.

    The table is made if there is none. Each tile replaces its bars in one transaction.
    """

    def __init__(self, url: str, table: str) -> None:
        from dataflow_core.sources.readers.database import Address

        self._address, self.table = Address.of(url), table

    def _write(self, block: Block) -> str:
        from dataflow_core.sources.sinks import sql_writer

        return sql_writer.write(self._address, self.table, block)

    def _stored(self, grid: Grid, span: Span) -> str | None:
        from dataflow_core.sources.sinks import sql_writer

        return sql_writer.stored(self._address, self.table, grid, span)
