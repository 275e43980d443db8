"""Cutting a run into tiles."""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dataflow_core.engine.batch.tile_runner import Axis
from dataflow_core.errors import DataFlowError, whole_number
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration
from dataflow_core.timeline.span import Span

Spans = Mapping[str, Span]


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

    @property
    def _axes(self) -> tuple[Axis, ...]:
        axes = []
        kinds: tuple[Literal["entities", "fields"], ...] = ("entities", "fields")
        for kind in kinds:
            given = getattr(self, kind)
            if isinstance(given, list | tuple):
                if not all(isinstance(group, list | tuple) for group in given):
                    raise DataFlowError(
                        f"A tile's {kind} are a number, or lists such as [['a'], ['b']]."
                    )
                axes.append(Axis(kind, tuple(map(tuple, given))))
            elif given is not None:
                axes.append(Axis(kind, whole_number(given, f"A tile's number of {kind}")))
        return tuple(axes)


def as_tile(tile: Tile | int | Duration | None) -> Tile:
    return tile if isinstance(tile, Tile) else Tile(tile)


def time_tiles(
    wanted: Spans, grids: Mapping[str, Grid], size: int | Duration | None
) -> Iterator[dict[str, Span]]:
    """Consecutive tiles that cover the wanted bars. Streams on other grids are cut alike."""
    end_of_next = _cutter(grids, size, grids[next(iter(wanted))].tz)
    left = dict(wanted)
    while left := {name: span for name, span in left.items() if span}:
        end = end_of_next(left)
        tile = {
            name: span if end is None else span & Span(span.start, grids[name].first_from(end))
            for name, span in left.items()
        }
        yield {name: span for name, span in tile.items() if span}
        left = {name: Span(span.start + len(tile[name]), span.stop) for name, span in left.items()}


def _cutter(
    grids: Mapping[str, Grid], size: int | Duration | None, tz: str
) -> Callable[[Spans], int | None]:
    """A number counts bars of the densest stream; a duration or period is anchored like a grid."""
    if size is None:
        return lambda left: None
    if isinstance(size, str | dt.timedelta | np.timedelta64):
        edges = Frequency.parse(size, what="tile").bins(tz)

        def next_edge(left: Spans) -> int:
            first = min(grids[name].label(span.start) for name, span in left.items())
            return edges.label(edges.first_from(first + 1))

        return next_edge
    bars = whole_number(size, "tile")
    return lambda left: min(
        (grids[name].label(span.start + bars) for name, span in left.items() if len(span) > bars),
        default=None,
    )
