"""The contract of a node with unbounded memory."""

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
    """It consumes each bar from `origin` on, once and in order. Before that it is missing.

    As a plain node it needs all bars since the origin. The engine spares it that by keeping
    its carry between tiles.
    """

    origin: Moment

    def _set_origin(self, origin: Moment) -> None:
        moment_ns(origin, "UTC", f"{self._title}'s origin")
        self.origin = origin

    def _first_bar(self, grid: Grid) -> int:
        first = grid.first_from(moment_ns(self.origin, grid.tz, "origin"))
        return max(first, 0) if isinstance(grid, OwnGrid) else first

    def _needs(self, span: Span, grid: Grid, input_grids: Sequence[Grid]) -> list[Span]:
        return [Span(min(self._first_bar(grid), span.stop), span.stop)] * len(input_grids)

    def _apply(self, call: Call) -> Block:
        return self._consume(replace(call, span=call.inputs[0].span), None)[0].over(call.span)

    def _consume(self, call: Call, carry: Any) -> tuple[Block, Any]:
        """The output and the next carry. `carry` is None at the origin, and is not changed."""
        raise NotImplementedError


def origin_bar(node: CarryNode, grid: Grid) -> int:
    """Return the first bar that a node with a carry consumes."""
    return node._first_bar(grid)


def consume(node: CarryNode, call: Call, carry: Any) -> tuple[Block, Any]:
    """Feed a node its next bars, and return its output on them and its next carry."""
    return node._consume(call, carry)
