"""Typing a column of cells: numbers as people write them, booleans, or text."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin

MISSING = frozenset(
    "na n/a n.a. nan -nan <na> null none nil \\n - -- --- \u2013 \u2014 . .. ... ? "
    "#n/a #na #nv #div/0! #value! #num! #null!".split()
)
_BOOLEANS = {"true": True, "false": False}
_CURRENCY = re.compile(
    r"(?:[A-Z]{1,2})?\$|[€£¥₹₩₽₺₪₿]|(?<![A-Za-z])(?:USD|EUR|GBP|CHF|JPY|kr|zł)(?![A-Za-z])"
)
_INFINITE = re.compile(r"[-+]?inf(?:inity)?", re.IGNORECASE)


def _form(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<g>[{other} '\u2019\xa0\u202f\u2009])(?:\d\d(?P=g))*\d{{3}}"
    whole = rf"(?P<whole>\d+|{grouped}(?:(?P=g)\d{{3}})*)"
    rest = r"(?:[eE](?P<power>[-+]?\d{1,4}))?(?P<percent>\s?%)?"
    return re.compile(
        rf"(?P<sign>[-+]?)\s?(?=[{mark}]?\d){whole}?(?P<part>[{mark}]\d*)?{rest}", re.ASCII
    )


_FORMS = {".": _form(".", ","), ",": _form(",", ".")}


def readings(text: str) -> dict[str, int | float]:
    """The number that each decimal mark makes of a text, where it makes one.

    >>> readings("1,234"), readings("(1.234,50 €)"), readings("12.5%")
    ({'.': 1234, ',': 1.234}, {',': -1234.5}, {'.': 0.125})
    """
    if _INFINITE.fullmatch(text):
        return dict.fromkeys(_FORMS, float(text))
    text = _CURRENCY.sub("", text.replace("\u2212", "-"), count=1).strip()
    if text[:1] + text[-1:] == "()":
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    found: dict[str, int | float] = {}
    for mark, form in _FORMS.items():
        if parts := form.fullmatch(text):
            whole = parts["sign"] + re.sub(r"\D", "", parts["whole"] or "0")
            power = int(parts["power"] or 0) - 2 * bool(parts["percent"])
            is_whole = not (parts["part"] or parts["power"] or power) and len(whole) < 100
            digits = f"{whole}.{(parts['part'] or '')[1:]}e{power}"
            found[mark] = int(whole) if is_whole else float(digits)
    return found


def is_number(text: str) -> bool:
    return bool(readings(text))


def marks_shown(cells: Iterable[object]) -> set[str]:
    """The decimal marks that some cell proves."""
    found = (readings(cell.strip()) for cell in cells if isinstance(cell, str))
    return {next(iter(one)) for one in found if len(one) == 1}


@dataclass(frozen=True)
class Typing:
    """`shown` are the decimal marks that the file's first rows prove."""

    options: Options
    origin: Origin
    shown: set[str]
    has_semicolons: bool

    def typed(self, column: pd.Series) -> pd.Series:
        plain = self._point_is_safe and column.dtype == "str"
        found = _plain_numbers(column) if plain else None
        return without_marks(self._cell_by_cell(column) if found is None else found, self.options)

    @property
    def _point_is_safe(self) -> bool:
        doubt = "," in self.shown or (self.has_semicolons and "." not in self.shown)
        return self.options.decimal == "." or not (self.options.decimal or doubt)

    def _cell_by_cell(self, column: pd.Series) -> pd.Series:
        codes, distinct = pd.factorize(column)
        absent = MISSING | {str(mark).casefold() for mark in self.options.marks}
        cells = {
            at: cell
            for at, cell in enumerate(distinct.tolist())
            if not (isinstance(cell, str) and cell.casefold() in absent)
        }
        if cells and all(str(cell).casefold() in _BOOLEANS for cell in cells.values()):
            truths = {at: _BOOLEANS[str(cell).casefold()] for at, cell in cells.items()}
            return _spread(truths, codes, "boolean", column)
        read = {
            at: readings(cell) if isinstance(cell, str) else dict.fromkeys(_FORMS, cell)
            for at, cell in cells.items()
        }
        words = np.isin(codes, [at for at, one in read.items() if not one])
        if words.sum() > np.isin(codes, list(cells)).sum() / 2:
            return as_text(column)
        if words.any():
            raise self._fault(
                column, words, "is no number. Add it to missing=, or the column to text="
            )
        signs = {at: s[0] for at, cell in cells.items() if (s := _CURRENCY.search(str(cell)))}
        if others := [at for at, sign in signs.items() if sign != next(iter(signs.values()))]:
            raise self._fault(
                column, codes == others[0], "is in another currency than the rows above"
            )
        mark = self._mark(read, codes, column)
        numbers = {at: one[mark] for at, one in read.items()}
        if not numbers or not all(isinstance(number, int) for number in numbers.values()):
            return _spread(numbers, codes, "float64", column)
        padded = any(re.fullmatch(r"0\d+", str(cell)) for cell in cells.values())
        if (padded and not self.options.decimal) or max(map(abs, numbers.values())) >= 2**63:
            return as_text(column)
        return _spread(numbers, codes, "Int64", column)

    def _mark(self, read: dict[int, dict[str, Any]], codes: Any, column: pd.Series) -> str:
        proving = {at: next(iter(one)) for at, one in read.items() if len(one) == 1}
        mark = self.options.decimal or next(iter(proving.values()), None)
        if against := [at for at, proved in proving.items() if proved != mark]:
            problem = f"is no number where the decimal mark is {mark!r}. Mend it, or check decimal="
            raise self._fault(column, codes == against[0], problem)
        unclear = [at for at, one in read.items() if len(set(one.values())) > 1]
        if mark or not unclear:
            return mark or "."
        if len(self.shown) == 1:
            return next(iter(self.shown))
        has_comma = np.isin(codes, unclear) & as_text(column).str.contains(",").to_numpy(bool)
        if self._point_is_safe and not has_comma.any():
            return "."
        one = read[unclear[0]]
        problem = f"is {one['.']} with decimal='.', and {one[',']} with decimal=','. Set one"
        raise self._fault(column, codes == unclear[0], problem)

    def _fault(self, column: pd.Series, bad: Any, problem: str) -> Exception:
        row = int(bad.argmax())
        return self.origin.error(f"{column.iloc[row]!r} in column {column.name!r} {problem}.", row)


def _plain_numbers(column: pd.Series) -> pd.Series | None:
    import pyarrow as pa
    import pyarrow.compute as pc

    texts = pa.array(column)
    if pc.any(pc.match_substring_regex(texts, r"^(?:0[\dxX]|\+|-?\d{19,}$)")).as_py():
        return None
    for kind, dtype in [(pa.int64(), "Int64"), (pa.float64(), "float64")]:
        try:
            numbers = texts.cast(kind)
        except pa.ArrowInvalid:
            continue
        if numbers.null_count < len(numbers):
            mapper = {pa.int64(): pd.Int64Dtype()}.get
            return pd.Series(numbers.to_pandas(types_mapper=mapper).array, None, dtype, column.name)
    return None


def _spread(found: dict[int, Any], codes: Any, dtype: str, like: pd.Series) -> pd.Series:
    # The last stands for the code -1.
    distinct = pd.array([found.get(at) for at in range(codes.max(initial=0) + 2)], dtype)
    return pd.Series(distinct[codes], dtype=dtype, name=like.name)


def as_text(column: pd.Series) -> pd.Series:
    return column.astype("str")


def without_marks(column: pd.Series, options: Options) -> pd.Series:
    """A user's marks match by text in text, and by value in numbers."""
    if not options.marks or pd.api.types.is_bool_dtype(column):
        return column
    if not pd.api.types.is_numeric_dtype(column):
        return column.mask(column.isin([str(mark) for mark in options.marks]))
    numbers = [readings(str(mark)) for mark in options.marks]
    marked = column.isin([one.get(".", one.get(",")) for one in numbers if one])
    return (column.astype("Int64") if column.dtype.kind in "iu" else column).mask(marked)
