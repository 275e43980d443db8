"""Re-runs one node on fixed inputs, so that a fault of a node above is never held against it."""

from __future__ import annotations

import bisect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

from dataflow_core.engine.batch.step_runner import build_call, compute_checked
from dataflow_core.engine.column_groups import ALL_COLUMNS, Selection
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import NodeError
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import to_python
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Step
from dataflow_core.timeline.moments import format_moment
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import Cell
from dataflow_core.verify.contract.baseline import Baseline, Difference, Rerun, select_columns
from dataflow_core.verify.contract.rounding import Proofs, RoundingTests
from dataflow_core.verify.contract.scrambling import FAR_SHARE, find_scrambled_fields
from dataflow_core.verify.contract.violations import Example, Violation, ViolationKind

# From so many entities on, it saves time to test a difference on its own entity alone.
_MANY_ENTITIES = 8


class IsolatedNode:
    """One node with the inputs that a batch run gave it, to be re-run on parts of them.

    A node that keeps its contract gives each bar the same value as in the batch run, but for
    rounding. In each `Cell` that a method returns, `left` is the re-run's value and `right` the
    batch run's.

    Attributes:
        call: The node's call in the batch run, with all of its inputs.
        span: The bars of that call.
        saw_rounding: Whether a re-run has differed from the batch run by rounding.
        largest_rounding: The largest such difference, if any was beyond the tolerance.
    """

    def __init__(
        self, plan: Plan, step: Step, call: Call, tolerance: float, proofs: Proofs | None = None
    ) -> None:
        self.plan, self.step, self.call, self.tolerance = plan, step, call, tolerance
        self.span = call.span
        self.saw_rounding = False
        self.largest_rounding: Difference | None = None
        self._proofs = proofs or Proofs()
        self._rounding = RoundingTests(self.run, call, self._cut, self._proofs)

    @classmethod
    def from_streams(
        cls, plan: Plan, step: Step, span: Span, streams: Mapping[str, Block], tolerance: float
    ) -> IsolatedNode:
        """Isolate a node on the bars of `span`, with its inputs from a batch run's streams."""
        return cls(plan, step, build_call(plan, step, span, streams), tolerance)

    def with_inputs(self, inputs: Sequence[Block]) -> IsolatedNode:
        """Return the same node, isolated on other inputs for the same bars."""
        call = replace(self.call, inputs=tuple(inputs))
        return IsolatedNode(self.plan, self.step, call, self.tolerance, self._proofs)

    def on_last_bars(self, count: int) -> IsolatedNode:
        """Return the same node, isolated on its last bars only."""
        call = self._cut(self.call, Span(self.span.stop - count, self.span.stop) & self.span)
        return IsolatedNode(self.plan, self.step, call, self.tolerance, self._proofs)

    @cached_property
    def baseline(self) -> Baseline:
        """The node's outputs on all of its inputs, with which each re-run is compared."""
        return Baseline(self.run(self.call), self.tolerance)

    def run(self, call: Call, columns: Selection = ALL_COLUMNS) -> tuple[Block, ...]:
        """Run the node. Whatever it raises becomes a `NodeError` that names it and the bars."""
        try:
            return compute_checked(self.step, call, columns)
        except Exception:
            # The bars are put into words only now, since that costs more than many a node does.
            with blame_node(self.step.id, f"on {call.grid.name_bars(call.span)}"):
                raise

    def diagnose(self, span: Span) -> Violation | None:
        """Run these bars alone and, if that changes them, return the violation that explains it.

        A short window is what remains when rounding, chance and later bars are ruled out.
        """
        cell = self.difference_alone(span)
        if cell is None:
            return None
        if violation := self.find_nondeterminism():
            return violation
        if peeked := self.difference_without_future(span):
            return self.peeking_violation(peeked)
        window = self._find_sufficient_window(int(self.call.grid.first_from(cell.label)))
        advice = (
            f"Declare window={window}."
            if window
            else "No window would do: it depends on where its input begins."
        )
        return replace(self.violation("short_window", cell, advice), window=window)

    def find_nondeterminism(self, derive: Callable[[Call], Call] = replace) -> Violation | None:
        """Run the node again on the same inputs, and return a violation if its result changes."""
        rerun = Rerun(derive, self.span.positions())
        cell = self._first_real(self.differences(rerun), lambda difference: False)
        advice = "Seed what is random, read no clock, and keep nothing between calls."
        return self.violation("nondeterministic", cell, advice) if cell else None

    def difference_alone(self, span: Span) -> Cell | None:
        """Return a cell that changes when these bars are run alone. An error counts as a change."""
        rerun = Rerun(partial(self._cut, span=span), span.positions())

        def is_rounding(one: Difference) -> bool:
            tests = self._rounding_tests(one, rerun)
            is_erratic = tests.changes_when_scaled(one, rerun) or tests.jumps_with_older_rows(one)
            return is_erratic and not self._is_scrambled(one)

        try:
            return self._first_real(self.differences(rerun), is_rounding)
        except NodeError as error:
            return self.error_cell(span, error)

    def may_differ_alone(self, span: Span) -> bool:
        """Return whether these bars fail or change at all when run alone, if only by rounding."""
        try:
            return bool(self.differences(Rerun(partial(self._cut, span=span), span.positions())))
        except NodeError:
            return True

    def difference_without_future(self, span: Span) -> Cell | None:
        """Return a cell of these bars that changes when only the bars after them are cut off."""
        cut = partial(self._cut, span=Span(self.span.start, span.stop))
        try:
            return self.real_difference(Rerun(cut, span.positions()))
        except NodeError:
            return None

    def real_difference(self, rerun: Rerun) -> Cell | None:
        """Return a cell that a re-run with all older rows changes by more than rounding."""
        return self._first_real(
            self.differences(rerun),
            lambda one: self._rounding_tests(one, rerun).changes_when_scaled(one, rerun),
        )

    def differences(self, rerun: Rerun) -> list[Difference]:
        """Re-run the node, and return its largest differences, which may yet be rounding."""
        baseline = self.baseline
        found = baseline.differences(self.run(rerun.derive(self.call), rerun.columns), rerun)
        self.saw_rounding |= baseline.saw_rounding
        baseline.saw_rounding = False
        return found

    def is_known_rounding(self, difference: Difference) -> bool:
        """Return whether a difference is like many that were rounding, and so needs no test."""
        return self._rounding.takes_on_trust(difference)

    def violation(self, kind: ViolationKind, cell: Cell, advice: str) -> Violation:
        """Return a violation by this node, with `cell` as its example."""
        return Violation(self.step.id, kind, self.example(cell), advice)

    def example(self, cell: Cell) -> Example:
        """Return a cell as a report shows it."""
        time = format_moment(cell.label, self.call.grid.tz)
        return Example(time, cell.column, expected=cell.right, actual=cell.left)

    def peeking_violation(self, cell: Cell) -> Violation:
        """Return the violation for a cell that depends on later bars."""
        return self.violation("future_peeking", cell, "Use only the current and earlier rows.")

    def error_cell(self, span: Span, error: NodeError) -> Cell:
        """Return an example for a re-run that raised, with the error in the place of its value."""
        block = self.baseline.outputs[0].over(Span.bar(span.stop - 1))
        field, array = next(iter(block.fields.items()))
        entity = str(block.entities[0]) if block.entities else None
        cause = error.__cause__
        raised = f"{type(cause).__name__}: {cause}"
        return Cell(block.grid.label(span.stop - 1), entity, field, raised, to_python(array, 0, 0))

    def _cut(self, call: Call, span: Span) -> Call:
        """Return the call for these bars alone, with just the warm-up that the node declares."""
        needs = self.step.input_spans(span, self.plan.grids)
        inputs = [block.over(need) for block, need in zip(call.inputs, needs, strict=True)]
        return replace(call, span=span, inputs=tuple(inputs))

    def _rounding_tests(self, difference: Difference, rerun: Rerun) -> RoundingTests:
        """Return the tests for a difference: on its entity alone, if it shows there, for speed."""
        entities = self.baseline.outputs[difference.output].entities or ()
        if len(entities) < _MANY_ENTITIES or not self.step.node.per_entity:
            return self._rounding
        if rerun.columns != ALL_COLUMNS or self.is_known_rounding(difference):
            return self._rounding
        own = Selection(tuple(one for one in entities if str(one) == difference.cell.entity))
        call = replace(self.call, inputs=tuple(select_columns(b, own) for b in self.call.inputs))
        with suppress(NodeError):
            sides = [difference.value_in(self.run(one)) for one in (rerun.derive(call), call)]
            if sides == [difference.cell.left, difference.cell.right]:
                return RoundingTests(self.run, call, self._cut, self._proofs)
        return self._rounding

    def _is_scrambled(self, difference: Difference) -> bool:
        """Return whether a difference is large, and in a field that older rows scramble."""
        field = difference.output, difference.cell.field
        return difference.share > FAR_SHARE and field in self._scrambled_fields

    @cached_property
    def _scrambled_fields(self) -> set[tuple[int, str]]:
        return find_scrambled_fields(self.run, self.call, self._cut)

    def _first_real(
        self, differences: Sequence[Difference], is_rounding: Callable[[Difference], bool]
    ) -> Cell | None:
        """Return the first difference that is not rounding, and take note of those that are."""
        for difference in differences:
            if not is_rounding(difference):
                return difference.cell
            self.saw_rounding = True
            if not self.largest_rounding or difference.share > self.largest_rounding.share:
                self.largest_rounding = difference
        return None

    def _find_sufficient_window(self, example_bar: int) -> int | None:
        """Return the least window that gets the example's bar and a spread of later bars right.

        It is None if the node changes the grid, or if half of the run's bars are not enough.
        """
        max_extra = len(self.span) // 2
        stride = max(len(self.span) // 64, 1)
        bars = [example_bar, *range(self.span.start + max_extra, self.span.stop, stride)]

        def is_right(bar: int, extra: int) -> bool:
            span = Span(max(bar - extra, self.span.start), bar + 1)
            rerun = Rerun(partial(self._cut, span=span), Span.bar(bar).positions())
            try:
                differences = self.differences(rerun)
            except NodeError:
                return False
            return not any(map(self._is_scrambled, differences)) and all(
                (bar != example_bar and self._rounding.is_like_proven_rounding(one))
                or self._rounding_tests(one, rerun).changes_when_scaled(one, rerun)
                for one in differences
            )

        if self.step.changes_grid:
            return None
        extra = 1
        for bar in bars:
            if is_right(bar, extra):
                continue
            if is_right(bar, max_extra):
                extra = bisect.bisect(range(max_extra), False, extra, key=partial(is_right, bar))
            elif bar - max_extra >= self.span.start:
                return None
        return self.step.node.window + extra
