"""Sinks store a graph's results, with one row for every bar and entity.

There is one file for each: `parquet.py` and `sql.py`. Both lay out their rows with `long_rows.py`
or, given `forecasts=True`, with `forecast_rows.py`.

To add one, subclass `Sink` of `graph/source.py`. `_write` must replace the bars that it is given,
and `_stored_digest` must return the same digest while they are unchanged: that is how a run that
resumes knows which tiles are done. Export it from `sources/__init__.py`, and import a heavy library
only inside the functions that use it, since importing `dataflow_core.sources` loads this package.
"""
