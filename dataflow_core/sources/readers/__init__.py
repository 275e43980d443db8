"""Readers are opened sources: each returns any span of bars, as it was known at any moment.

They implement `Reader` of `graph/source.py`. Start at `memory.py`, whose readers hold all their
data. `scan.py` has the reader for data that stays in storage and is fetched a tile at a time,
through a `Scan`: `parquet.py` and `database.py` each implement one. `ahead.py` wraps any of them
for a source with `ahead=`.

To read another store a tile at a time, subclass `Scan`, and write a source like `sources/sql.py`.
"""
