"""`AheadReader` gives each bar the values of later bars, as they were known at its decision."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from typing_extensions import override

from dataflow_core.errors import DataFlowError, require_whole_number
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.data.leads import add_leads
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.source import Reader
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import EMPTY, Span

# Each step is a field, so a slip such as a duration in seconds would exhaust the memory.
MOST_STEPS_AHEAD = 10_000


def check_ahead(ahead: int | None) -> int | None:
    """Return a source's `ahead=` as an int or None, or raise if it is no number of bars."""
    if ahead is None:
        return None
    steps = require_whole_number(ahead, "ahead, a number of bars,")
    if steps > MOST_STEPS_AHEAD:
        raise DataFlowError(
            f"ahead is {steps:,}, but each step adds a field, and the limit is "
            f"{MOST_STEPS_AHEAD:,}. It counts bars: give the longest step that is forecast."
        )
    return steps


class AheadReader(Reader):
    """A reader that adds `temp+1` to `temp+N` beside each field `temp` of another.

    At the bar t, `temp+h` is the latest version of the bar t + h that was known at t's decision
    time. No later row changes it, so it is the same in every mode. `temp` is read as ever.

    Args:
        steps: N, the source's `ahead=`.
        embargo: Nanoseconds from a bar's completion until it is decided.
        delay: None if the rows' own knowledge times hold. Otherwise each row counts as known so
            many nanoseconds after the completion of the bar that lies N before it.
    """

    def __init__(self, reader: Reader, steps: int, embargo: int, delay: int | None) -> None:
        self._reader, self._steps, self._embargo, self._delay = reader, steps, embargo, delay
        self._leads = add_leads(reader.kinds, steps)
        self.grid, self.entities, self.in_memory = reader.grid, reader.entities, reader.in_memory
        self.kinds = {name: reader.kinds[lead.field] for name, lead in self._leads.items()}

    @override
    def with_embargo(self, embargo: int) -> Reader:
        if embargo == self._embargo:
            return self
        reader = copy.copy(self)
        reader._embargo = embargo  # noqa: SLF001
        return reader

    @override
    def extent(self, as_of: int | None) -> Span:
        bars = self._reader.extent(None) if as_of is None else self._find_known_bars(as_of)
        return Span(bars.start - self._steps, bars.stop) if bars else EMPTY

    @override
    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        leads = [self._leads[name] for name in fields]
        stored = list(dict.fromkeys(lead.field for lead in leads))
        read_each_step = self._read_vintages if self._delay is None else self._read_plan
        by_step = dict(read_each_step(span, as_of, entities, stored))
        arrays = {lead.name: by_step[lead.steps].fields[lead.field] for lead in leads}
        return Block(self.grid, span, entities, arrays)

    @override
    def rows(self, span: Span) -> Rows:
        rows = self._reader.rows(self._reach(span))
        if self._delay is None:
            return rows
        return replace(rows, known_at=self._stated_times(rows.position))

    @override
    def count_left_out(self, after: int | None, until: int | None, pieces: int) -> dict[str, int]:
        return self._reader.count_left_out(after, until, pieces)

    def _reach(self, span: Span) -> Span:
        """Return the bars whose rows these bars read."""
        return Span(span.start, span.stop + self._steps) if span else span

    def _stated_times(self, bars: Ints) -> Ints:
        """Return when the rows of these bars are known, if they have no such time themselves."""
        return self.grid.completions(bars - self._steps) + (self._delay or 0)

    def _decision_times(self, span: Span) -> Ints:
        return self.grid.completions(span.positions()) + self._embargo

    def _find_known_bars(self, as_of: int) -> Span:
        """Return the bars with a row known by `as_of`, as far as a complete bar can read them."""
        now = self.grid.first_incomplete(as_of - (self._delay or 0))
        if self._delay is None:
            # A reader need not look beyond the present, so the bars after it are asked for.
            coming = self._reader.rows(Span(now, now + self._steps)).known_by(as_of).position
            bars = self._reader.extent(as_of)
            bars |= Span(int(coming[0]), int(coming[-1]) + 1) if len(coming) else EMPTY
        else:
            bars = self._reader.extent(None)
        return bars & Span(bars.start, now + self._steps)

    def _read_plan(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Iterator[tuple[int, Block]]:
        """Yield each step with its values, for rows of one version. They are views of one block."""
        plan = self._reader.read(self._reach(span), None, entities, fields)
        known_at, decided_at = self._stated_times(plan.span.positions()), self._decision_times(span)
        if as_of is not None:
            plan = _blank_bars(plan, known_at > as_of)
        yield 0, _shift(plan, span, 0)
        for step in range(1, self._steps + 1):
            is_late = known_at[step : step + len(span)] > decided_at
            yield step, _blank_bars(_shift(plan, span, step), is_late)

    def _read_vintages(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Iterator[tuple[int, Block]]:
        """Yield each step with its values, for rows that have knowledge times of their own."""
        reach = self._reach(span)
        rows, entity_indices = self._reader.rows(reach).known_by(as_of).of_entities(entities)
        rows = replace(rows, entities=entities, entity=entity_indices)
        first_to_know = span.start + np.searchsorted(self._decision_times(span), rows.known_at)
        # A row that the first bar knows is in time for all steps, which spares copies.
        longest = np.where(first_to_know == span.start, self._steps, rows.position - first_to_know)
        for step, known in self._gather(rows, longest.clip(0, self._steps), reach, fields):
            yield step, _shift(known, span, step)

    def _gather(
        self, rows: Rows, longest: Ints, bars: Span, fields: Sequence[str]
    ) -> Iterator[tuple[int, Block]]:
        """Yield each step, with the bars as the rows make them that are in time for it.

        `longest` has the longest step for which each row is. A later version is in time only for
        shorter steps, so this goes from the longest down, and writes the new rows over the old.
        """
        cells = rows.entity * len(bars) + (rows.position - bars.start)
        is_latest = np.ones(len(rows), bool)
        is_latest[:-1] = (cells[1:] != cells[:-1]) | (longest[1:] != longest[:-1])
        used = np.flatnonzero(is_latest)
        # Numpy sorts integers of 16 bits in linear time.
        used = used[np.argsort(longest[used].astype(np.int16), kind="stable")]
        by_step = np.split(used, np.searchsorted(longest[used], np.arange(1, self._steps + 1)))
        known = Block.blank(self.grid, bars, rows.entities, {f: self.kinds[f] for f in fields})
        for step, new in reversed(list(enumerate(by_step))):
            if len(new):
                known = known.map(np.copy)
                for name, array in known.fields.items():
                    array.reshape(-1)[cells[new]] = rows.fields[name][new]
            yield step, known


def _shift(block: Block, span: Span, steps: int) -> Block:
    """Return a view of a block that begins with `span`, with each bar's values from steps later."""
    return block.map(lambda array: array[:, steps : steps + len(span)], span)


def _blank_bars(block: Block, which: values.Mask) -> Block:
    """Return the block without the values of some bars. If there are none, it is not copied."""
    return block.map(lambda array: values.keep_where(~which, array)) if which.any() else block
