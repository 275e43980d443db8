"""This package reads files, as people have them, into one long table with typed fields.

What is ambiguous is refused. A path goes through these steps:

1. `discovery.py` finds the files that it stands for, and reads their bytes.
2. `formats.py` unpacks each (`compression.py`), chooses its format by its content, and has that
   format's module read it into a `Sheet`: `delimited.py`, `workbook.py`, `json_lines.py` or
   `columnar.py`. The first two find the columns' names with `header.py`.
3. `long_table.py` joins the sheets into one table, types its fields, and blanks what `missing=`
   marks (`missing_markers.py`).

Only `dataflow inspect` and `dataflow init` use `inference.py`, which guesses `Table`'s arguments.

To add a file format:

1. Write a module like `json_lines.py`, with an `is_x` that recognizes the content and a `read_x`
   that returns a `Sheet` (`parsers/sheet.py`). Import a heavy library inside `read_x`.
   - `is_x` must be strict, since it is asked before CSV: a title line or Excel's `sep=;` must not
     pass for your format, and no file does if the user gave `separator=`.
   - `read_x` lists the options that it follows in `Sheet.followed_options`, and
     `unused_options.py` tells a user of any other. Name the file and the line of a fault with
     `Origin` (`parsers/origin.py`).
2. Add a branch for it to `_read_sheet` in `formats.py`, or for text to `_read_text_sheet`.
3. Add it to `FORMS` in `tests/sources/files/test_file_forms.py`, which checks that it gives the
   same bits as every other format. In `test_file_faults.py`, add its errors and a CSV file that
   resembles it.
4. Name it in step 2 above, in `Table`'s docstring and in docs/data.md, and run `make references`.

`Table`, `Events` and the commands then all read it. A new compression is one more entry in
`_DECOMPRESSORS` in `compression.py`.
"""
