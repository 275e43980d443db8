"""A time that stands in several columns, from the year to the minute."""

from __future__ import annotations

import re
from dataclasses import replace

import pandas as pd

from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.sources.parsers.sheet import folded
from dataflow_core.sources.parsers.time_formats import Distinct, month_in, names_a_day

# A 3 could be a month, a quarter or a week, so a column's name must say which.
_MONTH = re.compile(r"^(?!day).*month(?:.?n\w+)?$|^(?:mo|mon|mnth|mth|mm|monat|mois|mes)$")
_QUARTER = re.compile(r"quarter$|^(?:q|qtr|quartal)$")
_DAY = re.compile(r"^(?:day|dd|dy|tag|jour|dia)(?:.?of.?month)?$")
_FISCAL = re.compile(r"fiscal|financial|(?:^|[ _])f[yq](?:$|[ _])")
_MINUTE = re.compile(r"^(?:minutes?|min|mi)$")


def parts_after_year(names: list[str]) -> list[str]:
    """Those of these columns that go with a year's."""
    month, quarter, day = (
        [name for name in names if form.search(folded(name))][:1]
        for form in (_MONTH, _QUARTER, _DAY)
    )
    return [*month, *day] if month else quarter


def date_and_clock(
    columns: list[pd.Series], time_format: str | None, origin: Origin
) -> list[pd.Series]:
    """The date in one column, and the time of day in one more if there is one."""
    columns = _with_one_date(columns, time_format, origin)
    if len(columns) != 3 or not _MINUTE.search(folded(columns[2].name)):
        return columns
    texts = []
    for column, most in zip(columns[1:], (24, 59), strict=True):
        cells = _whole_numbers(column, origin)
        for at, text in enumerate(cells.texts):
            if not text.isdecimal() or int(text) > most:
                raise cells.refuse(at, f"is no whole number up to {most}")
        texts.append(cells.spread([text.zfill(2) for text in cells.texts], columns[1].name))
    return [columns[0], texts[0] + ":" + texts[1]]


def _whole_numbers(column: pd.Series, origin: Origin) -> Distinct:
    cells = Distinct.of(column, origin)
    return replace(cells, texts=[text.removesuffix(".0") for text in cells.texts])


def _with_one_date(
    columns: list[pd.Series], time_format: str | None, origin: Origin
) -> list[pd.Series]:
    first, *rest = columns
    if not rest or first.dtype.kind == "M" or first.empty:
        return columns
    years = _whole_numbers(first, origin)
    if re.search("%[dj]|^[a-z]+$", time_format) if time_format else names_a_day(years.texts[0]):
        return columns
    for name in (column.name for column in columns if _FISCAL.search(folded(column.name))):
        raise origin.error(
            f"column {name!r} counts in fiscal years, and nothing says when they begin. Give "
            "time= a column of calendar dates."
        )
    parts = parts_after_year([str(column.name) for column in rest])
    is_year = all(re.fullmatch(r"\d{4}", text) for text in years.texts)
    if not is_year or parts != [c.name for c in rest[: min(len(rest), 2)]] or time_format:
        raise origin.error(
            f"column {first.name!r} names no day, so no time of day can follow it. Give time= one "
            "column, or those named year, month and day, or year and quarter."
        )
    months, dates = _whole_numbers(rest[0], origin), years.spread(years.texts, first.name)
    is_quarter = bool(_QUARTER.search(folded(rest[0].name)))
    numbers = [month_in(text, is_quarter) for text in months.texts]
    if None in numbers:
        raise months.refuse(numbers.index(None), f"is no {'quarter' if is_quarter else 'month'}")
    dates += months.spread([f"/{number}/" for number in numbers], first.name)
    if len(rest) == 1:
        return [dates + "1"]
    days = _whole_numbers(rest[1], origin)
    for at in (at for at, text in enumerate(days.texts) if not text.isdecimal()):
        raise days.refuse(at, "is no day of a month. Leave the column out of time=")
    return [dates + days.spread(days.texts, first.name), *rest[2:]]
