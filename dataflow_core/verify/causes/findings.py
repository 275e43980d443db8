"""The causes that a reconciliation finds, and the evidence for each."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from dataflow_core.verify.compare import Cell, Comparison, Value

Cause: TypeAlias = Literal[
    "late_data",
    "revised_data",
    "rounding",
    "missing_output",
    "config_changed",
    "code_changed",
    "environment_changed",
    "future_peeking",
    "short_window",
    "nondeterministic",
    "unexplained",
]
EXPLAINED: tuple[Cause, ...] = ("late_data", "revised_data", "rounding")


@dataclass(frozen=True)
class StaleRow:
    """A source row that production saw otherwise than it stands today.

    `needed_at` is the first decision that it would have changed. `known_at` is None if the row
    is gone. Each field has the value that production saw, and today's.
    """

    label: int
    entity: str | None
    needed_at: int
    known_at: int | None
    fields: Mapping[str, tuple[Value, Value]]


@dataclass
class Finding:
    cause: Cause
    node: str | None
    detail: str = ""
    labels: set[int] = field(default_factory=set)
    entities: set[str] = field(default_factory=set)
    outputs: set[str] = field(default_factory=set)
    cells: int = 0
    largest: float | None = None
    example: tuple[str, Cell] | None = None
    rows: dict[tuple[int, str | None], StaleRow] = field(default_factory=dict)
    # Rows beyond those that are listed.
    more_rows: int = 0
    # A key, a piece of code or a library: what it was in production, and is in research.
    changes: dict[str, tuple[str | None, str | None]] = field(default_factory=dict)

    def count(self, comparisons: Mapping[str, Comparison]) -> Finding:
        """Add the cells that this cause changed."""
        for output, comparison in comparisons.items():
            if comparison.differing:
                self.outputs.add(output)
                self.labels.update(comparison.differing_labels().tolist())
                self.entities.update(comparison.differing_entities())
                self.cells += comparison.differing
                self.example = self.example or (output, next(comparison.cells()))
                if (largest := comparison.largest_difference()) is not None:
                    self.largest = max(self.largest or 0.0, largest)
        return self

    def take_effect_of(self, other: Finding) -> None:
        self.labels |= other.labels
        self.entities |= other.entities
        self.outputs |= other.outputs
        self.cells += other.cells
        self.example = self.example or other.example
        sizes = [size for size in (self.largest, other.largest) if size is not None]
        self.largest = max(sizes, default=None)


class Findings:
    """One finding for each cause and node. Those that fail a verdict come first."""

    def __init__(self) -> None:
        self._found: dict[tuple[Cause, str | None], Finding] = {}

    def of(self, cause: Cause, node: str | None, detail: str = "") -> Finding:
        return self._found.setdefault((cause, node), Finding(cause, node, detail))

    def withdraw(self, node: str) -> Finding | None:
        """Take back what was found of a node's rows, as one finding."""
        causes: tuple[Cause, ...] = ("late_data", "revised_data")
        found = [f for cause in causes if (f := self._found.pop((cause, node), None))]
        for other in found[1:]:
            found[0].take_effect_of(other)
        return found[0] if found else None

    def __iter__(self) -> Iterator[Finding]:
        return iter(sorted(self._found.values(), key=lambda finding: finding.cause in EXPLAINED))

    def __len__(self) -> int:
        return len(self._found)


def differ(comparisons: Mapping[str, Comparison]) -> bool:
    return any(comparison.differing for comparison in comparisons.values())
