"""The `Resample` node, and the base of all nodes that aggregate short bars into longer ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from dataflow_core.errors import DataFlowError, require_whole_number
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array
from dataflow_core.graph.node import Builtin
from dataflow_core.nodes.aggregates import aggregate, require_known_aggregate
from dataflow_core.timeline.edges import HasEdges
from dataflow_core.timeline.frequency import Frequency
from dataflow_core.timeline.grid import FixedGrid, Grid, OwnGrid
from dataflow_core.timeline.moments import Duration, Ints, zone_name
from dataflow_core.timeline.span import Span
from dataflow_core.timeline.wall_clock import WallClockGrid


class Binning(Builtin, HasEdges):
    """The base of nodes whose output bars, the bins, each aggregate several input bars.

    A subclass calls `_set_bins` in `__init__`, and overrides `_aggregate_fields`.
    """

    per_entity = True
    _changes_grid = True
    _aggregates = True

    def _set_bins(
        self,
        freq: Duration,
        min_periods: int,
        tz: str | None,
        calendar: str | None,
        offset: Duration | None,
    ) -> None:
        """Check and store the arguments that define the bins. `Resample` documents them."""
        self.freq, self.tz, self.calendar, self.offset = freq, tz, calendar, offset
        self.min_periods = require_whole_number(min_periods, f"{self._title}'s min_periods")
        self._frequency = Frequency.parse(freq, calendar, offset)
        self._zone = zone_name(tz) if tz else None

    def _fix_edges(self) -> None:
        self._frequency = replace(self._frequency, on_wall_clock=False)

    def _grid(self, grids: Sequence[Grid]) -> Grid:
        (fine,) = grids
        coarse = self._frequency.bin_grid(self._zone or self._frequency.zone or fine.tz)
        if _typical_length(coarse) < 0.9 * _typical_length(fine):
            raise DataFlowError(
                f"It would resample {fine} to {coarse}, which are shorter. "
                "Use nodes.AsOfJoin to carry slow data onto a faster grid."
            )
        return coarse

    def _needs(self, span: Span, grid: Grid, input_grids: Sequence[Grid]) -> list[Span]:
        first, last = np.array([span.start]), np.array([span.stop - 1])
        moments = np.concatenate([grid.bin_starts(first), grid.completions(last)])
        start, stop = input_grids[0].completed_by(moments) + 1
        return [Span(int(start), int(stop))]

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        bars = call.span.positions()
        # A bin has two edges of its own, since an exchange's night may lie between two bins.
        # Every second result is then such a gap, and is dropped.
        moments = np.column_stack([call.grid.bin_starts(bars), call.grid.completions(bars)])
        edges = x.grid.completed_by(moments.ravel()) + 1 - x.span.start
        with np.errstate(all="ignore"):
            aggregated = self._aggregate_fields(x, edges)
        fields = {name: array[:, ::2] for name, array in aggregated.items()}
        return Block(call.grid, call.span, x.entities, fields)

    def _aggregate_fields(self, x: Block, edges: Ints) -> dict[str, Array]:
        """Return the output's fields, with a column for each pair of neighbouring `edges`."""
        raise NotImplementedError


def _typical_length(grid: Grid) -> float:
    """Return a bar's usual length in nanoseconds, or 0 on a grid whose bars have no length."""
    if isinstance(grid, FixedGrid | WallClockGrid):
        return grid.step
    if isinstance(grid, OwnGrid):
        return 0
    bars = np.arange(1, 13)
    return float(np.median(grid.completions(bars) - grid.beginnings(bars)))


class Resample(Binning):
    """Aggregate bars into longer ones, which are labelled and closed on the right.

    A bar goes to the bin in which it is completed, and a bin is emitted only once it is complete.
    Missing values are skipped; a bin with fewer than `min_periods` values, or none, is NaN.

    Args:
        freq: The new bars: "15min", "6h", "1D", "W-FRI", "MS", "QS-DEC"... Those that divide a
            day follow the local clock. With "B", the weekend goes to Monday's bar.
        how: "sum", "mean", "median", "min", "max", "std", "var", "count", "first" or "last";
            or a mapping from field to one of these, which leaves other fields out.
        tz: The zone whose days count. By default the input's.
        calendar: An exchange's code, such as "XNYS". Bars outside its sessions are left out, and
            counted in the result's notes.
        offset: Shifts the bars, as "30min" does to hours, "6h" to days, and "1W" to fortnights.
    """

    def __init__(
        self,
        freq: Duration,
        how: str | Mapping[str, str] = "mean",
        min_periods: int = 1,
        *,
        tz: str | None = None,
        calendar: str | None = None,
        offset: Duration | None = None,
    ) -> None:
        self._set_bins(freq, min_periods, tz, calendar, offset)
        self.how = dict(how) if isinstance(how, Mapping) else how
        self.per_field = not isinstance(how, Mapping)
        names = how.values() if isinstance(how, Mapping) else [how]
        for name in names:
            require_known_aggregate(name)

    def _aggregate_fields(self, x: Block, edges: Ints) -> dict[str, Array]:
        hows = self.how if isinstance(self.how, dict) else dict.fromkeys(x.fields, self.how)
        return {f: aggregate(x, f, edges, how, self.min_periods) for f, how in hows.items()}
