"""The last bars of a stream, in constant memory."""

from __future__ import annotations

from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.timeline.span import EMPTY, Span

_LEAST_ROOM = 16


class Tail:
    """A buffer with room to spare, so that a new bar costs one write. Reads are views of it."""

    def __init__(self, block: Block) -> None:
        self._take(block)

    def _take(self, block: Block) -> None:
        self.span = block.span
        room = min(len(block.span), 4096) + _LEAST_ROOM
        self._buffer = block.over(Span(block.span.start, block.span.stop + room))

    @property
    def block(self) -> Block:
        return self._buffer.over(self.span)

    def over(self, span: Span) -> Block:
        return (self._buffer if span & self.span == span else self.block).over(span)

    def write(self, block: Block, keep_from: int) -> None:
        """Replace everything from the block's first bar on. Bars before `keep_from` may go."""
        buffer, span = self._buffer, block.span
        follows = self.span.start <= span.start <= self.span.stop
        alike = block.entities == buffer.entities and block.kinds == buffer.kinds
        if follows and alike and span.stop <= buffer.span.stop:
            for name, array in block.fields.items():
                buffer.fields[name][:, span.within(buffer.span)] = array
            self.span = Span(self.span.start, span.stop)
            return
        kept = self.span & Span(keep_from, span.start) if follows else EMPTY
        whole = join_in_time([self.over(kept), block]) if kept else block
        self._take(whole.over(whole.span & Span(min(keep_from, span.stop), span.stop)))
