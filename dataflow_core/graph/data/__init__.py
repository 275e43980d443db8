"""The data that flows through a graph, held as numpy arrays.

Read values.py for the four kinds of field, and then block.py for `Block`, which nodes pass to one
another. `Rows` in rows.py is a source's data with its revisions, and `Tail` in tail.py buffers the
last bars of a stream. frames.py and arrow.py convert to and from pandas and Arrow,
alignment.py lines two blocks up for a comparison, and integers.py keeps large integers exact.
leads.py names the fields that a source with `ahead=` adds.

This package imports nothing else of `graph`.
"""
