"""Sources bring data into a graph, and sinks store its results.

Start at `table.py`. The modules are layers, and each imports only from those below it:

- `inspection.py` reports what a file holds, for `dataflow inspect` and `dataflow init`.
- `table.py`, `events.py`, `sql.py`, `synthetic.py`, `feed.py` and `input.py` hold one source each.
- `tabular.py` is the base of the sources that read a user's table.
- `sinks/` holds one sink in each file.
- `readers/` holds opened sources, which return bars as they were known at a moment.
- `files/` reads files of any format into one long table.
- `parsers/` turns that table's cells into times, numbers and rows on a grid.

To add a file format, no new source is needed: `files/formats.py` chooses the format, and
`files/__init__.py` lists the steps. To add a sink, see `sinks/__init__.py`.

To add a source, give it a file here, and add it to `__all__` below:

- For a store that can be queried by time, subclass `Scan` of `readers/scan.py`, and open it from
  a source like `sql.py`. Grids, time zones, revisions and tiles then work as for `Table`.
- For anything else, subclass `VersionedSource` of `readers/memory.py`, and return a `Reader` from
  `_open`. `feed.py` uses a ready-made reader, and `synthetic.py` has one of its own.

A `VersionedSource` gets `ahead=` by passing it to `_set_ahead`.

Keep each of the constructor's arguments as an attribute of the same name, which is how a node
shows its settings. Then run `make references`, to add the source to the reference pages.
"""

from dataflow_core.sources.events import Events
from dataflow_core.sources.feed import Feed
from dataflow_core.sources.input import Input
from dataflow_core.sources.sinks.parquet import ParquetSink
from dataflow_core.sources.sinks.sql import SqlSink
from dataflow_core.sources.sql import Sql
from dataflow_core.sources.synthetic import Synthetic
from dataflow_core.sources.table import Table

__all__ = ["Events", "Feed", "Input", "ParquetSink", "Sql", "SqlSink", "Synthetic", "Table"]
