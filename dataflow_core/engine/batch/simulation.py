"""Each bar from what was known at its decision time, in as few batch runs as that allows.

A batch as of its last decision is right for all of its bars, unless a row that one of them reads
arrives after that bar's decision. So time is cut at just those arrivals.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dataflow_core.engine.batch.single_bar import output_groups, source_spans
from dataflow_core.engine.batch.tile import run_tile
from dataflow_core.engine.batch.tile_runner import Axis
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data.block import Block, Entities, join_in_time
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.source import Reader, Source, open_on_rows, source_delay
from dataflow_core.timeline.moments import Duration, Ints, duration_ns
from dataflow_core.timeline.span import Span


def simulate_tile(
    plan: Plan, wanted: Mapping[str, Span], embargo: int, axes: tuple[Axis, ...] = ()
) -> dict[str, Block]:
    """The plan has no node with a carry. Its `as_of` caps every decision time."""
    blocks: dict[str, Block] = {}
    for lane in output_groups(replace(plan, outputs=tuple(wanted))):
        for span in dict.fromkeys(wanted[name] for name in lane.outputs):
            outputs = tuple(name for name in lane.outputs if wanted[name] == span)
            blocks |= _simulate_lane(replace(lane, outputs=outputs), span, embargo, axes)
    return {name: blocks[name] for name in wanted}


def _simulate_lane(
    lane: Plan, bars: Span, embargo: int, axes: tuple[Axis, ...]
) -> dict[str, Block]:
    if not bars:
        return run_tile(lane, lane.on(bars))
    grid, readers = lane.grid, dict(lane.readers)
    arrivals: dict[int, dict[str, int]] = {}
    for id, span in source_spans(lane, bars).items():
        source, reader = lane.graph.steps[id].node, lane.readers[id]
        assert isinstance(source, Source)
        delay = source_delay(source)
        if delay is None or delay > embargo or isinstance(reader, DelayedReader):
            with blame_node(id):
                rows = reader.rows(span)
            # In memory, since each stretch reads it again.
            readers[id] = open_on_rows(source, rows)
            for bar, newest in zip(*_late_arrivals(rows, lane, embargo), strict=True):
                arrivals.setdefault(int(bar), {})[id] = int(newest)
    lane, pieces = replace(lane, readers=readers), []
    for stretch in _stretches(lane, bars, arrivals):
        moment = grid.completion(stretch.stop - 1) + embargo
        as_of = moment if lane.as_of is None else min(moment, lane.as_of)
        pieces.append(run_tile(lane.at(as_of), lane.on(stretch), axes))
    blocks = {}
    for name in lane.outputs:
        with blame_node(name):
            blocks[name] = _joined([piece[name] for piece in pieces], bars)
    return blocks


def _joined(pieces: Sequence[Block], bars: Span) -> Block:
    """Floats go straight into the array that the result's frame keeps, which spares a copy.

    `join_in_time` does not do so itself, since a block that is pickled would carry both arrays.
    """
    first = pieces[0]
    floats = dict.fromkeys(first.fields, "float")
    if len(pieces) == 1 or any((p.entities, p.kinds) != (first.entities, floats) for p in pieces):
        return join_in_time(pieces)
    whole = first.empty_like(bars)
    for name, array in whole.fields.items():
        np.concatenate([piece.fields[name] for piece in pieces], axis=1, out=array)
    return whole


def _late_arrivals(rows: Rows, lane: Plan, embargo: int) -> tuple[Ints, Ints]:
    """The bars that are the first to see some late rows, and the newest such row of each."""
    grid = lane.grid
    bars, known_at = rows.latest_by_bar()
    suspects = bars[known_at - embargo > rows.grid.completions(bars)]
    rows = rows.at_bars(suspects)
    needed_by = grid.completed_by(rows.grid.completions(rows.position) - 1) + 1
    seen_by = grid.completed_by(rows.known_at - embargo - 1) + 1
    late = np.flatnonzero(seen_by > needed_by)[::-1]
    arrivals, newest = np.unique(seen_by[late], return_index=True)
    return arrivals, rows.position[late[newest]]


def _stretches(lane: Plan, bars: Span, arrivals: Mapping[int, Mapping[str, int]]) -> list[Span]:
    starts = [bars.start]
    windows = source_spans(lane, Span.bar(bars.start))
    for bar in sorted(arrivals):
        reaches = any(newest >= windows[id].start for id, newest in arrivals[bar].items())
        if bars.start < bar < bars.stop and reaches:
            starts.append(bar)
            windows = source_spans(lane, Span.bar(bar))
    return [Span(*edges) for edges in zip(starts, [*starts[1:], bars.stop], strict=True)]


class DelayedReader(Reader):
    """A source whose every row is known so much later."""

    def __init__(self, reader: Reader, delay: int) -> None:
        self._reader, self._delay = reader, delay
        self.grid, self.entities, self.kinds = reader.grid, reader.entities, reader.kinds

    def extent(self, as_of: int | None) -> Span:
        return self._reader.extent(None if as_of is None else as_of - self._delay)

    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        earlier = None if as_of is None else as_of - self._delay
        return self._reader.read(span, earlier, entities, fields)

    def rows(self, span: Span) -> Rows:
        rows = self._reader.rows(span)
        return replace(rows, known_at=rows.known_at + self._delay)


def with_delays(plan: Plan, delays: Mapping[str, Duration] | None) -> Plan:
    readers = dict(plan.readers)
    for id, delay in (delays or {}).items():
        if id not in readers:
            raise DataFlowError(
                f"delays names {id!r}, which is no source of these outputs: {choices(id, readers)}"
            )
        readers[id] = DelayedReader(readers[id], duration_ns(delay, f"The delay of {id!r}"))
    return replace(plan, readers=readers)
