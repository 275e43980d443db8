"""`Origin` lets an error name the file and the line of a row in a user's data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.timeline.moments import Ints


@dataclass(frozen=True)
class Origin:
    """Where a table's rows came from, in the terms that the data's owner knows.

    Attributes:
        name: The path, or a phrase such as "the frame".
        locate: From a row's index to its file and its place there, such as "line 3". It is None
            if rows cannot be told apart, as in a database.
    """

    name: str
    locate: Callable[[int], tuple[str, str]] | None = None

    @classmethod
    def numbered(cls, name: str, unit: str = "row", number: Callable[[int], int] = int) -> Origin:
        """Return an origin that calls a row by `unit` and `number(index)`, as in "line 3"."""
        return cls(name, lambda row: (name, f"{unit} {number(row)}"))

    @classmethod
    def concatenate(cls, name: str, parts: Sequence[Origin], lengths: Sequence[int]) -> Origin:
        """Return the origin of several tables, of these lengths, that are put end to end."""
        starts = np.cumsum([0, *lengths])

        def locate(row: int) -> tuple[str, str]:
            part = int(np.searchsorted(starts, row, "right")) - 1
            return parts[part]._locate(row - int(starts[part]))  # noqa: SLF001

        return cls(name, locate)

    def take(self, rows: Ints) -> Origin:
        """Return the origin of the table that is made of these rows, in this order."""
        return Origin(self.name, lambda row: self._locate(int(rows[row])))

    def describe_row(self, row: int) -> str:
        """Return a row's place, such as "line 3", with its file if the data has several."""
        file, place = self._locate(row)
        return place if file == self.name else f"{file}, {place}"

    def error(self, problem: str, row: int | None = None) -> DataFlowError:
        """Return an error to raise, which says where the problem lies."""
        where = self.name if row is None or not self.locate else ", ".join(self._locate(row))
        return DataFlowError(f"In {where}: {problem}")

    def _locate(self, row: int) -> tuple[str, str]:
        return self.locate(int(row)) if self.locate else (self.name, "one row")
