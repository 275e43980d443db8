"""The contract of a node that has a carry instead of a window, and so unbounded memory.

As with `Node`, subclasses override the members with a leading underscore. Everyone else uses the
functions at the end of this file.
"""

# ruff: noqa: SLF001 (The functions call the hooks that this file defines.)

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.node import Builtin
from dataflow_core.timeline.grid import Grid, OwnGrid
from dataflow_core.timeline.moments import Moment, moment_ns
from dataflow_core.timeline.span import Span


class CarryNode(Builtin):
    """A node that consumes each bar from `origin` on, once and in order, such as `CumSum`.

    Its output is missing before the origin. A subclass calls `_set_origin` in its constructor,
    and overrides `_consume`.

    Run as a plain node, it needs all bars since the origin. The engine spares it that by keeping
    its carry between tiles.
    """

    origin: Moment

    def _set_origin(self, origin: Moment) -> None:
        """Keep the origin as the user gave it, or raise if it is no moment.

        A naive one is read later, in the grid's zone.
        """
        moment_ns(origin, "UTC", f"{self._title}'s origin")
        self.origin = origin

    def _first_bar(self, grid: Grid) -> int:
        """Return the position of the first bar that is labelled at or after the origin."""
        first = grid.first_from(moment_ns(self.origin, grid.tz, "origin"))
        return max(first, 0) if isinstance(grid, OwnGrid) else first

    def _needs(self, span: Span, grid: Grid, input_grids: Sequence[Grid]) -> list[Span]:
        """Return all the bars from the origin to the end of `span`, for each input."""
        return [Span(min(self._first_bar(grid), span.stop), span.stop)] * len(input_grids)

    def _apply(self, call: Call) -> Block:
        """Compute the output without a kept carry, by consuming every bar since the origin."""
        since_origin = replace(call, span=call.inputs[0].span)
        output, _ = self._consume(since_origin, None)
        return output.over(call.span)

    def _consume(self, call: Call, carry: Any) -> tuple[Block, Any]:
        """Return the output on `call.span`, and the carry that follows its last bar.

        The inputs have the same bars, without a warm-up. `carry` is what the call for the bars
        just before returned, or None at the origin. Do not change it, because the engine may use
        it again. However the bars are split between calls, the bits must be the same. The span
        may be empty, and the output must then still have its fields and entities.
        """
        raise NotImplementedError


def origin_bar(node: CarryNode, grid: Grid) -> int:
    """Return the first bar that a node with a carry consumes."""
    return node._first_bar(grid)


def consume(node: CarryNode, call: Call, carry: Any) -> tuple[Block, Any]:
    """Feed a node its next bars, and return its output on them and its next carry."""
    return node._consume(call, carry)
