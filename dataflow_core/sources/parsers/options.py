"""`Options` holds and checks what a user can say about how a file is written."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from dataflow_core.errors import DataFlowError, choices

_ALLOWED_VALUES: dict[str, tuple[object, ...]] = {
    "duplicates": ("first", "last"),
    "repeated_hour": ("first", "second"),
    "dayfirst": (True, False),
    "decimal": (".", ","),
}


@dataclass(frozen=True)
class Options:
    """The arguments of `Table` from `wide` to `sheet`. `Table` documents each of them."""

    wide: str | None = None
    entity_from_name: bool | str = False
    missing: str | float | Sequence[str | float] | None = None
    duplicates: str | None = None
    dayfirst: bool | None = None
    time_format: str | None = None
    repeated_hour: str | None = None
    decimal: str | None = None
    text: str | Sequence[str] | None = None
    encoding: str | None = None
    separator: str | None = None
    header: int | Sequence[str] | None = None
    footer: int = 0
    sheet: str | None = None

    @classmethod
    def from_keywords(cls, given: dict[str, Any]) -> Options:
        """Return these options. Raise, with the names there are, if one is unknown."""
        known = [field.name for field in fields(cls)]
        if unknown := given.keys() - known:
            name = next(iter(unknown))
            raise DataFlowError(f"There is no option {name!r}. There are: {choices(name, known)}")
        return cls(**given)

    def __post_init__(self) -> None:
        for name, allowed in _ALLOWED_VALUES.items():
            if (value := getattr(self, name)) not in (None, *allowed):
                raise _option_error(name, value, " or ".join(map(repr, allowed)))
        if self.separator is not None and not re.fullmatch(r"[\t -!#-~]", str(self.separator)):
            raise _option_error("separator", self.separator, "one character, such as ';'")
        if isinstance(self.missing, Mapping):
            raise _option_error("missing", self.missing, "one mark or a list, for all columns")
        for name in "missing", "text":
            # A set or an array would be taken for one value, which no cell equals.
            value = getattr(self, name)
            if isinstance(value, Iterable) and not isinstance(value, str | list | tuple):
                object.__setattr__(self, name, sorted(value, key=str))
        if type(self.footer) is not int or self.footer < 0:
            raise _option_error("footer", self.footer, "a number of rows")
        is_line = type(self.header) is int and self.header > 0
        if not (self.header is None or is_line or isinstance(self.header, list | tuple)):
            raise _option_error("header", self.header, "a line's number from 1, or a list of names")
        try:
            codecs.lookup(str(self.encoding or "utf-8"))
        except LookupError:
            raise _option_error("encoding", self.encoding, "a name such as 'cp1252'") from None
        if isinstance(self.entity_from_name, str) and not _has_one_group(self.entity_from_name):
            wanted = "True, or a regular expression with one group, such as '(.+)-5m'"
            raise _option_error("entity_from_name", self.entity_from_name, wanted)

    @property
    def missing_markers(self) -> list[Any]:
        """The user's own marks for a missing value, as a list."""
        return _as_list(self.missing)

    @property
    def text_columns(self) -> list[str]:
        """The columns to keep as text, as a list."""
        return _as_list(self.text)


def _as_list(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, list | tuple) else [value]


def _has_one_group(pattern: str) -> bool:
    try:
        return re.compile(pattern).groups == 1
    except re.error:
        return False


def _option_error(name: str, value: object, wanted: str) -> DataFlowError:
    return DataFlowError(f"{name} is {value!r}, but must be {wanted}.")
