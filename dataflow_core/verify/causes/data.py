"""Finds which late and revised source rows changed an output, by swapping each one alone."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import source_spans
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Mask
from dataflow_core.timeline.span import Span
from dataflow_core.verify.causes.findings import (
    MAX_ROWS_LISTED,
    Cause,
    Finding,
    Findings,
    RowKey,
    StaleRow,
    has_differences,
)
from dataflow_core.verify.causes.source_views import MergedView, SourceData, run_batch
from dataflow_core.verify.compare import Comparison, Results, compare_results


@dataclass(frozen=True)
class ChangedRows:
    """The rows of one source that are late, or those that are revised. They may have no effect.

    Attributes:
        mask: Marks the rows, as an (entities, bars) array over the source's block.
    """

    source: str
    cause: Cause
    mask: Mask


class _Candidate(NamedTuple):
    """One changed row that lies in the window of an output bar that differs.

    Attributes:
        entity_index: The row's entity, as an index into the arrays of the source's block.
        bar_index: The row's bar, likewise.
        output_bars: The positions of the differing output bars whose windows hold the row.
    """

    entity_index: int
    bar_index: int
    output_bars: list[int]


def find_changed_rows(merged: MergedView) -> list[ChangedRows]:
    """Return the rows that differ between what production saw and today, by source and cause.

    A row is late if production had none of the values that differ, or fewer of its events.
    Any other is revised.
    """
    groups = []
    for id, today in merged.today.items():
        changed, overwritten = [], []
        for name, seen in merged.seen[id].fields.items():
            differs = ~values.same_cells(seen, today.fields[name])
            changed.append(differs)
            overwritten.append(differs & ~values.is_missing(seen))
        is_revised = np.any(overwritten, axis=0) & ~merged.gained_events.get(id, np.False_)
        groups.append(ChangedRows(id, "late_data", np.any(changed, axis=0) & ~is_revised))
        groups.append(ChangedRows(id, "revised_data", is_revised))
    return [group for group in groups if group.mask.any()]


@dataclass(frozen=True)
class DataExperiment:
    """The swap from the data that the bars of one merged view saw to today's, in a batch run.

    A swap's *effect* is the comparison of each output before and after it.

    Attributes:
        plan: Production's graph for one output group, opened on today's data.
        span: The bars of research's batch.
        on_seen: The batch run on `merged.seen`.
        on_today: The batch run on today's data.
        findings: Where the causes are recorded.
    """

    plan: Plan
    span: Span
    merged: MergedView
    on_seen: Results
    on_today: Results
    tolerance: float
    findings: Findings

    def explain(self, groups: list[ChangedRows]) -> None:
        """Record a finding for each group of rows that changes an output, and list its rows."""
        bars = list(self.merged.decided_at)
        joint_effect = self._compare(self.on_seen, self.on_today, bars)
        if not has_differences(joint_effect):
            return
        effects = []
        if len(groups) > 1:
            effects = [self._effect_of_group(group, self.span, bars) for group in groups]
        if not any(map(has_differences, effects)):
            # There is one group, or the groups matter only together.
            effects = [joint_effect] * len(groups)
        for group, effect in zip(groups, effects, strict=True):
            if has_differences(effect):
                finding = self.findings.get_or_add(group.cause, group.source).add_effect(effect)
                self._list_rows_with_effect(group, effect, finding)

    def _compare(self, left: Results, right: Results, bars: list[int]) -> dict[str, Comparison]:
        labels = dict.fromkeys(self.plan.outputs, self.plan.grid.labels(np.array(bars)))
        return compare_results(left, right, labels, self.tolerance)

    def _run(self, data: SourceData, span: Span) -> Results:
        """Return a batch run on this data. The two runs that exist already are not repeated."""
        if span == self.span and data is self.merged.seen:
            return self.on_seen
        if span == self.span and data is self.merged.today:
            return self.on_today
        return run_batch(self.plan, data, span)

    def _effect_of_group(
        self, group: ChangedRows, span: Span, bars: list[int]
    ) -> dict[str, Comparison]:
        """Return the effect on `bars` of swapping just these rows, in a batch over `span`.

        Rows can mask one another, so they are tried from both ends of the swap: undone in today's
        data and, if that changes nothing, applied to the data that production saw.
        """
        seen, today = self.merged.seen, self.merged.today
        undone = self._run(_replace_rows(today, seen, group), span)
        effect = self._compare(undone, self._run(today, span), bars)
        if has_differences(effect):
            return effect
        on_seen = self._run(seen, span)
        applied = self._run(_replace_rows(seen, today, group), span)
        return self._compare(on_seen, applied, bars)

    def _has_effect_alone(self, group: ChangedRows, candidate: _Candidate) -> bool:
        """Return whether swapping one row changes an output. A short batch is tried first."""
        mask = np.zeros_like(group.mask)
        mask[candidate.entity_index, candidate.bar_index] = True
        one_row, bars = replace(group, mask=mask), candidate.output_bars
        if has_differences(self._effect_of_group(one_row, Span(bars[0], bars[-1] + 1), bars)):
            return True
        # A node that breaks its contract shows a row's effect only in the whole batch.
        if all(step.is_builtin for step in self.plan.steps):
            return False
        return has_differences(self._effect_of_group(one_row, self.span, bars))

    def _list_rows_with_effect(
        self, group: ChangedRows, effect: dict[str, Comparison], finding: Finding
    ) -> None:
        """Add to the finding each row of the group that changes an output on its own."""
        today = self.merged.today[group.source]
        candidates = list(self._find_candidates(group, effect))
        any_listed, untried = False, 0
        for candidate in candidates:
            if _row_key(today, candidate) in finding.rows:
                any_listed = True
            elif len(finding.rows) >= MAX_ROWS_LISTED:
                untried += 1
            elif len(candidates) == 1 or self._has_effect_alone(group, candidate):
                self._list_row(group.source, candidate, finding)
                any_listed = True
        finding.more_rows += untried
        if not any_listed and not untried:
            # The rows matter only together, so all are listed.
            for candidate in candidates[: MAX_ROWS_LISTED - len(finding.rows)]:
                self._list_row(group.source, candidate, finding)

    def _find_candidates(
        self, group: ChangedRows, effect: dict[str, Comparison]
    ) -> Iterator[_Candidate]:
        """Yield the rows of the group that lie in the window of a differing bar, oldest first."""
        labels = np.concatenate([comparison.differing_labels() for comparison in effect.values()])
        bars = self.plan.grid.floor(np.unique(labels))
        windows = [source_spans(self.plan, Span.bar(int(bar)))[group.source] for bar in bars]
        starts, stops = np.array([(window.start, window.stop) for window in windows]).T
        first = self.merged.today[group.source].span.start
        for bar_index in np.flatnonzero(group.mask.any(axis=0)):
            position = first + bar_index
            if output_bars := bars[(starts <= position) & (position < stops)].tolist():
                for entity_index in np.flatnonzero(group.mask[:, bar_index]):
                    yield _Candidate(int(entity_index), int(bar_index), output_bars)

    def _list_row(self, source: str, candidate: _Candidate, finding: Finding) -> None:
        """Add one row to the finding, with its old and new values and when it became known."""
        seen, today = self.merged.seen[source], self.merged.today[source]
        entity_index, bar_index, output_bars = candidate
        label, entity = _row_key(today, candidate)
        changed_fields = {}
        for name in today.fields:
            old = values.to_python(seen.fields[name], entity_index, bar_index)
            new = values.to_python(today.fields[name], entity_index, bar_index)
            if repr(old) != repr(new):
                changed_fields[name] = (old, new)
        versions = self.plan.readers[source].rows(Span.bar(today.span.start + bar_index))
        known_times = versions.known_by(self.plan.as_of).of_entity(entity).known_at
        needed_at = self.merged.decided_at[output_bars[0]]
        missed = known_times[known_times > needed_at]
        known_at: int | None
        # A late row is dated by the first version that came too late, any other by its last.
        if finding.cause == "late_data" and len(missed):
            known_at = int(missed[0])
        else:
            known_at = int(known_times[-1]) if len(known_times) else None
        finding.rows[label, entity] = StaleRow(label, entity, needed_at, known_at, changed_fields)


def _row_key(block: Block, candidate: _Candidate) -> RowKey:
    entity = None if block.entities is None else str(block.entities[candidate.entity_index])
    return block.grid.label(block.span.start + candidate.bar_index), entity


def _replace_rows(base: SourceData, other: SourceData, rows: ChangedRows) -> SourceData:
    """Return `base`, with the values that `other` has for these rows."""
    block, replacement = base[rows.source], other[rows.source].fields
    fields = {f: np.where(rows.mask, replacement[f], array) for f, array in block.fields.items()}
    return {**base, rows.source: block.with_fields(fields)}
