"""Saying where in a user's data a fault lies."""

from __future__ import annotations

from dataclasses import dataclass

from dataflow_core.errors import DataFlowError


@dataclass(frozen=True)
class Origin:
    """Data by the name that its owner knows. `first` numbers its first row, if any does."""

    name: str
    counts: str = "row"
    first: int | None = 0

    def place(self, row: int) -> str:
        return "one row" if self.first is None else f"{self.counts} {row + self.first}"

    def error(self, problem: str, row: int | None = None) -> DataFlowError:
        numbered = row is not None and self.first is not None
        where = f"{self.name}, {self.place(row or 0)}" if numbered else self.name
        return DataFlowError(f"In {where}: {problem}")
