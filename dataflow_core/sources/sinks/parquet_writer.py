"""Another name for `long_rows.block_to_arrow`."""

from dataflow_core.sources.sinks.long_rows import block_to_arrow as arrow_rows

__all__ = ["arrow_rows"]
