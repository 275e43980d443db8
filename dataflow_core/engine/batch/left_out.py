"""Count the source rows that a run puts in no bar, so that none goes missing without a word.

The count follows each row's time through the plan's grids, and runs no node. So it is the same
however the run is cut into tiles, cached or spread over workers.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Container, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from dataflow_core.engine.batch.routes import (
    Route,
    find_routes,
    find_taken_rows,
    may_leave_out,
    unmatched_entities,
)
from dataflow_core.engine.batch.simulation import DelayedReader
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.tiles import Tile, time_tiles
from dataflow_core.errors import listing, plural, warn
from dataflow_core.graph.data import values
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.data.values import Mask
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Node
from dataflow_core.graph.source import Reader, is_event_source, source_delay, steps_ahead
from dataflow_core.timeline.exchange import ExchangeGrid
from dataflow_core.timeline.moments import Ints
from dataflow_core.timeline.span import EMPTY, Span

_REASONS = {
    "outside sessions": "outside the sessions of {}",
    "duplicate": "another row has the same time and entity",
    "late": "known only after the bar was decided. A longer embargo would wait",
    "unfinished": "the last bar is not yet complete",
    "ahead": "already known, but for bars that are not yet complete. To read such rows from the "
    "bars before them, give the source ahead={}",
    "unmatched": "its left input lacks the entities {}",
    "passed over": "a newer row came before the next bar, or the tolerance had run out",
}
# Where rows are read a tile at a time, they are counted in as many pieces, but no more than this.
_MOST_PIECES = 256
_BARS_PER_LOOK_AHEAD = 1024


class Omission(NamedTuple):
    """Why a node leaves out rows of a source. `detail` completes the wording of the `reason`."""

    source: str
    node: str
    reason: str
    detail: str = ""


Omissions: TypeAlias = Counter[Omission]


def describe(omissions: Omissions) -> list[str]:
    """Return a note for each kind of row that was left out."""
    notes = []
    for (source, node, reason, detail), count in (+omissions).items():
        rows = plural(count, "row") + ("" if node == source else f" of {source!r}")
        notes.append(f"{node!r} leaves out {rows}: {_REASONS[reason].format(detail)}.")
    return notes


def describe_losses(omissions: Omissions) -> list[str]:
    """Return the notes on rows that are no routine part of joining, waiting or deduplicating."""
    return describe(Counter({k: n for k, n in omissions.items() if k.reason == "outside sessions"}))


def has_sessions(plan: Plan) -> bool:
    """Return whether a stream of the plan follows an exchange, without which nothing is lost."""
    return any(isinstance(grid, ExchangeGrid) for grid in plan.grids.values())


def report(
    plan: Plan,
    start: int | None,
    end: int | None,
    embargo: int | None = None,
    tile: Tile | None = None,
) -> list[str]:
    """Return the notes on the rows that a run left out, and warn of those that are lost.

    An open side of the interval takes in all rows.
    """
    wanted = {name: plan.wanted(name, start, end) for name in plan.outputs}
    ends = [(plan.grids[name], span) for name, span in wanted.items() if span]
    after = min((grid.completion(span.start - 1) for grid, span in ends), default=start)
    until = max((grid.completion(span.stop - 1) for grid, span in ends), default=end)
    tiles = itertools.islice(time_tiles(wanted, plan.grids, tile and tile.time), _MOST_PIECES)
    counter = RowCounter(plan, embargo, pieces=max(len(list(tiles)), 1))
    omissions = counter.count(None if start is None else after, None if end is None else until)
    if plan.as_of is not None:
        omissions += count_known_ahead(plan, plan.as_of, end)
    for note in describe_losses(omissions):
        warn(note)
    return describe(omissions)


def count_known_ahead(plan: Plan, moment: int, end: int | None = None) -> Omissions:
    """Count the rows that are known at a moment, for later bars that are labelled before `end`.

    Only a source with `ahead=` can read those, so it is not counted.
    """
    omissions: Omissions = Counter()
    for id, reader in plan.readers.items():
        source = plan.graph.steps[id].node
        if source_delay(source) is not None or steps_ahead(source):
            continue
        with blame_node(id):
            first, count, reach = reader.grid.first_incomplete(moment), 0, 0
            stop = min(reader.extent(None).stop, reader.grid.span(None, end).stop)
            # The bar under way has events that were known no earlier than they happened.
            later = Span(first + is_event_source(source), stop)
            # A stored table may go on for years, so it is read only while known rows come.
            size = len(later) if reader.in_memory else _BARS_PER_LOOK_AHEAD
            while piece := later & Span(later.start, later.start + size):
                if not len(rows := _distinct_rows(reader.rows(piece).known_by(moment), source)):
                    break
                count, reach = count + len(rows), int(rows.position[-1]) - first + 1
                later = Span(piece.stop, later.stop)
        omissions[Omission(id, id, "ahead", str(reach))] = count
    return +omissions


def warn_of_losses(plan: Plan, start: int | None, end: int | None) -> None:
    """Warn of the rows that a run lost, where the run has no result to hold the other notes."""
    if has_sessions(plan):
        report(plan, start, end)


class RowCounter:
    """A counter of the rows that a plan leaves out.

    Args:
        embargo: If given, rows that miss their bar's decision count too.
        pieces: In how many pieces to read a source, to bound the memory.
    """

    def __init__(self, plan: Plan, embargo: int | None = None, pieces: int = 1) -> None:
        self._plan, self._embargo, self._pieces = plan, embargo, pieces
        self._routes = find_routes(plan)

    def count(self, after: int | None, until: int | None, skip: Container[str] = ()) -> Omissions:
        """Count among the rows with `after < time <= until`, of all sources but those to `skip`.

        None leaves a side open.
        """
        omissions: Omissions = Counter()
        for id in (id for id in self._plan.readers if id not in skip):
            with blame_node(id):
                omissions += self._count_unparsed(id, after, until)
                for route in self._routes:
                    if route.source == id:
                        # Routes that begin alike find the same rows, which count once.
                        omissions |= self._count_on_route(route, after, until)
        return omissions

    def count_pushed(self, source: str, bar: int, known_at: int, rows: int) -> Omissions:
        """Count the rows of one pushed bar, if they are left out."""
        omissions: Omissions = Counter()
        for route in self._routes:
            if route.source == source:
                found = self._follow(route, np.array([bar]), np.array([known_at]), False)
                omissions |= Counter({key: rows for key, mask in found if mask[0]})
        return omissions

    def _count_unparsed(self, id: str, after: int | None, until: int | None) -> Omissions:
        """Count the rows that the source itself left out, as it parsed its table."""
        reader = self._plan.readers[id]
        calendar = reader.grid.calendar if isinstance(reader.grid, ExchangeGrid) else ""
        until = self._plan.as_of if until is None else until
        return Counter(
            {
                Omission(id, id, reason, calendar): count
                for reason, count in reader.count_left_out(after, until, self._pieces).items()
            }
        )

    def _count_on_route(self, route: Route, after: int | None, until: int | None) -> Omissions:
        """Count the rows that one route leaves out. Only bars that can hold any are read."""
        plan, reader = self._plan, self._plan.readers[route.source]
        source = plan.graph.steps[route.source].node
        delay, embargo = source_delay(source), self._embargo
        can_be_late = embargo is not None and (
            delay is None or delay > embargo or isinstance(reader, DelayedReader)
        )
        if not (route.bins or route.join or can_be_late):
            return Counter()
        bars = _find_bars(plan, route, after, until)
        omissions: Omissions = Counter()
        ends_with_data = until is None
        for piece in bars.cut(self._pieces):
            if can_be_late and not route.join and self._has_late_rows(reader, piece):
                suspects = piece
            else:
                suspects = self._find_suspects(route, piece, ends_with_data)
            if not suspects:
                continue
            rows = _distinct_rows(reader.rows(suspects).over(suspects).known_by(plan.as_of), source)
            for key, mask in self._follow(route, rows.position, rows.known_at, ends_with_data):
                omissions[key] += int(mask.sum())
            if route.join:
                omissions += _count_unjoined(plan, route, rows, suspects)
        return omissions

    def _has_late_rows(self, reader: Reader, bars: Span) -> bool:
        rows = reader.rows(bars).over(bars)
        decided_at = rows.grid.completions(rows.position) + (self._embargo or 0)
        return bool((rows.known_at > decided_at).any())

    def _find_suspects(self, route: Route, bars: Span, ends_with_data: bool) -> Span:
        """Return those of a source's bars whose punctual rows the grids alone may leave out."""
        plan = self._plan
        has_gaps = any(isinstance(plan.grids[id], ExchangeGrid) for id in route.bins)
        if has_gaps or (route.join and may_leave_out(plan, route, bars)):
            return bars
        if not (ends_with_data and route.bins):
            return EMPTY
        finished = min(plan.grids[id].completion(plan.stops[id] - 1) for id in route.bins)
        return bars & Span(plan.grids[route.source].first_incomplete(finished), bars.stop)

    def _follow(
        self, route: Route, bars: Ints, known_at: Ints, ends_with_data: bool
    ) -> Iterator[tuple[Omission, Mask]]:
        """Yield each way in which a route's bins leave out rows, with a mask of those rows."""
        plan, source = self._plan, route.source
        # A bar has a row for each entity, so the grids are asked once for each bar.
        is_first = np.diff(bars, prepend=bars[:1] - 1) > 0
        bar_of_row = np.cumsum(is_first) - 1
        moments = plan.grids[source].completions(bars[is_first])
        is_kept = np.ones(len(moments), bool)
        for id in route.bins:
            grid = plan.grids[id]
            bins = grid.bins_of(moments)
            checks = {}
            if isinstance(grid, ExchangeGrid):
                has_bar = (moments > grid.bin_starts(bins)) & grid.contains(bins)
                checks[Omission(source, id, "outside sessions", grid.calendar)] = has_bar
            if ends_with_data:
                checks[Omission(source, id, "unfinished")] = bins < plan.stops[id]
            for omission, passes in checks.items():
                yield omission, (is_kept & ~passes)[bar_of_row]
                is_kept &= passes
            moments = grid.completions(bins)
        # A join takes a late row at one of its later bars.
        if self._embargo is not None and not route.join:
            is_late = known_at > moments[bar_of_row] + self._embargo
            yield Omission(source, (source, *route.bins)[-1], "late"), is_kept[bar_of_row] & is_late


def _find_bars(plan: Plan, route: Route, after: int | None, until: int | None) -> Span:
    """Return the source's bars with `after < completion <= until`.

    An open side ends with the source or, before a join, with the join's own bars. The rows of a
    source with `ahead=` are not missed beyond the present, or beyond the data that is binned.
    """
    grid, limit = plan.grids[route.source], route.join or route.source
    is_ahead = steps_ahead(plan.graph.steps[route.source].node)
    if is_ahead and route.bins and not route.join:
        limit = plan.graph.steps[route.bins[0]].inputs[0]
    if after is None:
        after = plan.grids[limit].completion(plan.extents[limit].start - 1)
    if until is None:
        until = plan.grids[limit].completion(plan.extents[limit].stop - 1)
    if is_ahead and plan.as_of is not None:
        until = min(until, plan.as_of)
    return Span(grid.first_incomplete(after), grid.first_incomplete(until))


def _distinct_rows(rows: Rows, source: Node) -> Rows:
    """Return the rows that hold a value, without those that only revise an earlier one."""
    rows = rows.take(~np.all([values.is_missing(array) for array in rows.fields.values()], axis=0))
    return rows if is_event_source(source) else rows.take(rows.begins_cell())


def _count_unjoined(plan: Plan, route: Route, rows: Rows, bars: Span) -> Omissions:
    """Count the rows, which are those of `bars`, that the join at a route's end never takes."""
    join = plan.graph.steps[route.join or ""]
    unmatched = unmatched_entities(plan, join)
    is_unmatched = np.array([name in unmatched for name in rows.entities or [None]])[rows.entity]
    names = listing(sorted(map(str, unmatched)))
    counts = {Omission(route.source, join.id, "unmatched", names): int(is_unmatched.sum())}
    if join.inputs[1] == route.source:
        is_passed_over = ~is_unmatched & ~find_taken_rows(plan, join, rows, bars)
        counts[Omission(route.source, join.id, "passed over")] = int(is_passed_over.sum())
    return Counter(counts)
