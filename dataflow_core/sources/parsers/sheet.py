"""One file's cells, under their names and not yet typed."""

from __future__ import annotations

import unicodedata
from dataclasses import dataclass, field

import pandas as pd

from dataflow_core.sources.parsers.origin import Origin


@dataclass
class Sheet:
    """`cells` has numbered columns. In a wide sheet, `entities` says whose each column is."""

    cells: pd.DataFrame
    names: list[str]
    origin: Origin
    entities: list[str | None] | None = None
    separator: str | None = None
    encoding_is_guessed: bool = False
    # The format states its own types, so text that looks like a number is meant as text.
    is_typed: bool = False
    # What was noticed, for `dataflow inspect`.
    notes: list[str] = field(default_factory=list)


def tidied(cell: object) -> str:
    """A name without stray spaces."""
    return "" if cell is None else " ".join(unicodedata.normalize("NFC", str(cell)).split())


def folded(cell: object) -> str:
    return tidied(cell).casefold()
