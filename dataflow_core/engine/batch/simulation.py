"""Compute each bar from what was known at its decision time, in as few batch runs as possible.

A batch as of its last decision is right for all of its bars, unless a row that one of them reads
arrives after that bar's decision. So time is cut at just those arrivals.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from typing_extensions import override

from dataflow_core.engine.batch.tile_runner import run_tile
from dataflow_core.engine.column_groups import NO_GROUPS, ColumnGroups
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import output_groups, source_spans
from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data.block import Block, Entities, join_in_time
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Node
from dataflow_core.graph.source import Reader, open_on_rows, source_delay
from dataflow_core.timeline.durations import Length, parse_wait
from dataflow_core.timeline.moments import Duration, Ints
from dataflow_core.timeline.span import Span
from dataflow_core.timeline.wall_clock import add_length


def simulate_tile(
    plan: Plan, wanted: Mapping[str, Span], embargo: int, groups: ColumnGroups = NO_GROUPS
) -> dict[str, Block]:
    """Return the wanted bars of each stream, each from what was known at its decision time.

    The plan must have no node with a carry. Its `as_of` caps every decision time.
    """
    plan = plan.with_embargo(embargo)
    blocks: dict[str, Block] = {}
    for output_group in output_groups(replace(plan, outputs=tuple(wanted))):
        for span in dict.fromkeys(wanted[name] for name in output_group.outputs):
            outputs = tuple(name for name in output_group.outputs if wanted[name] == span)
            blocks |= _simulate_group(replace(output_group, outputs=outputs), span, embargo, groups)
    return {name: blocks[name] for name in wanted}


def _simulate_group(
    output_group: Plan, bars: Span, embargo: int, groups: ColumnGroups
) -> dict[str, Block]:
    if not bars:
        return run_tile(output_group, output_group.on(bars))
    pieces = [
        run_tile(plan, plan.on(stretch), groups)
        for plan, stretch in plan_stretches(output_group, bars, embargo)
    ]
    blocks = {}
    for name in output_group.outputs:
        with blame_node(name):
            blocks[name] = _join_stretches([piece[name] for piece in pieces], bars)
    return blocks


def plan_stretches(output_group: Plan, bars: Span, embargo: int) -> Iterator[tuple[Plan, Span]]:
    """Cut the bars where late rows arrive, and yield each stretch with the plan as known then."""
    grid, readers = output_group.grid, dict(output_group.readers)
    # For each bar that is the first to see late rows: by source, the newest bar among those rows.
    arrivals: dict[int, dict[str, int]] = {}
    for id, span in source_spans(output_group, bars).items():
        source, reader = output_group.graph.steps[id].node, output_group.readers[id]
        delay = source_delay(source)
        if delay is None or delay > embargo or isinstance(reader, DelayedReader):
            with blame_node(id):
                rows = reader.rows(span)
            # In memory, since each stretch reads it again.
            readers[id] = open_on_rows(source, rows)
            for bar, newest in zip(*_late_arrivals(rows, output_group, embargo), strict=True):
                arrivals.setdefault(int(bar), {})[id] = int(newest)
    output_group = replace(output_group, readers=readers)
    for stretch in _cut_at_arrivals(output_group, bars, arrivals):
        moment = grid.completion(stretch.stop - 1) + embargo
        as_of = moment if output_group.as_of is None else min(moment, output_group.as_of)
        yield output_group.at(as_of), stretch


def _join_stretches(pieces: Sequence[Block], bars: Span) -> Block:
    """Join the stretches' blocks, with floats going straight into the array that a frame can keep.

    That spares a copy. `join_in_time` does not do so itself, since a block that is pickled
    would carry both arrays.
    """
    first = pieces[0]
    floats = dict.fromkeys(first.fields, "float")
    if len(pieces) == 1 or any((p.entities, p.kinds) != (first.entities, floats) for p in pieces):
        return join_in_time(pieces)
    whole = first.empty_like(bars)
    for name, array in whole.fields.items():
        np.concatenate([piece.fields[name] for piece in pieces], axis=1, out=array)
    return whole


def _late_arrivals(rows: Rows, output_group: Plan, embargo: int) -> tuple[Ints, Ints]:
    """Return the bars that are the first to see some late rows, and the newest such row of each."""
    grid = output_group.grid
    bars, known_at = rows.latest_by_bar()
    suspects = bars[known_at - embargo > rows.grid.completions(bars)]
    rows = rows.at_bars(suspects)
    needed_by = grid.completed_by(rows.grid.completions(rows.position) - 1) + 1
    seen_by = grid.completed_by(rows.known_at - embargo - 1) + 1
    late = np.flatnonzero(seen_by > needed_by)[::-1]
    arrivals, newest = np.unique(seen_by[late], return_index=True)
    return arrivals, rows.position[late[newest]]


def _cut_at_arrivals(
    output_group: Plan, bars: Span, arrivals: Mapping[int, Mapping[str, int]]
) -> list[Span]:
    """Cut the bars at each late row that falls into the window of the stretch's first bar."""
    starts = [bars.start]
    windows = source_spans(output_group, Span.bar(bars.start))
    for bar in sorted(arrivals):
        reaches = any(newest >= windows[id].start for id, newest in arrivals[bar].items())
        if bars.start < bar < bars.stop and reaches:
            starts.append(bar)
            windows = source_spans(output_group, Span.bar(bar))
    return [Span(*edges) for edges in zip(starts, [*starts[1:], bars.stop], strict=True)]


class DelayedReader(Reader):
    """A reader whose every row is known `delay` later than in the source's reader that it wraps."""

    def __init__(self, source: Node, reader: Reader, delay: Length) -> None:
        self._source, self._reader, self._delay = source, reader, delay
        self.grid, self.entities, self.kinds = reader.grid, reader.entities, reader.kinds

    @override
    def extent(self, as_of: int | None) -> Span:
        extent = self._reader.extent(as_of)
        return extent if as_of is None else self._load(extent).extent(as_of)

    @override
    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        reader = self._reader if as_of is None else self._load(span)
        return reader.read(span, as_of, entities, fields)

    @override
    def rows(self, span: Span) -> Rows:
        rows = self._reader.rows(span)
        return replace(rows, known_at=add_length(rows.known_at, self._delay, self.grid.tz))

    @override
    def count_left_out(self, after: int | None, until: int | None, pieces: int) -> dict[str, int]:
        return self._reader.count_left_out(after, until, pieces)

    def _load(self, span: Span) -> Reader:
        """Return a reader that holds the delayed rows of these bars."""
        return open_on_rows(self._source, self.rows(span))


def with_delays(plan: Plan, delays: Mapping[str, Duration] | None) -> Plan:
    """Return the plan in which the named sources are later by these durations."""
    readers = dict(plan.readers)
    for id, delay in (delays or {}).items():
        if id not in readers:
            raise DataFlowError(
                f"delays names {id!r}, which is no source of these outputs: {choices(id, readers)}"
            )
        wait = parse_wait(delay, f"The delay of {id!r}")
        readers[id] = DelayedReader(plan.graph.steps[id].node, readers[id], wait)
    return replace(plan, readers=readers)
