"""The ways in which `check` tries to make one node break its contract."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from dataflow_core.engine.column_groups import Selection
from dataflow_core.engine.tiles import Names
from dataflow_core.errors import NodeError
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.values import Mask
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import Cell, Value
from dataflow_core.verify.contract.altered_inputs import Filling, replacing_bars
from dataflow_core.verify.contract.bar_choice import ordinary_bars, unusual_bars
from dataflow_core.verify.contract.baseline import Rerun, select_columns
from dataflow_core.verify.contract.isolated_node import IsolatedNode
from dataflow_core.verify.contract.violations import Violation


@dataclass(frozen=True)
class Probes:
    """Randomised tests of one node. Each `find_` method returns the first violation that it meets.

    Attributes:
        effort: About the number of bars that are run alone.
        longest_tile: The most bars that are run as one tile. None allows all of them.
    """

    isolated: IsolatedNode
    random: np.random.Generator
    effort: int
    longest_tile: int | None = None

    def find_side_effects(self) -> tuple[Violation | None, Violation | None]:
        """Run the node again, and return whether it changed its input, and whether its result."""
        watched: list[tuple[pd.DataFrame, pd.DataFrame]] = []

        def watch(frame: pd.DataFrame) -> None:
            watched.append((frame, frame.copy()))

        nondeterminism = self.isolated.find_nondeterminism(partial(replace, watch=watch))
        for after, before in watched:
            if not (after.equals(before) and after.index.names == before.index.names):
                cell, advice = (
                    _changed_cell(before, after),
                    "Work on x.copy(), or return a new frame.",
                )
                return self.isolated.violation("mutates_input", cell, advice), nondeterminism
        return None, nondeterminism

    def find_by_cutting(self) -> Violation | None:
        """Run single bars and tiles alone, and return a violation if that changes them.

        If the node reads both ways, future peeking is what is reported.
        """
        for span in self._sample_spans():
            if violation := self.isolated.diagnose(span):
                return self._prefer_peeking(violation)
        return None

    def find_by_replacing(self) -> Violation | None:
        """Replace the inputs outside many bars' windows, and return a violation if one changes."""
        for bar, replaced, filling in self._bars_moved_by_replacing():
            violation = self.isolated.diagnose(Span.bar(bar))
            if violation := violation or self._find_peeking_at(bar, replaced, filling):
                return self._prefer_peeking(violation)
        return None

    def find_peeking_at_unusual_bars(self) -> Violation | None:
        """Return a violation if an unusual bar reads later ones. A short window is let pass."""
        isolated = self.isolated
        for bar in map(Span.bar, unusual_bars(isolated, self.random, self.effort).tolist()):
            # A bar alone is the cheaper run, and is right if nothing outside its window is read.
            if isolated.may_differ_alone(bar) and (cell := isolated.difference_without_future(bar)):
                return isolated.peeking_violation(cell)
        return None

    def find_peeking_at_another_future(self) -> Violation | None:
        """Enlarge all later values, and return a violation if an earlier bar changes.

        That moves any statistic of the whole input, even where the real future hardly does.
        """
        isolated, span = self.isolated, self.isolated.span
        if isolated.step.changes_grid:
            return None
        for stop in (span.start + len(span) // 5 + 1, span.start + len(span) * 4 // 5 + 1):
            later = isolated.call.inputs[0].span.positions() >= stop
            change = replacing_bars(later, "enlarged", self.random)
            with suppress(NodeError):
                if cell := isolated.real_difference(Rerun(change, np.arange(span.start, stop))):
                    return isolated.peeking_violation(cell)
        return None

    def find_column_mixing(self) -> Violation | None:
        """Return a violation if a per-entity or per-field node differs on part of its columns."""
        isolated = self.isolated
        for columns in self._sample_selections():
            rerun = Rerun(partial(_select_inputs, columns), isolated.span.positions(), columns)
            try:
                cell = isolated.real_difference(rerun)
            except NodeError as error:
                cell = isolated.error_cell(isolated.span, error)
            if cell:
                advice = f"Remove per_{'entity' if columns.entities else 'field'}=True."
                return isolated.violation("not_separable", cell, advice)
        return None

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
        isolated, span = self.isolated, self.isolated.span
        bars = [
            choose(isolated, self.random, self.effort) for choose in (unusual_bars, ordinary_bars)
        ]
        yield from map(Span.bar, pd.unique(np.concatenate(bars)).tolist())
        for _ in range(self.effort // 16):
            start = int(self.random.integers(span.start, span.stop))
            length = int((self.longest_tile or len(span)) ** self.random.random()) + 1
            yield Span(start, start + length) & span

    def _bars_moved_by_replacing(self) -> Iterator[tuple[int, Mask, Filling]]:
        """Yield bars that changed though their windows did not, each with its pattern.

        Each pattern keeps one window of input bars, replaces the next few, and so on. One run
        tests every bar whose window was kept, so a few dozen cover every bar of a long history.
        """
        isolated, window = self.isolated, self.isolated.step.node.window
        if isolated.step.changes_grid or isolated.step.is_builtin:
            return
        offsets = np.arange(len(isolated.call.inputs[0].span))
        most_runs = self.effort // 4
        # As long a stretch as still lets the runs cover every bar, to catch a far reach too.
        stretch = min(window + 6, max(most_runs - window, 6))
        fillings: dict[Filling, int] = {"missing": stretch, "shuffled": min(stretch, 3)}
        for filling, length in fillings.items():
            for shift in self.random.permutation(window + length)[:most_runs]:
                phase = (offsets + shift) % (window + length)
                replaced, ends_kept_window = phase >= window, phase == window - 1
                # The input begins with `window - 1` bars of warm-up, which the output lacks.
                intact_bars = isolated.span.positions()[ends_kept_window[window - 1 :]]
                rerun = Rerun(replacing_bars(replaced, filling, self.random), intact_bars)
                moved = []
                with suppress(NodeError):
                    moved = isolated.differences(rerun)[:1] if len(intact_bars) else []
                if moved and not isolated.is_known_rounding(moved[0]):
                    yield moved[0].bar, replaced, filling

    def _find_peeking_at(self, bar: int, replaced: Mask, filling: Filling) -> Violation | None:
        """Return a violation if a bar changes when only later bars are replaced.

        Cutting the future off left this bar alone, but another future might not.
        """
        later = replaced & (self.isolated.call.inputs[0].span.positions() > bar)
        for _ in range(3 if filling == "shuffled" else 1):
            rerun = Rerun(replacing_bars(later, filling, self.random), np.array([bar]))
            with suppress(NodeError):
                if cell := self.isolated.real_difference(rerun):
                    return self.isolated.peeking_violation(cell)
        return None

    def _prefer_peeking(self, violation: Violation) -> Violation:
        """Return future peeking in the place of a short window, if the node does that too.

        A node that looks both ways may first be caught looking back.
        """
        isolated = self.isolated
        if violation.kind == "short_window":
            anywhere = ordinary_bars(isolated, self.random, self.effort)[: self.effort // 16]
            for bar in [*anywhere, *unusual_bars(isolated, self.random, self.effort // 2)]:
                if cell := isolated.difference_without_future(Span(isolated.span.start, bar + 1)):
                    return isolated.peeking_violation(cell)
        return violation


def _select_inputs(columns: Selection, call: Call) -> Call:
    return replace(call, inputs=tuple(select_columns(block, columns) for block in call.inputs))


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
