"""These functions join a time that is split over several columns, from the year to the minute."""

from __future__ import annotations

import re
from dataclasses import replace

import pandas as pd

from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import fold_name
from dataflow_core.sources.parsers.time_formats import DistinctTexts, names_a_day, parse_month

# A 3 could be a month, a quarter or a week, so a column's name must say which.
_MONTH = re.compile(r"^(?!day).*month(?:.?n\w+)?$|^(?:mo|mon|mnth|mth|mm|monat|mois|mes)$")
_QUARTER = re.compile(r"quarter$|^(?:q|qtr|quartal)$")
_DAY = re.compile(r"^(?:day|dd|dy|tag|jour|dia)(?:.?of.?month)?$")
_FISCAL = re.compile(r"fiscal|financial|(?:^|[ _])f[yq](?:$|[ _])")
_MINUTE = re.compile(r"^(?:minutes?|min|mi)$")


def find_date_parts(names: list[str]) -> list[str]:
    """Return the columns that can follow a year's: a month's and a day's, or else a quarter's."""
    month, quarter, day = (
        [name for name in names if pattern.search(fold_name(name))][:1]
        for pattern in (_MONTH, _QUARTER, _DAY)
    )
    return [*month, *day] if month else quarter


def join_time_parts(
    columns: list[pd.Series], time_format: str | None, origin: Origin
) -> list[pd.Series]:
    """Return the date in one column, and the time of day in a second if there is one."""
    columns = _join_date_parts(columns, time_format, origin)
    if len(columns) != 3 or not _MINUTE.search(fold_name(columns[2].name)):
        return columns
    date, hour, minute = columns
    padded = []
    for column, largest in ((hour, 24), (minute, 59)):
        cells = _read_whole_numbers(column, origin)
        for index, text in enumerate(cells.texts):
            if not text.isdecimal() or int(text) > largest:
                raise cells.error(index, f"is no whole number up to {largest}")
        padded.append(cells.to_column([text.zfill(2) for text in cells.texts], hour.name))
    return [date, padded[0] + ":" + padded[1]]


def _read_whole_numbers(column: pd.Series, origin: Origin) -> DistinctTexts:
    """Return a column's distinct texts, with 2019.0 as 2019."""
    cells = DistinctTexts.from_column(column, origin)
    return replace(cells, texts=[text.removesuffix(".0") for text in cells.texts])


def _join_date_parts(
    columns: list[pd.Series], time_format: str | None, origin: Origin
) -> list[pd.Series]:
    """Replace leading columns of year, month and day, or of year and quarter, with one of dates."""
    first, *rest = columns
    if not rest or first.dtype.kind == "M" or first.empty:
        return columns
    years = _read_whole_numbers(first, origin)
    if time_format:
        # It has a code for the day, or is a word such as "ms" or "excel".
        is_whole_date = bool(re.search("%[dj]|^[a-z]+$", time_format))
    else:
        is_whole_date = names_a_day(years.texts[0])
    if is_whole_date:
        return columns
    for column in columns:
        if _FISCAL.search(fold_name(column.name)):
            raise origin.error(
                f"column {column.name!r} counts in fiscal years, and nothing says when they begin. "
                "Give time= a column of calendar dates."
            )
    parts = find_date_parts([str(column.name) for column in rest])
    is_year = all(re.fullmatch(r"\d{4}", text) for text in years.texts)
    if not is_year or parts != [column.name for column in rest[:2]] or time_format:
        raise origin.error(
            f"column {first.name!r} names no day, so no time of day can follow it. Give time= one "
            "column, or those named year, month and day, or year and quarter."
        )
    months = _read_whole_numbers(rest[0], origin)
    is_quarter = bool(_QUARTER.search(fold_name(rest[0].name)))
    numbers = [parse_month(text, is_quarter) for text in months.texts]
    if None in numbers:
        raise months.error(numbers.index(None), f"is no {'quarter' if is_quarter else 'month'}")
    dates = years.to_column(years.texts, first.name)
    dates += months.to_column([f"/{number}/" for number in numbers], first.name)
    if len(rest) == 1:
        return [dates + "1"]
    days = _read_whole_numbers(rest[1], origin)
    for index, text in enumerate(days.texts):
        if not text.isdecimal():
            raise days.error(index, "is no day of a month. Leave the column out of time=")
    return [dates + days.to_column(days.texts, first.name), *rest[2:]]
