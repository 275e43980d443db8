"""The ways in which a node can break its contract, and the sentence that reports each.

The fields of the records here are public: they are the keys of `dataflow check --json`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

from dataflow_core.verify.compare import Value

ViolationKind: TypeAlias = Literal[
    "future_peeking", "short_window", "nondeterministic", "mutates_input", "not_separable"
]

# What the node does, when it gave the expected value, and when it gave the actual one.
_WORDING: dict[ViolationKind, tuple[str, str, str]] = {
    "future_peeking": ("reads later bars", "with them", "without"),
    "short_window": ("reads further back than its window", "with all history", "with its window"),
    "nondeterministic": ("gives two results for one input", "once", "the next time"),
    "mutates_input": ("changes its input", "before", "after"),
    "not_separable": ("mixes columns that it declares separate", "with all columns", "split"),
}


@dataclass(frozen=True)
class Example:
    """One cell that shows a violation.

    Attributes:
        expected: Its value in the batch run or, for an input that was changed, before the call.
        actual: Its value when the node was probed, or the error that the node then raised.
    """

    time: str
    column: str | tuple[str, str]
    expected: Value
    actual: Value


@dataclass(frozen=True)
class Violation:
    """Evidence that a node broke its contract, and advice on how to mend it.

    Attributes:
        window: For a short window, the least one that would be enough, if there is one.
    """

    node: str
    kind: ViolationKind
    example: Example
    advice: str = ""
    window: int | None = None

    def __str__(self) -> str:
        fault, when_expected, when_actual = _WORDING[self.kind]
        example = self.example
        expected, actual = format_value(example.expected), format_value(example.actual)
        return (
            f"Node {self.node!r} {fault}. At {example.time}, column {example.column!r} is "
            f"{expected} {when_expected} and {actual} {when_actual}. {self.advice}"
        ).strip()


def format_value(value: Value) -> str:
    """Return a value as a report shows it."""
    return "missing" if value is None else repr(value)
