"""The ways in which `check` tries to make one node break its contract."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from dataflow_core.engine.batch.step_runner import compute_checked
from dataflow_core.engine.column_groups import Selection
from dataflow_core.engine.tiles import Names
from dataflow_core.errors import NodeError
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array, Mask
from dataflow_core.graph.graph import blame_node
from dataflow_core.timeline.moments import Ints, local_days
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import Cell, Value, compare
from dataflow_core.verify.contract.isolated_node import IsolatedNode
from dataflow_core.verify.contract.violations import Violation

# The most runs on scrambled inputs that one node gets.
_MAX_SCRAMBLE_PATTERNS = 96


@dataclass(frozen=True)
class Probes:
    """Randomised tests of one node. Each `find_` method returns the first violation that it meets.

    Attributes:
        effort: About the number of bars that are run alone.
    """

    isolated: IsolatedNode
    random: np.random.Generator
    effort: int

    def find_input_mutation(self) -> Violation | None:
        """Run the node, and return a violation if it changed a frame that it was given."""
        isolated = self.isolated
        watched: list[tuple[pd.DataFrame, pd.DataFrame]] = []
        call = replace(isolated.call, watch=lambda frame: watched.append((frame, frame.copy())))
        isolated.run(call)
        for after, before in watched:
            if not (after.equals(before) and after.index.names == before.index.names):
                advice = "Work on x.copy(), or return a new frame."
                return isolated.violation("mutates_input", _changed_cell(before, after), advice)
        return None

    def find_window_violation(self, scramble: bool = True) -> Violation | None:
        """Return a violation if the node reads later bars, or bars before its window.

        It runs single bars and tiles alone. With `scramble`, it then changes the inputs outside
        the bars' windows. If the node reads both ways, future peeking is what is reported.
        """
        for span in self._sample_spans():
            if violation := self.isolated.diagnose(span):
                return self._prefer_peeking(violation)
        if not scramble:
            return None
        for bar, scrambled in self._bars_moved_by_scrambling():
            violation = self.isolated.diagnose(Span.bar(bar))
            if violation := violation or self._find_peeking_by_scrambling(bar, scrambled):
                return self._prefer_peeking(violation)
        return None

    def find_column_mixing(self) -> Violation | None:
        """Return a violation if a per-entity or per-field node differs on part of its columns."""
        isolated = self.isolated
        for columns in self._sample_selections():
            advice = f"Remove per_{'entity' if columns.entities else 'field'}=True."
            inputs = tuple(_select_columns(block, columns) for block in isolated.call.inputs)
            call = replace(isolated.call, inputs=inputs)
            try:
                with blame_node(isolated.step.id):
                    outputs = compute_checked(isolated.step, call, columns)
            except NodeError as error:
                example = isolated.error_cell(isolated.span, error)
                return isolated.violation("not_separable", example, advice)
            for actual, whole in zip(outputs, isolated.batch_outputs, strict=True):
                expected = _select_columns(whole, columns)
                comparison = compare(actual, expected, None, isolated.tolerance)
                if cell := isolated.first_difference(comparison):
                    return isolated.violation("not_separable", cell, advice)
        return None

    def isolate_with_gaps(self) -> IsolatedNode:
        """Return the same node on inputs from which cells, bars and runs of bars are taken out."""
        inputs = []
        for block in self.isolated.call.inputs:
            shape = next(iter(block.fields.values())).shape
            # A long window gets fewer gaps, so that many windows stay whole.
            rate = min(0.03, 0.3 / self.isolated.step.node.window)
            absent = (self.random.random(shape) < rate) | (self.random.random(shape[1]) < rate / 2)
            # Some gaps go on into the next bar.
            absent[:, 1:] |= absent[:, :-1] & (self.random.random(shape)[:, 1:] < 0.3)
            inputs.append(block.map(partial(values.keep_where, ~absent)))
        return self.isolated.with_inputs(inputs)

    def _sample_selections(self) -> list[Selection]:
        """Return parts of the columns that the node declares it can compute without the rest."""
        step, inputs = self.isolated.step, self.isolated.call.inputs
        entities = step.entities([block.entities for block in inputs]) or ()
        entity_subsets = self._sample_subsets(entities)
        selections = []
        if step.node.per_entity:
            selections += [Selection(entities=subset) for subset in entity_subsets]
        field_lists = {tuple(block.fields) for block in inputs}
        if step.node.per_field and len(field_lists) == 1:
            field_subsets = self._sample_subsets(field_lists.pop())
            selections += [Selection(fields=subset) for subset in field_subsets]
        return selections

    def _sample_subsets(self, names: Names) -> list[Names]:
        """Return some of the names alone, and two random halves of them in their own order."""
        if len(names) < 2:
            return []
        shuffled = [names[index] for index in self.random.permutation(len(names))]
        subsets: list[Names] = [(name,) for name in shuffled[: self.effort // 8]]
        for half in (shuffled[: len(names) // 2], shuffled[len(names) // 2 :]):
            if len(half) > 1:
                subsets.append(tuple(name for name in names if name in half))
        return subsets

    def _sample_spans(self) -> Iterator[Span]:
        """Yield single bars, and then tiles whose lengths are spread over every magnitude."""
        span = self.isolated.span
        for bar in self._sample_bars():
            yield Span.bar(int(bar))
        for _ in range(self.effort // 16):
            start = int(self.random.integers(span.start, span.stop))
            length = int(len(span) ** self.random.random()) + 1
            yield Span(start, start + length) & span

    def _sample_bars(self) -> Ints:
        """Return bars at random, and those where leaks hide: by gaps, and where a period ends."""
        span, call = self.isolated.span, self.isolated.call
        bars = span.positions()
        days = local_days(call.grid.labels(bars), call.grid.tz)
        months = days.astype("M8[D]").astype("M8[M]").astype(np.int64)
        edges = [_next_to_changes(periods) for periods in (days, months, months // 12)]
        for block in call.inputs:
            if block.grid.has_bars_of(call.grid):
                gaps = [values.is_missing(array) for array in block.over(span).fields.values()]
                edges.append(_next_to_changes(np.concatenate(gaps)))
        at_edges = [self._sample(bars[edge], self.effort // 8) for edge in edges]
        anywhere = self._sample(bars, self.effort // 2)
        return np.asarray(pd.unique(np.concatenate([anywhere, *at_edges])))

    def _sample(self, bars: Ints, count: int) -> Ints:
        return self.random.permutation(bars)[:count]

    def _bars_moved_by_scrambling(self) -> Iterator[tuple[int, Mask]]:
        """Yield bars that changed though their windows did not, each with the scrambled bars.

        Each pattern keeps one window of input bars, scrambles the next few, and so on. One run
        tests every bar whose window was kept, so a few dozen cover every bar of a long history.
        """
        isolated, window = self.isolated, self.isolated.step.node.window
        if isolated.step.changes_grid or isolated.step.is_builtin:
            return
        offsets = np.arange(len(isolated.call.inputs[0].span))
        patterns = [(gap, shift) for gap in (1, window + 6) for shift in range(window + gap)]
        for index in self.random.permutation(len(patterns))[:_MAX_SCRAMBLE_PATTERNS]:
            gap, shift = patterns[index]
            phase = (offsets + shift) % (window + gap)
            scrambled, ends_kept_window = phase >= window, phase == window - 1
            # The input begins with `window - 1` bars of warm-up, which the output lacks.
            intact_bars = isolated.span.positions()[ends_kept_window[window - 1 :]]
            for cell in self._differences_when_scrambled(scrambled, intact_bars):
                yield isolated.call.grid.first_from(cell.label), scrambled

    def _differences_when_scrambled(self, scrambled: Mask, bars: Ints) -> list[Cell]:
        """Scramble the marked input bars, and return each output's first change among `bars`."""
        isolated = self.isolated
        inputs = []
        for block in isolated.call.inputs:
            # Values from other bars are of the right type and size, and bring gaps with them.
            count = len(scrambled)
            order = np.where(scrambled, self.random.permutation(count), np.arange(count))
            inputs.append(block.with_fields({f: a[:, order] for f, a in block.fields.items()}))
        if not len(bars):
            return []
        try:
            outputs = isolated.run(replace(isolated.call, inputs=tuple(inputs)))
        except NodeError:
            return []
        labels = isolated.call.grid.labels(bars)
        cells = []
        for actual, expected in zip(outputs, isolated.batch_outputs, strict=False):
            if cell := next(compare(actual, expected, labels, isolated.tolerance).cells(), None):
                cells.append(cell)
        return cells

    def _find_peeking_by_scrambling(self, bar: int, scrambled: Mask) -> Violation | None:
        """Return a violation if a bar changes when only later bars are scrambled.

        Cutting the future off left this bar alone, but another future might not.
        """
        is_later = self.isolated.call.inputs[0].span.positions() > bar
        for _ in range(4):
            if cells := self._differences_when_scrambled(scrambled & is_later, np.array([bar])):
                return self.isolated.peeking_violation(cells[0])
        return None

    def _prefer_peeking(self, violation: Violation) -> Violation:
        """Return future peeking in the place of a short window, if the node does that too.

        A node that looks both ways may first be caught looking back.
        """
        if violation.kind == "short_window":
            for bar in self._sample_bars()[:: max(self.effort // 24, 1)]:
                if cell := self.isolated.difference_without_future(Span.bar(int(bar))):
                    return self.isolated.peeking_violation(cell)
        return violation


def _next_to_changes(series: Array) -> Mask:
    """Return a mask of the bars on both sides of each change, in one series or any of several."""
    changes = np.atleast_2d(series[..., 1:] != series[..., :-1]).any(axis=0)
    return np.asarray(np.append(changes, False) | np.append(False, changes))


def _select_columns(block: Block, columns: Selection) -> Block:
    block = block if block.entities is None else block.for_entities(columns.entities)
    return block.select(columns.fields) if columns.fields else block


def _changed_cell(before: pd.DataFrame, after: pd.DataFrame) -> Cell:
    """Return an example of how a node changed a frame: in its index, a value, or its columns."""
    times = pd.DatetimeIndex(before.index.get_level_values(0)).as_unit("ns").asi8
    if not after.index.equals(before.index) or after.index.names != before.index.names:
        return Cell(
            int(times[0]), None, "(index)", f"{len(after)} other rows", f"{len(before)} rows"
        )
    absent = pd.Series(None, before.index)
    for column in dict.fromkeys([*before.columns, *after.columns]):
        old_values = _to_list(before.get(column, absent))
        new_values = _to_list(after.get(column, absent))
        for row, (old, new) in enumerate(zip(old_values, new_values, strict=True)):
            if new != old:
                field, entity = column if isinstance(column, tuple) else (column, None)
                return Cell(int(times[row]), entity, str(field), new, old)
    return Cell(int(times[0]), None, "(columns)", "other names or types", "as given")


def _to_list(column: pd.Series) -> list[Value]:
    """Return a column's values with None for each missing one, so that two gaps are equal."""
    return [None if pd.isna(value) else value for value in column.tolist()]
