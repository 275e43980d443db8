"""Where a graph's data comes from."""

from dataflow_core.sources._table import Table

__all__ = ["Table"]
