"""These parsers read a column of cells as numbers, however written, as booleans or as text."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.graph.data.values import MAX_EXACT_INTEGER, Mask, loses_digits
from dataflow_core.sources.parsers.options import Options
from dataflow_core.sources.parsers.origin import Origin
from dataflow_core.timeline.moments import Ints

_USUAL_MISSING_MARKERS = frozenset(
    "na n/a n.a. nan -nan <na> null none nil \\n - -- --- \u2013 \u2014 . .. ... ? "
    "#n/a #na #nv #div/0! #value! #num! #null!".split()
)
_BOOLEANS = {"true": True, "false": False}
_CURRENCY = re.compile(
    r"(?:[A-Z]{1,2})?\$|[€£¥₹₩₽₺₪₿]|(?<![A-Za-z])(?:USD|EUR|GBP|CHF|JPY|kr|zł)(?![A-Za-z])"
)
_INFINITE = re.compile(r"[-+]?inf(?:inity)?", re.IGNORECASE)

# The number that a text spells with each decimal mark, "." or ",", for which it spells one.
Readings = dict[str, int | float]


def _compile_number(mark: str, other: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal `mark`. The `other` may group its digits."""
    grouped = rf"[1-9]\d{{0,2}}(?P<g>[{other} '\u2019\xa0\u202f\u2009])(?:\d\d(?P=g))*\d{{3}}"
    whole = rf"(?P<whole>\d+|{grouped}(?:(?P=g)\d{{3}})*)"
    rest = r"(?:[eE](?P<power>[-+]?\d{1,4}))?(?P<percent>\s?%)?"
    return re.compile(
        rf"(?P<sign>[-+]?)\s?(?=[{mark}]?\d){whole}?(?P<fraction>[{mark}]\d*)?{rest}", re.ASCII
    )


_NUMBER_BY_MARK = {".": _compile_number(".", ","), ",": _compile_number(",", ".")}


def parse_number(text: str) -> Readings:
    """Return the number that each decimal mark makes of a text, where it makes one.

    >>> parse_number("1,234"), parse_number("(1.234,50 €)"), parse_number("12.5%")
    ({'.': 1234, ',': 1.234}, {',': -1234.5}, {'.': 0.125})
    """
    if _INFINITE.fullmatch(text):
        return dict.fromkeys(_NUMBER_BY_MARK, float(text))
    text = _CURRENCY.sub("", text.replace("\u2212", "-"), count=1).strip()
    # Accountants write a negative number as (5) or as 5-.
    if text[:1] + text[-1:] == "()":
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1]
    readings: Readings = {}
    for mark, pattern in _NUMBER_BY_MARK.items():
        if parts := pattern.fullmatch(text):
            whole = parts["sign"] + re.sub(r"\D", "", parts["whole"] or "0")
            power = int(parts["power"] or 0) - (2 if parts["percent"] else 0)
            is_whole = not (parts["fraction"] or parts["power"] or power) and len(whole) < 100
            digits = f"{whole}.{(parts['fraction'] or '')[1:]}e{power}"
            readings[mark] = int(whole) if is_whole else float(digits)
    return readings


def is_number(text: str) -> bool:
    """Return whether a text is a number with either decimal mark."""
    return bool(parse_number(text))


def find_decimal_marks(cells: Iterable[object]) -> set[str]:
    """Return the decimal marks that some cell proves, by being a number with that mark alone."""
    parsed = (parse_number(cell.strip()) for cell in cells if isinstance(cell, str))
    return {next(iter(readings)) for readings in parsed if len(readings) == 1}


@dataclass(frozen=True)
class FieldParser:
    """The parser for the field columns of files that state no types, such as CSV.

    Attributes:
        proven_marks: The decimal marks that the files' first rows prove, in any column.
        has_semicolons: Semicolons part the cells, which hints at decimal commas.
    """

    options: Options
    origin: Origin
    proven_marks: set[str]
    has_semicolons: bool

    def parse(self, column: pd.Series) -> pd.Series:
        """Return a column as integers, floats, booleans or text, whichever its cells are."""
        parsed = None
        if self._can_assume_point and column.dtype == "str":
            parsed = _parse_plain_numbers(column)
        elif pd.api.types.infer_dtype(column) == "floating":
            # These need no parsing, which would take -0.0 and 0.0 for the same cell.
            parsed = column.astype("Float64").astype("float64")
        return self._parse_each_cell(column) if parsed is None else parsed

    @property
    def _can_assume_point(self) -> bool:
        """Whether the user said that the decimal mark is a point, or nothing hints at a comma."""
        if self.options.decimal:
            return self.options.decimal == "."
        marks = self.proven_marks
        return not ("," in marks or (self.has_semicolons and "." not in marks))

    def _parse_each_cell(self, column: pd.Series) -> pd.Series:
        """Parse each distinct cell in Python. The dicts here have the cells' codes as keys."""
        codes, distinct = pd.factorize(column)
        markers = {str(marker).casefold() for marker in self.options.missing_markers}
        markers |= _USUAL_MISSING_MARKERS
        cells = {
            code: cell
            for code, cell in enumerate(distinct.tolist())
            if not (isinstance(cell, str) and cell.casefold() in markers)
        }
        if cells and all(str(cell).casefold() in _BOOLEANS for cell in cells.values()):
            booleans = {code: _BOOLEANS[str(cell).casefold()] for code, cell in cells.items()}
            return _to_column(booleans, codes, "boolean", column.name)
        parsed = {
            code: parse_number(c) if isinstance(c, str) else dict.fromkeys(_NUMBER_BY_MARK, c)
            for code, c in cells.items()
        }
        is_word = np.isin(codes, [code for code, readings in parsed.items() if not readings])
        if is_word.sum() > np.isin(codes, list(cells)).sum() / 2:
            return as_text(column)
        if is_word.any():
            problem = "is no number. Add it to missing=, or the column to text="
            raise self._cell_error(column, is_word, problem)
        self._require_one_currency(cells, codes, column)
        mark = self._choose_decimal_mark(parsed, codes, column)
        numbers = {code: readings[mark] for code, readings in parsed.items()}
        if not numbers or not all(isinstance(number, int) for number in numbers.values()):
            changed = [
                code
                for code, cell in cells.items()
                if changes_as_float(cell, numbers[code], mark) and str(cell) not in markers
            ]
            if changed:
                problem = (
                    "is too large for a column of floats, which would change it. Write the column "
                    "as integers, or add it to text= and convert it in a node"
                )
                raise self._cell_error(column, codes == changed[0], problem)
            return _to_column(numbers, codes, "float64", column.name)
        # Identifiers such as 007, or of 25 digits, would not survive as integers.
        is_padded = any(re.fullmatch(r"0\d+", str(cell)) for cell in cells.values())
        if (is_padded and not self.options.decimal) or max(map(abs, numbers.values())) >= 2**63:
            return as_text(column)
        return _to_column(numbers, codes, "Int64", column.name)

    def _require_one_currency(self, cells: dict[int, Any], codes: Ints, column: pd.Series) -> None:
        signs = {code: m[0] for code, cell in cells.items() if (m := _CURRENCY.search(str(cell)))}
        first_sign = next(iter(signs.values()), None)
        if others := [code for code, sign in signs.items() if sign != first_sign]:
            problem = "is in another currency than the rows above"
            raise self._cell_error(column, codes == others[0], problem)

    def _choose_decimal_mark(
        self, parsed: dict[int, Readings], codes: Ints, column: pd.Series
    ) -> str:
        """Return the mark that the user, the column or the rest of the file shows, or raise."""
        proofs = {code: next(iter(marks)) for code, marks in parsed.items() if len(marks) == 1}
        mark = self.options.decimal or next(iter(proofs.values()), None)
        if against := [code for code, proven in proofs.items() if proven != mark]:
            problem = f"is no number where the decimal mark is {mark!r}. Mend it, or check decimal="
            raise self._cell_error(column, codes == against[0], problem)
        unclear = [code for code, readings in parsed.items() if len(set(readings.values())) > 1]
        if mark or not unclear:
            return mark or "."
        if len(self.proven_marks) == 1:
            return next(iter(self.proven_marks))
        has_comma = np.isin(codes, unclear) & as_text(column).str.contains(",").to_numpy(bool)
        if self._can_assume_point and not has_comma.any():
            return "."
        example = parsed[unclear[0]]
        problem = f"is {example['.']} with decimal='.', and {example[',']} with decimal=','"
        raise self._cell_error(column, codes == unclear[0], f"{problem}. Set one")

    def _cell_error(self, column: pd.Series, bad: Mask, problem: str) -> Exception:
        """Return an error that quotes the first of the `bad` cells."""
        row = int(bad.argmax())
        return self.origin.error(f"{column.iloc[row]!r} in column {column.name!r} {problem}.", row)


def _parse_plain_numbers(column: pd.Series) -> pd.Series | None:
    """Parse a column fast, with Arrow. Return None unless all its cells are plain numbers."""
    import pyarrow as pa
    import pyarrow.compute as pc

    texts = pa.array(column)
    # Arrow would not read 007, 0x10, +1 or a huge integer as `_parse_each_cell` does.
    if pc.any(pc.match_substring_regex(texts, r"^(?:0[\dxX]|\+|-?\d{19,}$)")).as_py():
        return None
    for arrow_type, dtype in [(pa.int64(), "Int64"), (pa.float64(), "float64")]:
        try:
            numbers = texts.cast(arrow_type)
        except pa.ArrowInvalid:
            continue
        if numbers.null_count < len(numbers):
            array = numbers.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get).array
            parsed = pd.Series(array, dtype=dtype, name=column.name)
            return None if dtype == "float64" and _any_changed(column, parsed) else parsed
    return None


def _any_changed(texts: pd.Series, floats: pd.Series) -> bool:
    """Return whether a float is another number than the plain text that it was read from."""
    is_large = abs(floats.to_numpy()) >= MAX_EXACT_INTEGER
    pairs = zip(texts[is_large], floats[is_large], strict=True)
    return any(changes_as_float(text, number, ".") for text, number in pairs)


def changes_as_float(cell: object, number: float, mark: str) -> bool:
    """Return whether a cell, read as `number`, is an integer that a float rounds, or overflows."""
    if abs(number) < MAX_EXACT_INTEGER:
        return False
    if not isinstance(cell, str):
        return isinstance(cell, int) and loses_digits(cell)
    # 5.00 is an integer too.
    whole = parse_number(re.sub(rf"[{mark}]0*(?!\d)", "", cell)).get(mark)
    if isinstance(whole, int):
        return loses_digits(whole)
    return math.isinf(number) and not _INFINITE.fullmatch(cell)


def _to_column(by_code: dict[int, Any], codes: Ints, dtype: str, name: object) -> pd.Series:
    """Return the value for each row's code. A code without one gives a missing value."""
    # The extra last item is what the code -1, of an empty cell, indexes.
    distinct = pd.array([by_code.get(code) for code in range(codes.max(initial=0) + 2)], dtype)
    return pd.Series(distinct[codes], dtype=dtype, name=name)


def as_text(column: pd.Series) -> pd.Series:
    """Return a column as text. Missing cells stay missing."""
    return column.astype("str")
