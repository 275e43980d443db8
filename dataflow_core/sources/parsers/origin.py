"""Saying where in a user's data a fault lies."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.timeline.moments import Ints


@dataclass(frozen=True)
class Origin:
    """Data by the name that its owner knows. `locate` gives a row's file and its place there."""

    name: str
    locate: Callable[[int], tuple[str, str]] | None = None

    @classmethod
    def counting(cls, name: str, what: str = "row", number: Callable[[int], int] = int) -> Origin:
        return cls(name, lambda row: (name, f"{what} {number(row)}"))

    @classmethod
    def joined(cls, name: str, parts: Sequence[Origin], lengths: Sequence[int]) -> Origin:
        starts = np.cumsum([0, *lengths])

        def locate(row: int) -> tuple[str, str]:
            at = int(np.searchsorted(starts, row, "right")) - 1
            return parts[at]._where(row - int(starts[at]))

        return cls(name, locate)

    def of_rows(self, rows: Ints) -> Origin:
        return Origin(self.name, lambda row: self._where(int(rows[row])))

    def place(self, row: int) -> str:
        file, place = self._where(row)
        return place if file == self.name else f"{file}, {place}"

    def error(self, problem: str, row: int | None = None) -> DataFlowError:
        where = self.name if row is None or not self.locate else ", ".join(self._where(row))
        return DataFlowError(f"In {where}: {problem}")

    def _where(self, row: int) -> tuple[str, str]:
        return self.locate(int(row)) if self.locate else (self.name, "one row")
