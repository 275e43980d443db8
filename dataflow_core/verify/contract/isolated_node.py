"""Judging one node on fixed inputs, so that nothing above it is held against it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from dataflow_core.engine.batch.step_runner import build_call, compute_checked
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import NodeError
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import to_python
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Step
from dataflow_core.timeline.moments import format_moment
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import CLOSE, Cell, Comparison, Value, compare

Kind: TypeAlias = Literal[
    "future_peeking", "short_window", "nondeterministic", "mutates_input", "not_separable"
]

_NUDGE, _NUDGES, _MOST_NOISE = 1e-13, 4, 1e-3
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
    """A node and the inputs of a batch run. `rounded` says if it ever differed within tolerance."""

    def __init__(self, plan: Plan, step: Step, call: Call, tolerance: float) -> None:
        self.plan, self.step, self.call, self.tolerance = plan, step, call, tolerance
        self.span = call.span
        self.rounded = False

    @classmethod
    def of(
        cls, plan: Plan, step: Step, span: Span, streams: Mapping[str, Block], tolerance: float
    ) -> Trial:
        return cls(plan, step, build_call(plan, step, span, streams), tolerance)

    def on(self, call: Call) -> Trial:
        return Trial(self.plan, self.step, call, self.tolerance)

    @cached_property
    def whole(self) -> tuple[Block, ...]:
        return self.run(self.call)

    def run(self, call: Call) -> tuple[Block, ...]:
        with blame_node(self.step.id, f"on {call.grid.name_bars(call.span)}"):
            return compute_checked(self.step, call)

    def cut(self, span: Span) -> Call:
        """The call for these bars alone, with just the warm-up that the node declares."""
        needs = self.step.input_spans(span, self.plan.grids)
        inputs = tuple(b.over(need) for b, need in zip(self.call.inputs, needs, strict=True))
        return replace(self.call, span=span, inputs=inputs)

    def difference(self, got: Sequence[Block], span: Span) -> Cell | None:
        """A cell of these bars in which `got` is not the batch run's result."""
        labels = self.call.grid.labels(span.positions())
        for actual, expected in zip(got, self.whole, strict=True):
            if cell := self.first(compare(actual, expected, labels, self.tolerance)):
                return cell
        return None

    def differs_on(self, span: Span) -> Cell | None:
        try:
            return self.difference(self.run(self.cut(span)), span)
        except NodeError as error:
            return self.failed_cell(span, error)

    def differs_without_future(self, span: Span) -> Cell | None:
        try:
            return self.difference(self.run(self.cut(Span(self.span.start, span.stop))), span)
        except NodeError:
            return None

    def judge(self, span: Span) -> Breach | None:
        """Run these bars alone and, if that changes them, find out why."""
        cell = self.differs_on(span)
        if cell is None:
            return None
        if breach := self.repeat():
            return breach
        if peeked := self.differs_without_future(span):
            return self.peeking(peeked)
        if self._is_rounding(cell, span):
            self.rounded = True
            return None
        window = self._window_that_does(int(self.call.grid.first_from(cell.label)))
        advice = (
            f"Declare window={window}."
            if window
            else "No window would do: it depends on where its input begins."
        )
        return replace(self.breach("short_window", cell, advice), window=window)

    def peeking(self, cell: Cell) -> Breach:
        return self.breach("future_peeking", cell, "Use only the current and earlier rows.")

    def failed_cell(self, span: Span, error: NodeError) -> Cell:
        """An example for a run that raised where the batch run did not."""
        block = self.whole[0].over(Span.bar(span.stop - 1))
        field, array = next(iter(block.fields.items()))
        entity = str(block.entities[0]) if block.entities else None
        cause = error.__cause__
        raised = f"{type(cause).__name__}: {cause}"
        return Cell(block.grid.label(span.stop - 1), entity, field, raised, to_python(array, 0, 0))

    def repeat(self) -> Breach | None:
        expected = self.whole
        cell = self.difference(self.run(self.call), expected[0].span)
        advice = "Seed what is random, read no clock, and keep nothing between calls."
        return self.breach("nondeterministic", cell, advice) if cell else None

    def breach(self, kind: Kind, cell: Cell, advice: str) -> Breach:
        column = cell.field if cell.entity is None else (cell.field, cell.entity)
        time = format_moment(cell.label, self.call.grid.tz)
        return Breach(self.step.id, kind, Example(time, column, cell.right, cell.left), advice)

    def _is_rounding(self, cell: Cell, span: Span) -> bool:
        """Whether a difference is noise that a running sum has carried, and a root has enlarged.

        Nudging the last digits of the rows before the window redraws such noise. A real
        dependence on those rows hardly notices.
        """
        if not (isinstance(cell.left, float) and isinstance(cell.right, float)):
            return False
        random, needs = np.random.default_rng(0), self.cut(span).inputs
        for _ in range(_NUDGES):
            inputs = [
                _nudged(b, need.span, random)
                for b, need in zip(self.call.inputs, needs, strict=True)
            ]
            got = self.run(replace(self.call, inputs=tuple(inputs)))
            for actual, expected in zip(got, self.whole, strict=True):
                for moved in compare(actual, expected, np.array([cell.label]), 0).cells():
                    same_cell = (moved.field, moved.entity) == (cell.field, cell.entity)
                    if same_cell and isinstance(moved.left, float):
                        scale = max(abs(cell.left), abs(cell.right), _typical(expected, cell.field))
                        gap = abs(cell.left - cell.right)
                        if gap < _MOST_NOISE * scale and abs(moved.left - cell.right) > gap / 20:
                            return True
        return False

    def first(self, comparison: Comparison) -> Cell | None:
        self.rounded |= bool(comparison.counts[CLOSE])
        return next(comparison.cells(), None) if comparison.differing else None

    def _window_that_does(self, example: int) -> int | None:
        """The least window with which the example and a spread of other bars come out right."""
        most = len(self.span) // 2
        late = range(self.span.start + most, self.span.stop, max(len(self.span) // 64, 1))

        def does(extra: int) -> bool:
            spans = (Span(max(at - extra, self.span.start), at + 1) for at in (example, *late))
            try:
                return not any(
                    self.difference(self.run(self.cut(s)), Span.bar(s.stop - 1)) for s in spans
                )
            except NodeError:
                return False

        if self.step.changes_grid or not does(most):
            return None
        too_few, enough = 0, most
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            too_few, enough = (too_few, middle) if does(middle) else (middle, enough)
        return self.step.node.window + enough


def _nudged(block: Block, window: Span, random: np.random.Generator) -> Block:
    older = block.span.positions() < window.start
    factors = 1 + _NUDGE * older * random.normal(size=len(older))
    return block.map(lambda array: array * factors if array.dtype == np.float64 else array)


def _typical(block: Block, field: str) -> float:
    sizes = abs(block.floats(field))
    return float(np.median(sizes[np.isfinite(sizes)])) if np.isfinite(sizes).any() else 0.0
