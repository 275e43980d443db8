"""Judging one node on fixed inputs, so that nothing above it is held against it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.steps import call_for, compute
from dataflow_core.graph.block import Block
from dataflow_core.graph.graph import Step, blaming
from dataflow_core.graph.node import Call
from dataflow_core.graph.windows import input_spans
from dataflow_core.timeline.moments import format_moment
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import CLOSE, Cell, Comparison, Value, compare

Kind: TypeAlias = Literal[
    "future_peeking", "short_window", "nondeterministic", "mutates_input", "not_separable"
]

_WHAT_IT_DID: dict[Kind, tuple[str, str, str]] = {
    "future_peeking": ("reads later bars", "with them", "without"),
    "short_window": ("reads further back than its window", "with all history", "with its window"),
    "nondeterministic": ("gives two results for one input", "once", "the next time"),
    "mutates_input": ("changes its input", "before", "after"),
    "not_separable": ("mixes columns that it declares separate", "with all columns", "split"),
}


@dataclass(frozen=True)
class Example:
    time: str
    column: str | tuple[str, str]
    expected: Value
    actual: Value


@dataclass(frozen=True)
class Breach:
    """A node broke its contract. `window` is the one that would do, if there is one."""

    node: str
    kind: Kind
    example: Example
    advice: str = ""
    window: int | None = None

    def __str__(self) -> str:
        did, one_way, other_way = _WHAT_IT_DID[self.kind]
        example = self.example
        expected, actual = (
            "missing" if value is None else repr(value)
            for value in (example.expected, example.actual)
        )
        return (
            f"Node {self.node!r} {did}. At {example.time}, column {example.column!r} is "
            f"{expected} {one_way} and {actual} {other_way}. {self.advice}"
        ).strip()


class Trial:
    """A node and the inputs of a batch run over `span`."""

    def __init__(
        self, plan: Plan, step: Step, span: Span, streams: Mapping[str, Block], tolerance: float
    ) -> None:
        self.plan, self.step, self.span, self.tolerance = plan, step, span, tolerance
        self.call = call_for(plan, step, span, streams)
        self.rounded = False

    @cached_property
    def whole(self) -> tuple[Block, ...]:
        return self.run(self.call)

    def run(self, call: Call) -> tuple[Block, ...]:
        with blaming(self.step.id, f"on {call.grid.name_bars(call.span)}"):
            return compute(self.step, call)

    def cut(self, span: Span) -> Call:
        """The call for these bars alone, with just the warm-up that the node declares."""
        needs = input_spans(self.step, self.plan.grids, span)
        inputs = tuple(b.over(need) for b, need in zip(self.call.inputs, needs, strict=True))
        return replace(self.call, span=span, inputs=inputs)

    def difference(self, got: Sequence[Block], span: Span) -> Cell | None:
        """A cell of these bars in which `got` is not the batch run's result."""
        labels = self.call.grid.labels(span.positions())
        for actual, expected in zip(got, self.whole, strict=True):
            if cell := self._first(compare(actual, expected, labels, self.tolerance)):
                return cell
        return None

    def differs_on(self, span: Span) -> Cell | None:
        return self.difference(self.run(self.cut(span)), span)

    def judge(self, span: Span) -> Breach | None:
        """Run these bars alone and, if that changes them, find out why."""
        cell = self.differs_on(span)
        if cell is None:
            return None
        if breach := self.repeat():
            return breach
        past = self.run(self.cut(Span(self.span.start, span.stop)))
        if peeked := self.difference(past, span):
            return self.breach("future_peeking", peeked, "Use only the current and earlier rows.")
        window = self._window_that_does(int(self.call.grid.first_from(cell.label)))
        advice = (
            f"Declare window={window}."
            if window
            else "No window would do: it depends on where its input begins."
        )
        return replace(self.breach("short_window", cell, advice), window=window)

    def repeat(self) -> Breach | None:
        expected = self.whole
        cell = self.difference(self.run(self.call), expected[0].span)
        advice = "Seed what is random, read no clock, and keep nothing between calls."
        return self.breach("nondeterministic", cell, advice) if cell else None

    def breach(self, kind: Kind, cell: Cell, advice: str) -> Breach:
        column = cell.field if cell.entity is None else (cell.field, cell.entity)
        time = format_moment(cell.label, self.call.grid.tz)
        return Breach(self.step.id, kind, Example(time, column, cell.right, cell.left), advice)

    def _first(self, comparison: Comparison) -> Cell | None:
        self.rounded |= bool(comparison.counts[CLOSE])
        return next(comparison.cells(), None) if comparison.differing else None

    def _window_that_does(self, example: int) -> int | None:
        """The least window with which the example and a spread of other bars come out right."""
        most = len(self.span) // 2
        late = range(self.span.start + most, self.span.stop, max(len(self.span) // 64, 1))

        def does(extra: int) -> bool:
            spans = (Span(max(at - extra, self.span.start), at + 1) for at in (example, *late))
            return not any(
                self.difference(self.run(self.cut(span)), Span.bar(span.stop - 1)) for span in spans
            )

        if self.step.node._changes_grid or not does(most):
            return None
        too_few, enough = 0, most
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            too_few, enough = (too_few, middle) if does(middle) else (middle, enough)
        return self.step.node.window + enough
