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
# The causes that give the verdict "explained". Any other fails a reconciliation.
EXPLAINED_CAUSES: tuple[Cause, ...] = ("late_data", "revised_data", "rounding")

# A finding lists at most this many source rows. The rest are counted, and tried only together.
MAX_ROWS_LISTED = 200

# A source row's label and entity.
RowKey: TypeAlias = tuple[int, str | None]


@dataclass(frozen=True)
class StaleRow:
    """A source row that has arrived, changed or gone since production read its bar.

    Attributes:
        needed_at: The time of the first decision that it would have changed.
        known_at: When it became known, or None if the row is gone.
        fields: For each field that differs, the value that production saw and today's.
    """

    label: int
    entity: str | None
    needed_at: int
    known_at: int | None
    fields: Mapping[str, tuple[Value, Value]]


@dataclass
class Finding:
    """One cause at one node, with the output cells that it changed and the evidence for it.

    Attributes:
        node: The node or source at fault, or None if no single one is.
        detail: A sentence for the report, beyond what it says of every such cause.
        labels: The bars in which it changed a cell. `entities` and `outputs` are alike.
        cells: The number of cells that it changed.
        largest: The largest distance by which it moved a number.
        example: An output's name, and one changed cell of it.
        rows: The late or revised source rows.
        more_rows: The number of such rows beyond those in `rows`.
        changes: For each config key, piece of code or library that changed, what it was in
            production and what it is in research.
    """

    cause: Cause
    node: str | None
    detail: str = ""
    labels: set[int] = field(default_factory=set)
    entities: set[str] = field(default_factory=set)
    outputs: set[str] = field(default_factory=set)
    cells: int = 0
    largest: float | None = None
    example: tuple[str, Cell] | None = None
    rows: dict[RowKey, StaleRow] = field(default_factory=dict)
    more_rows: int = 0
    changes: dict[str, tuple[str | None, str | None]] = field(default_factory=dict)

    def add_effect(self, comparisons: Mapping[str, Comparison]) -> Finding:
        """Add the cells that differ in these outputs to this cause's effect, and return self."""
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

    def add_effect_of(self, other: Finding) -> None:
        """Add the output cells that another finding changed, but not its rows or changes."""
        self.labels |= other.labels
        self.entities |= other.entities
        self.outputs |= other.outputs
        self.cells += other.cells
        self.example = self.example or other.example
        sizes = [size for size in (self.largest, other.largest) if size is not None]
        self.largest = max(sizes, default=None)


class Findings:
    """A collection of one finding for each cause and node. Those that fail a verdict come first."""

    def __init__(self) -> None:
        self._findings: dict[tuple[Cause, str | None], Finding] = {}

    def get_or_add(self, cause: Cause, node: str | None, detail: str = "") -> Finding:
        """Return the finding for this cause and node. If there is none, add one with `detail`."""
        return self._findings.setdefault((cause, node), Finding(cause, node, detail))

    def pop_data_findings(self, node: str) -> Finding | None:
        """Remove a node's findings of late and revised data, and return one with their effects."""
        late = self._findings.pop(("late_data", node), None)
        revised = self._findings.pop(("revised_data", node), None)
        if late and revised:
            late.add_effect_of(revised)
        return late or revised

    def __iter__(self) -> Iterator[Finding]:
        return iter(
            sorted(self._findings.values(), key=lambda finding: finding.cause in EXPLAINED_CAUSES)
        )

    def __len__(self) -> int:
        return len(self._findings)


def has_differences(comparisons: Mapping[str, Comparison]) -> bool:
    """Return whether any cell of these comparisons differs by more than the tolerance."""
    return any(comparison.differing for comparison in comparisons.values())
