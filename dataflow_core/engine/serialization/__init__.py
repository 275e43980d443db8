"""Turning fitted state, rows and users' code into bytes, and back.

- `state_file.py`: a graph's fitted state as one zip. Start here.
- `provenance/`: the record of the graph that a state was fitted in, and what has changed since.
- `skops_codec.py`: one node's state, without pickle. State files, checkpoints and the cache use it.
  `packing.py`, `tables.py` and `distributions.py` take a state apart, and `trust.py` says what it
  may name.
- `rows_file.py`: rows with their knowledge times as Parquet, for captures.
- `code_transfer.py`: pickling users' code for a process that cannot import it.

Users keep these files, so later releases must read them. Each file format has a version, `FORMAT`,
and a TypedDict that describes its JSON.
"""
