"""`Sheet` is what every file format is read into: cells, and the names of their columns."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, field

import pandas as pd

from dataflow_core.sources.parsers.origin import Origin


@dataclass
class Sheet:
    """The cells of one file or frame, before times and numbers are parsed.

    Attributes:
        cells: The data without its header. The columns are numbered from 0.
        names: Each column's name, or "" if it has none.
        entities: In a wide sheet, each column's entity. It is None for a column that all share,
            such as the time.
        separator: What parts the cells of a delimited file.
        encoding_is_guessed: The file is not Unicode, and the user named no code page.
        is_typed: The format states its own types, so text that looks like a number is meant as
            text.
        followed_options: The options that its reader follows, of those that depend on the format.
        notes: What was noticed while reading, for `dataflow inspect`.
    """

    cells: pd.DataFrame
    names: list[str]
    origin: Origin
    entities: list[str | None] | None = None
    separator: str | None = None
    encoding_is_guessed: bool = False
    is_typed: bool = False
    followed_options: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


def clean_name(cell: object) -> str:
    """Return a cell as text, in composed Unicode and without stray spaces."""
    return "" if cell is None else " ".join(unicodedata.normalize("NFC", str(cell)).split())


def fold_name(cell: object) -> str:
    """Return a name in a form for comparing, which ignores case and stray spaces."""
    return clean_name(cell).casefold()
