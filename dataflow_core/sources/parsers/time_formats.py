"""Rewriting times, as people write them, in ISO."""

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
_TAIL = rf"(?:(?:T|,?\s+(?:at\s)?|_){_CLOCK}\s?(?P<zone>Z|(?:UTC|GMT)?(?:[+-]\d\d(?::?\d\d)?)?))?"
_DATES = [
    re.compile(rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?{date}{_TAIL}", re.IGNORECASE)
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
_COMPACT = r"\d{8}T\d{4}(?:\d\d(?:\.\d+)?)?(?:Z|[+-]\d{4})?"
_DIGITS_AS_CALENDAR = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H"}
_DIGITS_AS_CALENDAR |= {12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
# Between these, only one unit gives a time that can be held.
_FIRST_EPOCH, _LAST_EPOCH = 10**17, 9 * 10**18
_EXCEL_DAY_ZERO = dt.datetime(1899, 12, 30)
RANGE = re.compile(r"\s+(?:[-\u2013]|to|bis)\s+|(?<=:\d\d)\u2013|(?<=^\d\d:\d\d)-")

Refuse = Callable[[int, str], Exception]


def looks_like_time(text: str) -> bool:
    text = RANGE.split(text)[0]
    if re.fullmatch(r"\d+(?:\.\d+)?", text):
        return _as_calendar([text]) is not None or _epoch_unit(Decimal(text)) is not None
    return bool(_parts(text) or re.fullmatch(_COMPACT, text))


def looks_like_clock(text: str) -> bool:
    return bool(re.fullmatch(_CLOCK, RANGE.split(text)[0], re.IGNORECASE))


def names_a_day(text: str) -> bool:
    """False for a year, a quarter or a month."""
    parts = _parts(text)
    return bool(parts.keys() & {"a", "day"}) if parts else not re.fullmatch(r"\d{4}(\d\d)?", text)


def month_in(text: str, is_quarter: bool) -> int | None:
    """
    >>> month_in("Sept", False), month_in("Q2", True), month_in("13", False)
    (9, 4, None)
    """
    if is_quarter:
        return 3 * int(text[-1]) - 2 if re.fullmatch("[Qq]?[1-4]", text) else None
    if re.fullmatch(_MONTH, text, re.IGNORECASE):
        return _MONTHS.index(text[:3].lower()) + 1
    return int(text) if re.fullmatch("0?[1-9]|1[0-2]", text) else None


@dataclass(frozen=True)
class Distinct:
    """A column's texts, each once: long data repeats every time for each entity."""

    codes: np.ndarray
    texts: list[str]
    refuse: Refuse

    @classmethod
    def of(cls, column: pd.Series, origin: Origin) -> Distinct:
        codes, cells = pd.factorize(column)
        if (codes < 0).any():
            raise origin.error(f"column {column.name!r} is empty. Fill it in.", int(codes.argmin()))
        texts = [
            np.format_float_positional(c, trim="-") if isinstance(c, float) else str(c).strip()
            for c in cells.tolist()
        ]

        def refuse(at: int, problem: str) -> Exception:
            row = int((codes == at).argmax())
            if "time_format" in problem and 0 < row >= len(codes) - 10:
                problem += f". If the file ends in notes or totals, set footer={len(codes) - row}"
            return origin.error(f"{texts[at]!r} in column {column.name!r} {problem}.", row)

        return cls(codes, texts, refuse)

    def spread(self, texts: list[str], name: object) -> pd.Series:
        return pd.Series(pd.array(texts, "str")[self.codes], name=name)


def in_iso(texts: list[str], options: Options, refuse: Refuse) -> list[str]:
    if options.time_format:
        return [_as_stated(text, options.time_format, at, refuse) for at, text in enumerate(texts)]
    column = pd.Series(texts, dtype="str")
    if column.str.fullmatch(f"{_ISO}|{_COMPACT}").all():
        return texts
    numeric = column.str.fullmatch(r"-?\d+(?:\.\d+)?").to_numpy(bool)
    if numeric.mean() > 0.5:
        if not numeric.all():
            raise refuse(int(numeric.argmin()), "is no time like the others. See time_format=")
        return _from_numbers(texts, refuse)
    found = []
    for at, text in enumerate(texts):
        if not (parts := _parts(text)):
            raise refuse(at, "is no time in a known form. Mend it, or set time_format=")
        found.append(parts)
    day_first = _is_day_first(found, options, refuse)
    return [_written(parts, day_first, at, refuse) for at, parts in enumerate(found)]


def clock_in_iso(text: str) -> str:
    """
    >>> clock_in_iso("6:05 PM"), clock_in_iso("18.00.00"), clock_in_iso("noon")
    ('18:05:00', '18:00:00', 'noon')
    """
    parts = re.fullmatch(_CLOCK, text, re.IGNORECASE)
    # 1.25 could be a quarter past one, or 25 minutes past.
    if not parts or re.fullmatch(r"\d+\.\d+", text):
        return text
    return _clock(parts.groupdict())


def _parts(text: str) -> dict[str, str] | None:
    return next((found.groupdict() for form in _DATES if (found := form.fullmatch(text))), None)


def _is_day_first(found: list[dict[str, str]], options: Options, refuse: Refuse) -> bool:
    pairs = {at: (int(p["a"]), int(p["b"])) for at, p in enumerate(found) if "a" in p}
    if options.dayfirst is not None or not pairs:
        return bool(options.dayfirst)
    first = next(iter(pairs))
    proofs = {at: a > 12 for at, (a, b) in pairs.items() if max(a, b) > 12}
    day_first = next(iter(proofs.values()), None)
    for at in (at for at, proof in proofs.items() if proof != day_first):
        raise refuse(at, "has day and month the other way round than the rows above. Mend it")
    if len(found[first]["year"]) == 2:
        a, b, years = (len({found[at][part] for at in pairs}) for part in ("a", "b", "year"))
        if years > (a if day_first else b) or (day_first and a < b):
            raise refuse(first, "may begin with its year. Set dayfirst=, or time_format='%y/%m/%d'")
    unclear = [at for at, (a, b) in pairs.items() if a != b and found[at]["mark"] != "."]
    if day_first is None and unclear:
        raise refuse(unclear[0], "may have the day or the month first. Set dayfirst=True or False")
    return day_first is not False


def _written(parts: dict[str, str], day_first: bool, at: int, refuse: Refuse) -> str:
    year, month, day = int(parts["year"]), int(parts.get("month", 1)), int(parts.get("day", 1))
    if len(parts["year"]) == 2:
        year += 2000 if year < 50 else 1900
    if "a" in parts:
        day, month = (int(parts[key]) for key in ("ab" if day_first else "ba"))
    elif "name" in parts:
        month = _MONTHS.index(parts["name"][:3].lower()) + 1
    elif "quarter" in parts:
        month = 3 * int(parts["quarter"]) - 2
    try:
        date = dt.date(year, month, day)
    except ValueError:
        raise refuse(at, f"is no date{'. Check dayfirst=' * ('a' in parts)}") from None
    if not parts["hour"]:
        return date.isoformat()
    clock, zone = _clock(parts), re.sub("^(UTC|GMT)", "", parts["zone"].upper())
    if re.fullmatch(r"24:00:00(\.0+)?", clock):
        date, clock = date + dt.timedelta(days=1), "00:00:00"
    return f"{date}T{clock}{zone or 'Z' * bool(parts['zone'])}"


def _clock(parts: dict[str, str]) -> str:
    hour = int(parts["hour"])
    if parts["half"] and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"][0] in "pP")
    return f"{hour:02}:{parts['minute'] or '00'}:{(parts['second'] or '00').replace(',', '.')}"


def _from_numbers(texts: list[str], refuse: Refuse) -> list[str]:
    as_calendar = _as_calendar(texts)
    units = [_epoch_unit(Decimal(text)) for text in texts]
    if as_calendar and (len(texts) >= 24 or None in units):
        return as_calendar
    if as_calendar:
        form = _DIGITS_AS_CALENDAR[len(texts[0])]
        raise refuse(0, f"may be an epoch. Set time_format={form!r}, or {units[0]!r}")
    if None in units:
        raise refuse(
            units.index(None),
            "is a number that names no time by itself. Set time_format= to 's', 'ms', 'us' or "
            "'ns' for an epoch, or to 'excel' for a spreadsheet's days",
        )
    return [_from_epoch(text, str(unit)) for text, unit in zip(texts, units, strict=True)]


def _as_calendar(texts: list[str]) -> list[str] | None:
    form = _DIGITS_AS_CALENDAR.get(len(texts[0]))
    if not form or not all(len(t) == len(texts[0]) and "1800" <= t[:4] < "2100" for t in texts):
        return None
    try:
        moments = [dt.datetime.strptime(text, form) for text in texts]
    except ValueError:
        return None
    return [(moment if "H" in form else moment.date()).isoformat() for moment in moments]


def _epoch_unit(number: Decimal) -> str | None:
    fitting = (u for u, size in _NANOSECONDS.items() if _FIRST_EPOCH <= number * size < _LAST_EPOCH)
    return next(fitting, None)


def _from_epoch(text: str, unit: str) -> str:
    return f"{np.datetime64(int(Decimal(text) * _NANOSECONDS[unit]), 'ns')}Z"


def _as_stated(text: str, form: str, at: int, refuse: Refuse) -> str:
    try:
        if form in _NANOSECONDS:
            return _from_epoch(text, form)
        if form == "excel":
            moment = _EXCEL_DAY_ZERO + dt.timedelta(seconds=round(float(text) * 86_400))
            return (moment.date() if text.isdecimal() else moment).isoformat()
        moment = dt.datetime.strptime(text, form)
    except (ValueError, ArithmeticError, re.error):
        # The time and the knowledge time need not be written alike.
        if re.fullmatch(_ISO, text):
            return text
        raise refuse(at, f"does not fit time_format={form!r}") from None
    return (moment if re.search("%[HIcX]", form) else moment.date()).isoformat()
