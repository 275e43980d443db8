"""The `AsOfJoin` node, which carries the latest values of one stream onto the grid of another."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dataflow_core.graph.call import Call, ForecastEffect, Ports
from dataflow_core.graph.data.block import Block, Entities, require_shared_entity
from dataflow_core.graph.node import Builtin
from dataflow_core.nodes.columns import collect_fields
from dataflow_core.nodes.shifts import latest_present
from dataflow_core.timeline.durations import Length, parse_length
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration, Ints
from dataflow_core.timeline.span import Span
from dataflow_core.timeline.wall_clock import add_length, offset_range


class AsOfJoin(Builtin):
    """Join to each bar of `left` the latest value of each field of `right`, from any grid.

    A value counts once its bar is complete, and for `tolerance` after that; then the field is
    missing. Missing values are skipped. The result has the grid, the entities and the fields of
    `left`, with those of `right` beside them. A `right` without entities serves every entity.

    Args:
        tolerance: Such as "90min", "3D" or "1 month". Days and months are those of the calendar
            in the zone of `right`.
        prefix: Put before the names of `right`'s fields.
    """

    per_entity = True
    _changes_grid = True
    _joins_as_of = True
    _inputs = Ports(("left", "right"), 2)
    # A pickle of release 0.1 holds nanoseconds.
    _tolerance: Length | int

    def __init__(self, tolerance: Duration, prefix: str = "") -> None:
        self.tolerance, self.prefix = tolerance, prefix
        self._tolerance = parse_length(tolerance, "AsOfJoin's tolerance")

    @property
    def _length(self) -> Length:
        tolerance = self._tolerance
        return tolerance if isinstance(tolerance, Length) else Length(nanoseconds=tolerance)

    def _effect_on_forecasts(self) -> ForecastEffect:
        return "keeps"

    def _grid(self, grids: Sequence[Grid]) -> Grid:
        return grids[0]

    def _entities(self, inputs: Sequence[Entities]) -> Entities:
        require_shared_entity(inputs[0], inputs[1])
        return inputs[0] or inputs[1]

    def _eligible_bars(self, bars: Ints, grid: Grid, right: Grid) -> tuple[Ints, Ints]:
        """Return the oldest and the newest bar of `right` whose value each of `bars` may take."""
        moments = grid.completions(bars)
        length = self._length
        slack = offset_range(right.tz) if length.months or length.days else 0
        longest = length.elapsed(days_in_month=31) + slack
        shortest = length.elapsed(days_in_month=28) - slack
        oldest = right.bins_of(moments - longest)
        if shortest < longest and len(bars):
            # Between these two lengths, each bar of `right` has to be asked when it expires.
            first, stop = int(oldest[0]), int(right.bins_of(moments[-1:] - shortest)[0])
            expiries = find_expiries(self, right, np.arange(first, stop))
            oldest = first + np.searchsorted(np.maximum.accumulate(expiries), moments)
        return oldest, right.completed_by(moments)

    def _needs(self, span: Span, grid: Grid, input_grids: Sequence[Grid]) -> list[Span]:
        right = input_grids[1]
        oldest, _ = self._eligible_bars(np.array([span.start]), grid, right)
        stop = right.first_incomplete(grid.completion(span.stop - 1))
        return [span, Span(int(oldest[0]), stop)]

    def _apply(self, call: Call) -> Block:
        entities = self._entities([block.entities for block in call.inputs])
        left, right = call.inputs
        oldest, newest = self._eligible_bars(call.span.positions(), call.grid, right.grid)
        first = right.span.start
        carried = {
            f"{self.prefix}{name}": latest_present(array, oldest - first, newest - first)
            for name, array in right.fields.items()
        }
        blocks = left, Block(call.grid, call.span, right.entities, carried)
        pairs = [pair for block in blocks for pair in block.for_entities(entities).fields.items()]
        return Block(call.grid, call.span, entities, collect_fields(pairs, "Set prefix=."))


def find_expiries(join: AsOfJoin, right: Grid, bars: Ints) -> Ints:
    """Return the last moment at which the value of each of these bars of `right` counts."""
    return add_length(right.completions(bars), join._length, right.tz)  # noqa: SLF001
