"""The module by which `moved_modules.py` finds the sinks of a pickle from release 0.1."""

from dataflow_core.sources.sinks.parquet import ParquetSink
from dataflow_core.sources.sinks.sql import SqlSink

__all__ = ["ParquetSink", "SqlSink"]
