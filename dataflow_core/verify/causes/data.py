"""Finds which late and revised source rows changed an output, by swapping each one alone."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import source_spans
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, entity_count
from dataflow_core.graph.data.leads import Lead, find_leads
from dataflow_core.graph.data.values import Mask
from dataflow_core.graph.source import source_embargo, steps_ahead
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
from dataflow_core.verify.compare import Comparison, Results, Value, compare_results


@dataclass(frozen=True)
class ChangedRows:
    """The rows of one source that are late, or those that are revised. They may have no effect.

    Attributes:
        mask: Marks the rows, as an (entities, bars) array from the first bar of the source's
            block. With `ahead=` it has as many more bars as the block's last one reads.
        leads: For each field of the block, the rows' field and how many bars ahead it is read.
    """

    source: str
    cause: Cause
    mask: Mask
    leads: Mapping[str, Lead]

    def cells(self, field: str, block: Block) -> Mask:
        """Return a mask of the cells in which one field of the source's block holds these rows."""
        first = self.leads[field].steps
        return self.mask[:, first : first + len(block.span)]


class _Candidate(NamedTuple):
    """One changed row that lies in the window of an output bar that differs.

    Attributes:
        entity_index: The row's entity, as an index into the arrays of the source's block.
        bar_index: The row's own bar, counted from the block's first.
        cells: The changed cells that hold it in those windows, as (field, bar index), oldest first.
        output_bars: The positions of the differing output bars whose windows hold the row.
    """

    entity_index: int
    bar_index: int
    cells: list[tuple[str, int]]
    output_bars: list[int]


def find_changed_rows(plan: Plan, merged: MergedView) -> list[ChangedRows]:
    """Return the rows that differ between what production saw and today, by source and cause.

    A row is late if production had none of the values that differ, or fewer of its events.
    Any other is revised.
    """
    groups = []
    for id, today in merged.today.items():
        ahead = steps_ahead(plan.graph.steps[id].node)
        leads = find_leads(today.fields, ahead)
        shape = entity_count(today.entities), len(today.span) + ahead
        changed, overwritten = np.zeros(shape, bool), np.zeros(shape, bool)
        for name, seen in merged.seen[id].fields.items():
            differs = ~values.same_cells(seen, today.fields[name])
            own_bars = slice(leads[name].steps, leads[name].steps + len(today.span))
            changed[:, own_bars] |= differs
            overwritten[:, own_bars] |= differs & ~values.is_missing(seen)
        is_revised = overwritten & ~merged.gained_events.get(id, np.False_)
        groups.append(ChangedRows(id, "late_data", changed & ~is_revised, leads))
        groups.append(ChangedRows(id, "revised_data", is_revised, leads))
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
                self._list_row(group, candidate, finding)
                any_listed = True
        finding.more_rows += untried
        if not any_listed and not untried:
            # The rows matter only together, so all are listed.
            for candidate in candidates[: MAX_ROWS_LISTED - len(finding.rows)]:
                self._list_row(group, candidate, finding)

    def _find_candidates(
        self, group: ChangedRows, effect: dict[str, Comparison]
    ) -> Iterator[_Candidate]:
        """Yield the rows of the group that lie in the window of a differing bar, oldest first."""
        labels = np.concatenate([comparison.differing_labels() for comparison in effect.values()])
        bars = self.plan.grid.floor(np.unique(labels))
        windows = [source_spans(self.plan, Span.bar(int(bar)))[group.source] for bar in bars]
        starts, stops = np.array([(window.start, window.stop) for window in windows]).T
        seen, today = self.merged.seen[group.source], self.merged.today[group.source]
        differs = {f: ~values.same_cells(seen.fields[f], today.fields[f]) for f in group.leads}
        oldest_first = sorted(group.leads.items(), key=lambda item: -item[1].steps)
        for bar_index in np.flatnonzero(group.mask.any(axis=0)).tolist():
            holders = [(name, bar_index - lead.steps) for name, lead in oldest_first]
            holders = [(name, index) for name, index in holders if 0 <= index < len(today.span)]
            positions = np.array([[today.span.start + index] for _, index in holders])
            # For each cell that holds such a row, the differing bars in whose windows it lies.
            is_read = (starts <= positions) & (positions < stops)
            is_changed = np.array([differs[name][:, index] for name, index in holders]).T
            counts = is_changed & is_read.any(axis=1) & group.mask[:, [bar_index]]
            for entity_index in np.flatnonzero(counts.any(axis=1)).tolist():
                cells = list(itertools.compress(holders, counts[entity_index]))
                output_bars = bars[is_read[counts[entity_index]].any(axis=0)].tolist()
                yield _Candidate(entity_index, bar_index, cells, output_bars)

    def _list_row(self, group: ChangedRows, candidate: _Candidate, finding: Finding) -> None:
        """Add one row to the finding, with its old and new values and when it became known."""
        seen, today = self.merged.seen[group.source], self.merged.today[group.source]
        entity_index, bar_index, cells, output_bars = candidate
        label, entity = _row_key(today, candidate)
        changed_fields: dict[str, tuple[Value, Value]] = {}
        for name, index in cells:
            old = values.to_python(seen.fields[name], entity_index, index)
            new = values.to_python(today.fields[name], entity_index, index)
            changed_fields.setdefault(group.leads[name].field, (old, new))
        bar = Span.bar(today.span.start + bar_index)
        versions = self.plan.readers[group.source].rows(bar).over(bar).known_by(self.plan.as_of)
        if (oldest := cells[0][1]) < bar_index:
            # Read ahead, it is the version that was known at that earlier bar's decision.
            embargo = source_embargo(self.plan.graph.steps[group.source].node) or 0
            versions = versions.known_by(today.grid.completion(today.span.start + oldest) + embargo)
        known_times = versions.of_entity(entity).known_at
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
    fields = {
        name: np.where(rows.cells(name, block), replacement[name], array)
        for name, array in block.fields.items()
    }
    return {**base, rows.source: block.with_fields(fields)}
