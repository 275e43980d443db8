"""Where a graph's data comes from, and where its results go."""

from dataflow_core.sources.events import Events
from dataflow_core.sources.feed import Feed
from dataflow_core.sources.input import Input
from dataflow_core.sources.sinks.sink_nodes import ParquetSink, SqlSink
from dataflow_core.sources.sql import Sql
from dataflow_core.sources.synthetic import Synthetic
from dataflow_core.sources.table import Table

__all__ = ["Events", "Feed", "Input", "ParquetSink", "Sql", "SqlSink", "Synthetic", "Table"]
