"""These functions rewrite times, as people write them, in ISO 8601 form."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_MONTH = r"(?P<name>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
_MONTH += r"|sept?(?:ember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
_DAY, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s?(?P<half>[ap]\.?m\.?)?"
)
_TIME = rf"(?:(?:T|,?\s+(?:at\s)?|_){_CLOCK}\s?(?P<zone>Z|(?:UTC|GMT)?(?:[+-]\d\d(?::?\d\d)?)?))?"
# The ways to write a date, each with an optional weekday, time of day and zone. The groups `a` and
# `b` are the day and the month, in an order that `_is_day_first` decides.
_DATE_FORMS = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?{date}{_TIME}", re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
        rf"(?P<a>\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?{_YEAR}",
        rf"{_DAY}[- /]?{_MONTH},?[- /]?{_YEAR}",
        rf"{_MONTH}[- ]{_DAY},?[- ]{_YEAR}",
        rf"(?P<year>\d{{4}})[- ]{_MONTH}[- ]{_DAY}",
        rf"{_MONTH}[- ](?P<year>\d{{4}})",
        r"(?P<year>\d{4})[-/M](?P<month>\d\d)",
        r"(?P<month>\d\d?)/(?P<year>\d{4})",
        r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])",
    )
]
_ISO = r"\d{4}-\d\d-\d\d(?:[T ](?:[01]\d|2[0-3]):\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?"
_COMPACT_ISO = r"\d{8}T\d{4}(?:\d\d(?:\.\d+)?)?(?:Z|[+-]\d{4})?"
_FORMAT_BY_DIGIT_COUNT = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H"}
_FORMAT_BY_DIGIT_COUNT |= {12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
# Between these nanoseconds, only one unit gives a time that can be held.
_FIRST_EPOCH, _LAST_EPOCH = 10**17, 9 * 10**18
_EXCEL_DAY_ZERO = dt.datetime(1899, 12, 30)
# What parts the two times in a cell such as "09:00 - 10:00".
RANGE_SEPARATOR = re.compile(r"\s+(?:[-\u2013]|to|bis)\s+|(?<=:\d\d)\u2013|(?<=^\d\d:\d\d)-")

# From the index of a text and what is wrong with it to the error to raise.
MakeError = Callable[[int, str], Exception]


def looks_like_time(text: str) -> bool:
    """Return whether a text is a date or a time in a known form, or a range that starts at one."""
    text = RANGE_SEPARATOR.split(text)[0]
    if re.fullmatch(r"\d+(?:\.\d+)?", text):
        return _digits_to_iso([text]) is not None or _find_epoch_unit(Decimal(text)) is not None
    return bool(_match_date(text) or re.fullmatch(_COMPACT_ISO, text))


def looks_like_clock(text: str) -> bool:
    """Return whether a text is a time of day or an hour, or a range that starts at one."""
    return bool(re.fullmatch(_CLOCK, RANGE_SEPARATOR.split(text)[0], re.IGNORECASE))


def names_a_day(text: str) -> bool:
    """Return whether a time is as exact as a day, and not just a year, a quarter or a month."""
    if parts := _match_date(text):
        return "a" in parts or "day" in parts
    return not re.fullmatch(r"\d{4}(\d\d)?", text)


def parse_month(text: str, is_quarter: bool) -> int | None:
    """Return the number of a month, or of a quarter's first month. None if the text is neither.

    >>> parse_month("Sept", False), parse_month("Q2", True), parse_month("13", False)
    (9, 4, None)
    """
    if is_quarter:
        return 3 * int(text[-1]) - 2 if re.fullmatch("[Qq]?[1-4]", text) else None
    if re.fullmatch(_MONTH, text, re.IGNORECASE):
        return _MONTHS.index(text[:3].lower()) + 1
    return int(text) if re.fullmatch("0?[1-9]|1[0-2]", text) else None


@dataclass(frozen=True)
class DistinctTexts:
    """A column's texts, each once. Long data repeats every time for each entity.

    Attributes:
        codes: Each row's index into `texts`.
        error: Makes an error about one of `texts`, which names the first row that has it.
    """

    codes: np.ndarray
    texts: list[str]
    error: MakeError

    @classmethod
    def from_column(cls, column: pd.Series, origin: Origin) -> DistinctTexts:
        """Return a column's distinct cells as text. Raise if a cell is empty."""
        codes, cells = pd.factorize(column)
        if (codes < 0).any():
            raise origin.error(f"column {column.name!r} is empty. Fill it in.", int(codes.argmin()))
        texts = [
            np.format_float_positional(c, trim="-") if isinstance(c, float) else str(c).strip()
            for c in cells.tolist()
        ]

        def error(index: int, problem: str) -> Exception:
            row = int((codes == index).argmax())
            is_near_end = row > 0 and row >= len(codes) - 10
            if "time_format" in problem and is_near_end:
                problem += f". If the file ends in notes or totals, set footer={len(codes) - row}"
            return origin.error(f"{texts[index]!r} in column {column.name!r} {problem}.", row)

        return cls(codes, texts, error)

    def to_column(self, replacements: list[str], name: object) -> pd.Series:
        """Return the whole column again, with a replacement for each of `texts`."""
        return pd.Series(pd.array(replacements, "str")[self.codes], name=name)


def times_to_iso(texts: list[str], options: Options, error: MakeError) -> list[str]:
    """Rewrite a column's times in ISO form.

    Give all of them at once: one row can show, for all, whether the day or the month is first.
    """
    if time_format := options.time_format:
        return [_apply_format(text, time_format, index, error) for index, text in enumerate(texts)]
    column = pd.Series(texts, dtype="str")
    if column.str.fullmatch(f"{_ISO}|{_COMPACT_ISO}").all():
        return texts
    numeric = column.str.fullmatch(r"-?\d+(?:\.\d+)?").to_numpy(bool)
    if numeric.mean() > 0.5:
        if not numeric.all():
            raise error(int(numeric.argmin()), "is no time like the others. See time_format=")
        return _numbers_to_iso(texts, error)
    dates = []
    for index, text in enumerate(texts):
        if not (parts := _match_date(text)):
            raise error(index, "is no time in a known form. Mend it, or set time_format=")
        dates.append(parts)
    day_first = _is_day_first(dates, options, error)
    return [_format_date(parts, day_first, index, error) for index, parts in enumerate(dates)]


def clock_to_iso(text: str) -> str:
    """Rewrite a time of day in ISO form. Any other text is returned as it is.

    >>> clock_to_iso("6:05 PM"), clock_to_iso("18.00.00"), clock_to_iso("noon")
    ('18:05:00', '18:00:00', 'noon')
    """
    parts = re.fullmatch(_CLOCK, text, re.IGNORECASE)
    # 1.25 could be a quarter past one, or 25 minutes past.
    if not parts or re.fullmatch(r"\d+\.\d+", text):
        return text
    return _format_clock(parts.groupdict())


def _match_date(text: str) -> dict[str, str] | None:
    """Return the named groups of the first of `_DATE_FORMS` that fits, or None."""
    for form in _DATE_FORMS:
        if match := form.fullmatch(text):
            return match.groupdict()
    return None


def _is_day_first(dates: list[dict[str, str]], options: Options, error: MakeError) -> bool:
    """Return whether dates like 05/11/2019 begin with the day. Raise if that is unclear.

    A number over 12 proves it. Without such proof, dates with dots have the day first.
    """
    pairs = {i: (int(parts["a"]), int(parts["b"])) for i, parts in enumerate(dates) if "a" in parts}
    if options.dayfirst is not None or not pairs:
        return bool(options.dayfirst)
    first = next(iter(pairs))
    proofs = {i: a > 12 for i, (a, b) in pairs.items() if max(a, b) > 12}
    day_first = next(iter(proofs.values()), None)
    for i, proof in proofs.items():
        if proof != day_first:
            raise error(i, "has day and month the other way round than the rows above. Mend it")
    if len(dates[first]["year"]) == 2:
        # In 24/01/02 the year may be first. A year should vary less than a day does.
        a_count, b_count, year_count = (
            len({dates[i][part] for i in pairs}) for part in ("a", "b", "year")
        )
        if year_count > (a_count if day_first else b_count) or (day_first and a_count < b_count):
            raise error(first, "may begin with its year. Set dayfirst=, or time_format='%y/%m/%d'")
    unclear = [i for i, (a, b) in pairs.items() if a != b and dates[i]["mark"] != "."]
    if day_first is None and unclear:
        raise error(unclear[0], "may have the day or the month first. Set dayfirst=True or False")
    return day_first is not False


def _format_date(parts: dict[str, str], day_first: bool, index: int, error: MakeError) -> str:
    """Write what `_match_date` found in ISO form, with its time of day and zone if it has them."""
    year, month, day = int(parts["year"]), int(parts.get("month", 1)), int(parts.get("day", 1))
    if len(parts["year"]) == 2:
        year += 2000 if year < 50 else 1900
    if "a" in parts:
        a, b = int(parts["a"]), int(parts["b"])
        day, month = (a, b) if day_first else (b, a)
    elif "name" in parts:
        month = _MONTHS.index(parts["name"][:3].lower()) + 1
    elif "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    try:
        date = dt.date(year, month, day)
    except ValueError:
        problem = "is no date. Check dayfirst=" if "a" in parts else "is no date"
        raise error(index, problem) from None
    if not parts["hour"]:
        return date.isoformat()
    clock = _format_clock(parts)
    if re.fullmatch(r"24:00:00(\.0+)?", clock):
        date, clock = date + dt.timedelta(days=1), "00:00:00"
    offset = re.sub("^(UTC|GMT)", "", parts["zone"].upper())
    if parts["zone"] and not offset:
        offset = "Z"
    return f"{date}T{clock}{offset}"


def _format_clock(parts: dict[str, str]) -> str:
    hour = int(parts["hour"])
    if parts["half"] and hour <= 12:
        hour = hour % 12 + (12 if parts["half"][0] in "pP" else 0)
    return f"{hour:02}:{parts['minute'] or '00'}:{(parts['second'] or '00').replace(',', '.')}"


def _numbers_to_iso(texts: list[str], error: MakeError) -> list[str]:
    """Read numbers as dates like 20191105, or as epochs. Raise if they could well be either."""
    as_calendar = _digits_to_iso(texts)
    units = [_find_epoch_unit(Decimal(text)) for text in texts]
    # Many epochs would not all spell valid dates by chance.
    if as_calendar and (len(texts) >= 24 or None in units):
        return as_calendar
    if as_calendar:
        time_format = _FORMAT_BY_DIGIT_COUNT[len(texts[0])]
        raise error(0, f"may be an epoch. Set time_format={time_format!r}, or {units[0]!r}")
    if None in units:
        raise error(
            units.index(None),
            "is a number that names no time by itself. Set time_format= to 's', 'ms', 'us' or "
            "'ns' for an epoch, or to 'excel' for a spreadsheet's days",
        )
    return [_epoch_to_iso(text, str(unit)) for text, unit in zip(texts, units, strict=True)]


def _digits_to_iso(texts: list[str]) -> list[str] | None:
    """Rewrite numbers like 20191105 in ISO form. Return None unless all spell a date."""
    length = len(texts[0])
    time_format = _FORMAT_BY_DIGIT_COUNT.get(length)
    if not time_format or not all(len(t) == length and "1800" <= t[:4] < "2100" for t in texts):
        return None
    try:
        moments = [dt.datetime.strptime(text, time_format) for text in texts]
    except ValueError:
        return None
    return [(moment if "H" in time_format else moment.date()).isoformat() for moment in moments]


def _find_epoch_unit(number: Decimal) -> str | None:
    """Return the unit that puts an epoch between the years 1973 and 2255, if there is one."""
    for unit, size in _NANOSECONDS.items():
        if _FIRST_EPOCH <= number * size < _LAST_EPOCH:
            return unit
    return None


def _epoch_to_iso(text: str, unit: str) -> str:
    return f"{np.datetime64(int(Decimal(text) * _NANOSECONDS[unit]), 'ns')}Z"


def _apply_format(text: str, time_format: str, index: int, error: MakeError) -> str:
    """Rewrite one time in ISO form, by the user's `time_format=`."""
    try:
        if time_format in _NANOSECONDS:
            return _epoch_to_iso(text, time_format)
        if time_format == "excel":
            moment = _EXCEL_DAY_ZERO + dt.timedelta(seconds=round(float(text) * 86_400))
            return (moment.date() if text.isdecimal() else moment).isoformat()
        moment = dt.datetime.strptime(text, time_format)
    except (ValueError, ArithmeticError, re.error):
        # The time and the knowledge time need not be written alike.
        if re.fullmatch(_ISO, text):
            return text
        raise error(index, f"does not fit time_format={time_format!r}") from None
    has_hour = re.search("%[HIcX]", time_format)
    return (moment if has_hour else moment.date()).isoformat()
