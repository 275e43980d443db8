"""A date that stands in several columns: the year, the month or quarter, and the day."""

from __future__ import annotations

import re

import pandas as pd

from dataflow_core.sources._origin import Origin
from dataflow_core.sources._reading.sheet import folded
from dataflow_core.sources._reading.time_texts import Distinct, month_in, names_a_day

# A 3 could be a month, a quarter or a week, so a column's name must say which.
_MONTH = re.compile(r"^(?!day).*month|monat|^(?:mo|mon|mnth|mth|mm|mois|mes)$")
_QUARTER = re.compile(r"quart|^(?:q|qtr)$")
_DAY = re.compile(r"^(?:day|dd|dy|tag|jour|dia)(?:.?of.?month)?$")


def parts_after_year(names: list[str]) -> list[str]:
    """Those of these columns that go with a year's."""
    month, quarter, day = (
        [name for name in names if form.search(folded(name))][:1]
        for form in (_MONTH, _QUARTER, _DAY)
    )
    return [*month, *day] if month else quarter


def with_one_date(
    columns: list[pd.Series], time_format: str | None, origin: Origin
) -> list[pd.Series]:
    """The date in one column, and then the time of day if there is one."""
    first, *rest = columns
    if not rest or first.dtype.kind == "M" or first.empty:
        return columns
    years = Distinct.of(first, origin)
    if re.search("%[dj]|^[a-z]+$", time_format) if time_format else names_a_day(years.texts[0]):
        return columns
    parts = parts_after_year([str(column.name) for column in rest])
    is_year = all(re.fullmatch(r"\d{4}", text) for text in years.texts)
    if not is_year or parts != [c.name for c in rest[: min(len(rest), 2)]] or time_format:
        raise origin.error(
            f"column {first.name!r} names no day, so no time of day can follow it. Give time= one "
            "column, or those named year, month and day, or year and quarter."
        )
    months, dates = Distinct.of(rest[0], origin), years.spread(years.texts, first.name)
    is_quarter = bool(_QUARTER.search(folded(rest[0].name)))
    numbers = [month_in(text, is_quarter) for text in months.texts]
    if None in numbers:
        raise months.refuse(numbers.index(None), f"is no {'quarter' if is_quarter else 'month'}")
    dates += months.spread([f"/{number}/" for number in numbers], first.name)
    if len(rest) == 1:
        return [dates + "1"]
    days = Distinct.of(rest[1], origin)
    return [dates + days.spread(days.texts, first.name), *rest[2:]]
