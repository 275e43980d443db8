"""Turning fitted state, rows and users' code into bytes, and back.

- `state_file.py`: a graph's fitted state as one zip. Start here.
- `skops_codec.py`: one node's state, without pickle. State files, checkpoints and the cache use it.
- `rows_file.py`: rows with their knowledge times as Parquet, for captures.
- `code_transfer.py`: pickling users' code for a process that cannot import it.

Users keep these files, so later releases must read them. Each file format has a version, `FORMAT`,
and a TypedDict that describes its JSON.
"""
