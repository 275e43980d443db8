"""Writes CSV in which no user's text can run as a formula when a spreadsheet opens it."""

from __future__ import annotations

import pandas as pd


def escape_for_spreadsheet(value: object) -> object:
    """Return a value for a CSV, with an apostrophe before text that could run as a formula."""
    if not isinstance(value, str) or not value:
        return value
    may_be_formula = value.lstrip()[:1] in "=+-@" or value[0] in "\t\r"
    return f"'{value}" if may_be_formula else value


def csv_text(frame: pd.DataFrame) -> str:
    """Return a frame as CSV, with every digit of its floats and no text that runs as a formula."""
    written = {}
    # Names and times repeat, and formatting each only once is many times faster.
    for name in frame.select_dtypes(["object", "string", "datetimetz"]):
        codes, distinct = pd.factorize(frame[name])
        texts = [str(escape_for_spreadsheet(value)) for value in distinct]
        written[name] = pd.Index([*texts, ""], object).take(codes)
    return str(frame.assign(**written).to_csv(index=False, lineterminator="\n"))
