"""`Tail`, which keeps the last bars of a stream in constant memory."""

from __future__ import annotations

from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.timeline.span import EMPTY, Span

_MIN_SPARE_BARS = 16


class Tail:
    """A buffer of a stream's last bars, with room to spare so that a new bar costs one write.

    Reads are views of the buffer, so a later `write` of the same bars changes them.

    Attributes:
        span: The bars that it holds.
    """

    def __init__(self, block: Block) -> None:
        self._reset(block)

    def _reset(self, block: Block) -> None:
        """Start a new buffer that holds `block`, followed by spare bars."""
        self.span = block.span
        spare_bars = min(len(block.span), 4096) + _MIN_SPARE_BARS
        self._buffer = block.over(Span(block.span.start, block.span.stop + spare_bars))

    @property
    def block(self) -> Block:
        """All the bars that it holds, without the spare ones."""
        return self._buffer.over(self.span)

    def over(self, span: Span) -> Block:
        """Return these bars, with missing values for those that it does not hold."""
        return (self._buffer if span & self.span == span else self.block).over(span)

    def write(self, block: Block, keep_from: int) -> None:
        """Replace everything from the block's first bar on with the block.

        Bars before `keep_from` may be dropped. So are all older bars, if the block leaves a gap.
        """
        buffer, span = self._buffer, block.span
        is_contiguous = self.span.start <= span.start <= self.span.stop
        has_same_columns = block.entities == buffer.entities and block.kinds == buffer.kinds
        if is_contiguous and has_same_columns and span.stop <= buffer.span.stop:
            for name, array in block.fields.items():
                buffer.fields[name][:, span.slice_in(buffer.span)] = array
            self.span = Span(self.span.start, span.stop)
            return
        kept = self.span & Span(keep_from, span.start) if is_contiguous else EMPTY
        whole = join_in_time([self.over(kept), block]) if kept else block
        self._reset(whole.over(whole.span & Span(min(keep_from, span.stop), span.stop)))
