"""Re-runs one node on fixed inputs, so that a fault of a node above is never held against it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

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
from dataflow_core.verify.compare import CLOSE, Cell, Comparison, compare
from dataflow_core.verify.contract.violations import Example, Violation, ViolationKind

# To tell rounding from a short window, older rows are nudged by about this share, this often.
_NUDGE_SIZE = 1e-13
_NUDGE_ATTEMPTS = 4
# A difference above this share of the values' magnitude is never taken for rounding.
_MAX_ROUNDING_SHARE = 1e-3


class IsolatedNode:
    """One node with the inputs that a batch run gave it, to be re-run on parts of them.

    A node that keeps its contract gives each bar the same value as in the batch run. In each
    `Cell` that a method returns, `left` is the re-run's value and `right` the batch run's.

    Attributes:
        call: The node's call in the batch run, with all of its inputs.
        span: The bars of that call.
        saw_rounding: Whether a re-run has differed from the batch run by rounding.
    """

    def __init__(self, plan: Plan, step: Step, call: Call, tolerance: float) -> None:
        self.plan, self.step, self.call, self.tolerance = plan, step, call, tolerance
        self.span = call.span
        self.saw_rounding = False

    @classmethod
    def from_streams(
        cls, plan: Plan, step: Step, span: Span, streams: Mapping[str, Block], tolerance: float
    ) -> IsolatedNode:
        """Isolate a node on the bars of `span`, with its inputs from a batch run's streams."""
        return cls(plan, step, build_call(plan, step, span, streams), tolerance)

    def with_inputs(self, inputs: Sequence[Block]) -> IsolatedNode:
        """Return the same node, isolated on other inputs for the same bars."""
        call = replace(self.call, inputs=tuple(inputs))
        return IsolatedNode(self.plan, self.step, call, self.tolerance)

    @cached_property
    def batch_outputs(self) -> tuple[Block, ...]:
        """The node's outputs on all of its inputs, with which each re-run is compared."""
        return self.run(self.call)

    def run(self, call: Call) -> tuple[Block, ...]:
        """Run the node. Whatever it raises becomes a `NodeError` that names it and the bars."""
        with blame_node(self.step.id, f"on {call.grid.name_bars(call.span)}"):
            return compute_checked(self.step, call)

    def diagnose(self, span: Span) -> Violation | None:
        """Run these bars alone and, if that changes them, return the violation that explains it.

        A short window is what remains when chance, later bars and rounding are ruled out.
        """
        cell = self.difference_alone(span)
        if cell is None:
            return None
        if violation := self.find_nondeterminism():
            return violation
        if peeked := self.difference_without_future(span):
            return self.peeking_violation(peeked)
        if self._is_rounding(cell, span):
            self.saw_rounding = True
            return None
        window = self._find_sufficient_window(int(self.call.grid.first_from(cell.label)))
        advice = (
            f"Declare window={window}."
            if window
            else "No window would do: it depends on where its input begins."
        )
        return replace(self.violation("short_window", cell, advice), window=window)

    def find_nondeterminism(self) -> Violation | None:
        """Run the node again on the same inputs, and return a violation if its result changes."""
        expected = self.batch_outputs
        cell = self._difference_from_batch(self.run(self.call), expected[0].span)
        advice = "Seed what is random, read no clock, and keep nothing between calls."
        return self.violation("nondeterministic", cell, advice) if cell else None

    def difference_alone(self, span: Span) -> Cell | None:
        """Return a cell that changes when these bars are run alone. An error counts as a change."""
        try:
            return self._difference_from_batch(self.run(self._call_for(span)), span)
        except NodeError as error:
            return self.error_cell(span, error)

    def difference_without_future(self, span: Span) -> Cell | None:
        """Return a cell of these bars that changes when only the bars after them are cut off."""
        try:
            call = self._call_for(Span(self.span.start, span.stop))
            return self._difference_from_batch(self.run(call), span)
        except NodeError:
            return None

    def first_difference(self, comparison: Comparison) -> Cell | None:
        """Return a comparison's first differing cell, and note any rounding in `saw_rounding`."""
        self.saw_rounding |= bool(comparison.counts[CLOSE])
        return next(comparison.cells(), None) if comparison.differing else None

    def violation(self, kind: ViolationKind, cell: Cell, advice: str) -> Violation:
        """Return a violation by this node, with `cell` as its example."""
        time = format_moment(cell.label, self.call.grid.tz)
        example = Example(time, cell.column, expected=cell.right, actual=cell.left)
        return Violation(self.step.id, kind, example, advice)

    def peeking_violation(self, cell: Cell) -> Violation:
        """Return the violation for a cell that depends on later bars."""
        return self.violation("future_peeking", cell, "Use only the current and earlier rows.")

    def error_cell(self, span: Span, error: NodeError) -> Cell:
        """Return an example for a re-run that raised, with the error in the place of its value."""
        block = self.batch_outputs[0].over(Span.bar(span.stop - 1))
        field, array = next(iter(block.fields.items()))
        entity = str(block.entities[0]) if block.entities else None
        cause = error.__cause__
        raised = f"{type(cause).__name__}: {cause}"
        return Cell(block.grid.label(span.stop - 1), entity, field, raised, to_python(array, 0, 0))

    def _call_for(self, span: Span) -> Call:
        """Return the call for these bars alone, with just the warm-up that the node declares."""
        needs = self.step.input_spans(span, self.plan.grids)
        inputs = [block.over(need) for block, need in zip(self.call.inputs, needs, strict=True)]
        return replace(self.call, span=span, inputs=tuple(inputs))

    def _difference_from_batch(self, outputs: Sequence[Block], span: Span) -> Cell | None:
        """Return a cell of these bars in which `outputs` differ from the batch run's."""
        labels = self.call.grid.labels(span.positions())
        for actual, expected in zip(outputs, self.batch_outputs, strict=True):
            if cell := self.first_difference(compare(actual, expected, labels, self.tolerance)):
                return cell
        return None

    def _is_rounding(self, cell: Cell, span: Span) -> bool:
        """Return whether a difference above the tolerance is still only rounding.

        A running sum carries rounding noise from rows before the window, and a square root can
        enlarge it. Nudging the last digits of those rows redraws such noise, so the cell moves
        by a fair share of the difference. A real dependence on those rows hardly notices.
        """
        if not (isinstance(cell.left, float) and isinstance(cell.right, float)):
            return False
        difference = abs(cell.left - cell.right)
        random, windows = np.random.default_rng(0), self._call_for(span).inputs
        for _ in range(_NUDGE_ATTEMPTS):
            inputs = [
                _nudge_before(block, window.span.start, random)
                for block, window in zip(self.call.inputs, windows, strict=True)
            ]
            outputs = self.run(replace(self.call, inputs=tuple(inputs)))
            for actual, expected in zip(outputs, self.batch_outputs, strict=True):
                for moved in compare(actual, expected, np.array([cell.label]), 0).cells():
                    if moved.column != cell.column or not isinstance(moved.left, float):
                        continue
                    scale = max(abs(cell.left), abs(cell.right), _median_size(expected, cell.field))
                    is_small = difference < _MAX_ROUNDING_SHARE * scale
                    if is_small and abs(moved.left - cell.right) > difference / 20:
                        return True
        return False

    def _find_sufficient_window(self, example_bar: int) -> int | None:
        """Return the least window that gets the example's bar and a spread of later bars right.

        It is None if the node changes the grid, or if half of the run's bars are not enough.
        """
        max_extra = len(self.span) // 2
        stride = max(len(self.span) // 64, 1)
        bars = [example_bar, *range(self.span.start + max_extra, self.span.stop, stride)]

        def is_enough(extra: int) -> bool:
            for bar in bars:
                span = Span(max(bar - extra, self.span.start), bar + 1)
                try:
                    if self._difference_from_batch(self.run(self._call_for(span)), Span.bar(bar)):
                        return False
                except NodeError:
                    return False
            return True

        if self.step.changes_grid or not is_enough(max_extra):
            return None
        too_few, enough = 0, max_extra
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            if is_enough(middle):
                enough = middle
            else:
                too_few = middle
        return self.step.node.window + enough


def _nudge_before(block: Block, bar: int, random: np.random.Generator) -> Block:
    """Return the block with the last digits of its floats before `bar` changed at random."""
    is_older = block.span.positions() < bar
    factors = 1 + _NUDGE_SIZE * is_older * random.normal(size=len(is_older))
    return block.map(lambda array: array * factors if array.dtype == np.float64 else array)


def _median_size(block: Block, field: str) -> float:
    sizes = abs(block.floats(field))
    return float(np.median(sizes[np.isfinite(sizes)])) if np.isfinite(sizes).any() else 0.0
