"""Where a graph's data comes from, and where its results go."""

from dataflow_core.sources._events import Events
from dataflow_core.sources._feed import Feed
from dataflow_core.sources._input import Input
from dataflow_core.sources._sinks import ParquetSink, SqlSink
from dataflow_core.sources._sql import Sql
from dataflow_core.sources._synthetic import Synthetic
from dataflow_core.sources._table import Table

__all__ = ["Events", "Feed", "Input", "ParquetSink", "Sql", "SqlSink", "Synthetic", "Table"]
