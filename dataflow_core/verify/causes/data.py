"""Which late and revised rows changed an output. Each is tried alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dataflow_core.engine.batch.single_bar import source_spans
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Mask
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.findings import Cause, Finding, Findings, StaleRow, differ
from dataflow_core.verify.causes.source_views import Data, Stretch, run_on
from dataflow_core.verify.compare import Comparison, Results, compare_results

# Beyond this many rows of one cause and source, the rest are tried only together and not listed.
MOST_ROWS_LISTED = 200


@dataclass(frozen=True)
class Suspects:
    source: str
    cause: Cause
    cells: Mask


def suspects_in(stretch: Stretch) -> list[Suspects]:
    """A row is late if production had none of the values that differ, or fewer of its events."""
    suspects = []
    for id, today in stretch.today.items():
        changed, revised = [], []
        for name, seen in stretch.seen[id].fields.items():
            changed.append(~values.same_cells(seen, today.fields[name]))
            revised.append(changed[-1] & ~values.is_missing(seen))
        is_revised = np.any(revised, axis=0) & ~stretch.grown.get(id, np.False_)
        suspects.append(Suspects(id, "late_data", np.any(changed, axis=0) & ~is_revised))
        suspects.append(Suspects(id, "revised_data", is_revised))
    return [group for group in suspects if group.cells.any()]


@dataclass(frozen=True)
class DataSwap:
    """The swap from what one stretch of bars saw to today's data, in a batch over `span`."""

    lane: Plan
    span: Span
    stretch: Stretch
    on_seen: Results
    on_today: Results
    tolerance: float

    def explain(self, suspects: list[Suspects], findings: Findings) -> None:
        bars = list(self.stretch.decided_at)
        together = self._compare(self.on_seen, self.on_today, bars)
        if not differ(together):
            return
        effects = [
            self._effect(group, self.span, bars) if len(suspects) > 1 else together
            for group in suspects
        ]
        if not any(map(differ, effects)):
            effects = [together] * len(suspects)
        for group, effect in zip(suspects, effects, strict=True):
            if differ(effect):
                finding = findings.of(group.cause, group.source).count(effect)
                self._name_rows(group, effect, finding)

    def _compare(self, left: Results, right: Results, bars: list[int]) -> dict[str, Comparison]:
        labels = self.lane.grid.labels(np.array(bars))
        return compare_results(
            left, right, dict.fromkeys(self.lane.outputs, labels), self.tolerance
        )

    def _effect(self, group: Suspects, span: Span, bars: list[int]) -> dict[str, Comparison]:
        """Rows can mask one another, so they are tried from both ends of the swap."""
        seen, today = self.stretch.seen, self.stretch.today
        undone = self._run(_mixed(today, seen, group), span)
        effect = self._compare(undone, self._run(today, span), bars)
        if differ(effect):
            return effect
        return self._compare(
            self._run(seen, span), self._run(_mixed(seen, today, group), span), bars
        )

    def _run(self, data: Data, span: Span) -> Results:
        if span == self.span and (data is self.stretch.seen or data is self.stretch.today):
            return self.on_seen if data is self.stretch.seen else self.on_today
        return run_on(self.lane, data, span)

    def _name_rows(self, group: Suspects, effect: dict[str, Comparison], finding: Finding) -> None:
        today = self.stretch.today[group.source]
        candidates = list(self._reaching(group, effect))
        named, untried = False, []
        for row, column, bars in candidates:
            if self._key(today, row, column) in finding.rows:
                named = True
            elif len(finding.rows) >= MOST_ROWS_LISTED:
                untried.append((row, column))
            elif len(candidates) == 1 or differ(self._effect_of_one(group, row, column, bars)):
                self._list(group.source, row, column, bars[0], finding)
                named = True
        finding.more_rows += len(untried)
        if not named and not untried:
            for row, column, bars in candidates[: MOST_ROWS_LISTED - len(finding.rows)]:
                self._list(group.source, row, column, bars[0], finding)

    def _effect_of_one(
        self, group: Suspects, row: int, column: int, bars: list[int]
    ) -> dict[str, Comparison]:
        cells = np.zeros_like(group.cells)
        cells[row, column] = True
        one = Suspects(group.source, group.cause, cells)
        # A node that breaks its contract shows a row's effect only in the whole batch.
        narrow = self._effect(one, Span(bars[0], bars[-1] + 1), bars)
        trusted = all(step.is_builtin for step in self.lane.steps)
        return narrow if trusted or differ(narrow) else self._effect(one, self.span, bars)

    def _reaching(
        self, group: Suspects, effect: dict[str, Comparison]
    ) -> Iterator[tuple[int, int, list[int]]]:
        """Each suspect row, with the changed bars whose windows hold it."""
        grid = self.lane.grid
        labels = np.concatenate([comparison.differing_labels() for comparison in effect.values()])
        bars = grid.floor(np.unique(labels))
        windows = [source_spans(self.lane, Span.bar(int(bar)))[group.source] for bar in bars]
        starts, stops = np.array([(window.start, window.stop) for window in windows]).T
        first = self.stretch.today[group.source].span.start
        for column in np.flatnonzero(group.cells.any(axis=0)):
            reached = bars[(starts <= first + column) & (first + column < stops)].tolist()
            for row in np.flatnonzero(group.cells[:, column]) if reached else ():
                yield int(row), int(column), reached

    @staticmethod
    def _key(block: Block, row: int, column: int) -> tuple[int, str | None]:
        entity = None if block.entities is None else str(block.entities[row])
        return block.grid.label(block.span.start + column), entity

    def _list(self, source: str, row: int, column: int, bar: int, finding: Finding) -> None:
        seen, today = self.stretch.seen[source], self.stretch.today[source]
        key = self._key(today, row, column)
        pairs = {
            name: (
                values.to_python(seen.fields[name], row, column),
                values.to_python(today.fields[name], row, column),
            )
            for name in today.fields
        }
        rows = self.lane.readers[source].rows(Span.bar(today.span.start + column))
        rows = rows.known_by(self.lane.as_of).of_entity(key[1])
        needed_at = self.stretch.decided_at[bar]
        missed = rows.known_at[rows.known_at > needed_at]
        stamps = missed[:1] if finding.cause == "late_data" and len(missed) else rows.known_at[-1:]
        changed = {name: pair for name, pair in pairs.items() if repr(pair[0]) != repr(pair[1])}
        known_at = int(stamps[0]) if len(stamps) else None
        finding.rows[key] = StaleRow(*key, needed_at, known_at, changed)


def _mixed(base: Data, other: Data, group: Suspects) -> Data:
    block, replacement = base[group.source], other[group.source].fields
    fields = {f: np.where(group.cells, replacement[f], array) for f, array in block.fields.items()}
    return {**base, group.source: block.with_fields(fields)}
