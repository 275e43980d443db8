"""Parsers turn a table's cells into times, numbers and entities, and its rows into `Rows`.

They open no file and no database. What could be read two ways is refused, with the row and the
option that decides it.

Start at `table_parser.py`, which puts the others together:

- What the user said: `columns.py`, `options.py`, `bars.py`.
- Times: `time_columns.py` rewrites them in one form, with `time_formats.py` (add a way of
  writing dates there) and `split_dates.py`. Then `times.py` reads them as nanoseconds.
- Values and rows: `numbers.py`, `entities.py`, `duplicates.py`, `limits.py`.
- Shared records: `sheet.py` (a file's cells) and `origin.py` (where a row came from).
"""
