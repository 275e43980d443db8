"""The ways in which `check` tries to make one node break its contract."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dataflow_core.engine.batch.step_runner import Selection, compute_checked
from dataflow_core.engine.batch.tile_runner import Names
from dataflow_core.errors import NodeError
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array, Mask
from dataflow_core.graph.graph import blame_node
from dataflow_core.timeline.moments import Ints, local_days
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import Cell, compare
from dataflow_core.verify.contract.isolated_node import Breach, Trial

_MOST_COMBS = 96


@dataclass(frozen=True)
class Probes:
    """`effort` is about the number of bars that are run alone."""

    trial: Trial
    random: np.random.Generator
    effort: int

    def mutation(self) -> Breach | None:
        trial = self.trial
        watched: list[tuple[pd.DataFrame, pd.DataFrame]] = []
        trial.run(replace(trial.call, watch=lambda frame: watched.append((frame, frame.copy()))))
        for after, before in watched:
            if not (after.equals(before) and after.index.names == before.index.names):
                advice = "Work on x.copy(), or return a new frame."
                return trial.breach("mutates_input", _changed_cell(before, after), advice)
        return None

    def across_time(self, combs: bool = True) -> Breach | None:
        """Bars run alone, tiles, and inputs changed outside the window. Peeking goes first."""
        for span in self._spans():
            if breach := self.trial.judge(span):
                return self._peeking_instead(breach)
        for bar, changed in self._moved_by_combs() if combs else ():
            if breach := self.trial.judge(Span.bar(bar)) or self._future_matters(bar, changed):
                return self._peeking_instead(breach)
        return None

    def across_columns(self) -> Breach | None:
        trial, node = self.trial, self.trial.step.node
        entities = trial.step.entities([block.entities for block in trial.call.inputs]) or ()
        fields = {tuple(block.fields) for block in trial.call.inputs}
        splits = [Selection(entities=part) for part in self._parts(entities) if node.per_entity]
        if node.per_field and len(fields) == 1:
            splits += [Selection(fields=part) for part in self._parts(fields.pop())]
        for columns in splits:
            advice = f"Remove per_{'entity' if columns.entities else 'field'}=True."
            call = replace(trial.call, inputs=tuple(_only(b, columns) for b in trial.call.inputs))
            try:
                with blame_node(trial.step.id):
                    got = compute_checked(trial.step, call, columns)
            except NodeError as error:
                return trial.breach("not_separable", trial.failed_cell(trial.span, error), advice)
            for actual, whole in zip(got, trial.whole, strict=True):
                if cell := trial.first(
                    compare(actual, _only(whole, columns), None, trial.tolerance)
                ):
                    return trial.breach("not_separable", cell, advice)
        return None

    def with_gaps(self) -> Trial:
        """The same node, on inputs from which cells, bars and runs of bars are taken out."""
        inputs = []
        for block in self.trial.call.inputs:
            shape = next(iter(block.fields.values())).shape
            rate = min(0.03, 0.3 / self.trial.step.node.window)
            absent = (self.random.random(shape) < rate) | (self.random.random(shape[1]) < rate / 2)
            absent[:, 1:] |= absent[:, :-1] & (self.random.random(shape)[:, 1:] < 0.3)
            inputs.append(block.map(lambda array: values.keep_where(~absent, array)))  # noqa: B023
        return self.trial.on(replace(self.trial.call, inputs=tuple(inputs)))

    def _parts(self, names: Names) -> list[Names]:
        if len(names) < 2:
            return []
        shuffled = [names[at] for at in self.random.permutation(len(names))]
        halves = shuffled[: len(names) // 2], shuffled[len(names) // 2 :]
        parts = [(name,) for name in shuffled[: self.effort // 8]]
        return [*parts, *(tuple(n for n in names if n in half) for half in halves if len(half) > 1)]

    def _spans(self) -> Iterator[Span]:
        span = self.trial.span
        for bar in self._bars():
            yield Span.bar(int(bar))
        for _ in range(self.effort // 16):
            start = int(self.random.integers(span.start, span.stop))
            yield Span(start, start + int(len(span) ** self.random.random()) + 1) & span

    def _bars(self) -> Ints:
        """Bars at random, and those where leaks hide: beside gaps and where a period ends."""
        span, call = self.trial.span, self.trial.call
        bars = span.positions()
        days = local_days(call.grid.labels(bars), call.grid.tz)
        months = days.astype("M8[D]").astype("M8[M]").astype(np.int64)
        kinds = [_near_changes(days), _near_changes(months), _near_changes(months // 12)]
        for block in call.inputs:
            if block.grid.has_bars_of(call.grid):
                gaps = [values.is_missing(array) for array in block.over(span).fields.values()]
                kinds.append(_near_changes(np.concatenate(gaps)))
        picked = [self._some(bars[kind], self.effort // 8) for kind in kinds]
        return np.asarray(pd.unique(np.concatenate([self._some(bars, self.effort // 2), *picked])))

    def _some(self, bars: Ints, most: int) -> Ints:
        return self.random.permutation(bars)[:most]

    def _moved_by_combs(self) -> Iterator[tuple[int, Mask]]:
        """Change many stretches of the input at once, and yield bars outside them that moved.

        One run tests every bar whose window falls between two stretches, so a few dozen runs
        cover every bar of a long history.
        """
        trial, window = self.trial, self.trial.step.node.window
        if trial.step.changes_grid or trial.step.is_builtin:
            return
        at = np.arange(len(trial.call.inputs[0].span))
        combs = [(gap, shift) for gap in (1, window + 6) for shift in range(window + gap)]
        for pick in self.random.permutation(len(combs))[:_MOST_COMBS]:
            gap, shift = combs[pick]
            changed = (at + shift) % (window + gap) >= window
            intact = trial.span.positions()[
                ((at + shift) % (window + gap) == window - 1)[window - 1 :]
            ]
            for cell in self._effect(changed, intact):
                yield trial.call.grid.first_from(cell.label), changed

    def _effect(self, changed: Mask, bars: Ints) -> list[Cell]:
        trial = self.trial
        inputs = []
        for block in trial.call.inputs:
            # Values from other bars are of the right type and size, and bring gaps with them.
            columns = np.where(
                changed, self.random.permutation(len(changed)), np.arange(len(changed))
            )
            inputs.append(block.map(lambda array: array[:, columns]))  # noqa: B023
        try:
            got = trial.run(replace(trial.call, inputs=tuple(inputs))) if len(bars) else ()
        except NodeError:
            return []
        labels = trial.call.grid.labels(bars)
        pairs = zip(got, trial.whole, strict=False)
        cells = (next(compare(a, b, labels, trial.tolerance).cells(), None) for a, b in pairs)
        return [cell for cell in cells if cell]

    def _future_matters(self, bar: int, changed: Mask) -> Breach | None:
        """Cutting the future off left this bar alone, but another future might not."""
        later = self.trial.call.inputs[0].span.positions() > bar
        for _ in range(4):
            for cell in self._effect(changed & later, np.array([bar])):
                return self.trial.peeking(cell)
        return None

    def _peeking_instead(self, breach: Breach) -> Breach:
        """A node that looks both ways may first be caught looking back."""
        if breach.kind == "short_window":
            for bar in self._bars()[:: max(self.effort // 24, 1)]:
                if cell := self.trial.differs_without_future(Span.bar(int(bar))):
                    return self.trial.peeking(cell)
        return breach


def _near_changes(series: Array) -> Mask:
    changes = np.atleast_2d(series[..., 1:] != series[..., :-1]).any(axis=0)
    return np.asarray(np.append(changes, False) | np.append(False, changes))


def _only(block: Block, columns: Selection) -> Block:
    block = block if block.entities is None else block.for_entities(columns.entities)
    return block.select(columns.fields) if columns.fields else block


def _changed_cell(before: pd.DataFrame, after: pd.DataFrame) -> Cell:
    times = pd.DatetimeIndex(before.index.get_level_values(0)).as_unit("ns").asi8
    if not after.index.equals(before.index) or after.index.names != before.index.names:
        return Cell(
            int(times[0]), None, "(index)", f"{len(after)} other rows", f"{len(before)} rows"
        )
    for column in dict.fromkeys([*before.columns, *after.columns]):
        old, new = (frame.get(column, pd.Series(None, before.index)) for frame in (before, after))
        pairs = [[None if pd.isna(v) else v for v in side.tolist()] for side in (new, old)]
        for row, (now, then) in enumerate(zip(*pairs, strict=True)):
            if now != then:
                field, entity = column if isinstance(column, tuple) else (column, None)
                return Cell(int(times[row]), entity, str(field), now, then)
    return Cell(int(times[0]), None, "(columns)", "other names or types", "as given")
