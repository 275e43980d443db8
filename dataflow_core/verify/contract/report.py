"""`CheckReport`, which says what `check` found."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from dataflow_core.errors import listing
from dataflow_core.verify.contract.violations import Example, Violation


@dataclass(frozen=True)
class CheckReport:
    """What `check` found. It is true if the graph passed, and prints as a summary.

    Attributes:
        findings: Each has `.node`, `.kind`, `.example` and, for a short window, `.window`.
        unchecked: Nodes whose output was all missing, which proves nothing.
        rounding: Nodes whose bits depend on the tile, but only by rounding.
        covered: How many nodes were checked and on which bars, in words.
        notes: Where the check proves less than usual, and where rounding is large.
    """

    findings: list[Violation] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    rounding: list[str] = field(default_factory=list)
    covered: str = ""
    notes: Sequence[str] = ()

    @property
    def ok(self) -> bool:
        """Whether no node broke its contract, and none was left unchecked."""
        return not self.findings and not self.unchecked

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [f"{'Passed' if self.ok else 'FAILED'}: {self.covered}."]
        lines += [f"{finding.kind}: {finding}" for finding in self.findings]
        lines += [
            f"unchecked: Node {node!r} gave only missing values, which proves nothing. "
            "Check it on more data than its window, or mend it."
            for node in self.unchecked
        ]
        if self.rounding:
            lines.append(f"Equal but for rounding, so not bit for bit: {listing(self.rounding)}.")
        lines += [f"Note: {note}" for note in self.notes]
        return "\n".join(lines)

    __repr__ = __str__


def sees_future(report: CheckReport | None) -> bool:
    """Return whether there is a report, and it found a node that reads later bars."""
    return report is not None and any(one.kind == "future_peeking" for one in report.findings)


def name_findings(report: CheckReport | None) -> str:
    """Return each finding's kind and node in one line, which is empty if there are none."""
    findings = [] if report is None else report.findings
    return ", ".join(f"{one.kind} in {one.node!r}" for one in findings)


def report_to_json(report: CheckReport) -> dict[str, Any]:
    """Return a report as strict JSON can hold it. An infinite value becomes text."""
    content = asdict(report)
    for example in (finding["example"] for finding in content["findings"]):
        for key, value in example.items():
            if isinstance(value, float) and not math.isfinite(value):
                example[key] = str(value)
    return {"ok": report.ok, **content}


def report_from_json(content: Mapping[str, Any]) -> CheckReport:
    """Return the report that `report_to_json` was given."""
    findings = []
    for finding in content["findings"]:
        column = finding["example"]["column"]
        example = finding["example"] | {"column": column if isinstance(column, str) else (*column,)}
        findings.append(Violation(**finding | {"example": Example(**example)}))
    others = (content[key] for key in ("unchecked", "rounding", "covered", "notes"))
    return CheckReport(findings, *others)
