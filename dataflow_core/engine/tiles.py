"""`Tile`, with which users say how to cut a run, and the cuts of time and columns that it means."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

from dataflow_core.errors import DataFlowError, require_whole_number
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration
from dataflow_core.timeline.span import Span

# Some entities, or some fields.
Names: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True)
class Tile:
    """How to cut a run into pieces. Every way gives the same bits.

    >>> Tile("MS", entities=100, fields=[["bid", "ask"], ["volume"]]).entities
    100

    Attributes:
        time: A number of bars, a duration such as "7D", or a period such as "MS" for months.
        entities: How many run together, or the groups by name.
        fields: How many run together, or the groups by name.
    """

    time: int | Duration | None = None
    entities: int | Sequence[Sequence[str | int]] | None = None
    fields: int | Sequence[Sequence[str]] | None = None


def as_tile(tile: Tile | int | Duration | None) -> Tile:
    """Return a `tile=` argument as a `Tile`. Anything but a `Tile` is a cut of time."""
    return tile if isinstance(tile, Tile) else Tile(tile)


@dataclass(frozen=True)
class ColumnCut:
    """A way to cut entities or fields: into groups of a size, or into groups listed by name."""

    groups: int | tuple[Names, ...]

    def split(self, names: Names) -> list[Names]:
        """Cut these names into groups that keep their order. Unlisted names make one more."""
        if isinstance(self.groups, int):
            size = self.groups
            return [names[first : first + size] for first in range(0, len(names), size)]
        # Backwards, so that a name which is listed twice belongs to its first group.
        listed = reversed(list(enumerate(self.groups)))
        numbers = {name: number for number, group in listed for name in group}
        groups: list[list[object]] = [[] for _ in range(len(self.groups) + 1)]
        for name in names:
            groups[numbers.get(name, -1)].append(name)
        return [tuple(group) for group in groups if group]


def column_cut(tile: Tile, kind: Literal["entities", "fields"]) -> ColumnCut | None:
    """Return how a tile cuts its entities or its fields, or None if it leaves them whole."""
    given = getattr(tile, kind)
    if given is None:
        return None
    if not isinstance(given, list | tuple):
        return ColumnCut(require_whole_number(given, f"A tile's number of {kind}"))
    if not all(isinstance(group, list | tuple) for group in given):
        raise DataFlowError(f"A tile's {kind} are a number, or lists such as [['a'], ['b']].")
    return ColumnCut(tuple(map(tuple, given)))


def time_tiles(
    wanted: Mapping[str, Span], grids: Mapping[str, Grid], size: int | Duration | None
) -> Iterator[dict[str, Span]]:
    """Yield consecutive tiles that cover the wanted bars. All streams are cut at the same times."""
    next_edge = _edge_finder(grids, size, grids[next(iter(wanted))].tz)
    rest = dict(wanted)
    while rest := {name: span for name, span in rest.items() if span}:
        end = next_edge(rest)
        tile = {
            name: span if end is None else span & Span(span.start, grids[name].first_from(end))
            for name, span in rest.items()
        }
        yield {name: span for name, span in tile.items() if span}
        rest = {name: Span(span.start + len(tile[name]), span.stop) for name, span in rest.items()}


def _edge_finder(
    grids: Mapping[str, Grid], size: int | Duration | None, tz: str
) -> Callable[[Mapping[str, Span]], int | None]:
    """Return a function from the bars that remain to the time at which their first tile ends.

    A number counts bars of the densest stream. A duration or a period is anchored like a grid.
    """
    if size is None:
        return lambda rest: None
    if isinstance(size, Duration):
        edges = Frequency.parse(size, what="tile").bin_grid(tz)

        def next_edge(rest: Mapping[str, Span]) -> int:
            first = min(grids[name].label(span.start) for name, span in rest.items())
            return edges.label(edges.first_from(first + 1))

        return next_edge
    bars = require_whole_number(size, "tile")
    return lambda rest: min(
        (grids[name].label(span.start + bars) for name, span in rest.items() if len(span) > bars),
        default=None,
    )
