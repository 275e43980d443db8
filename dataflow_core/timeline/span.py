"""Runs of consecutive bars."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dataflow_core.timeline.moments import Ints


@dataclass(frozen=True, slots=True)
class Span:
    """The bars of a grid with `start <= position < stop`."""

    start: int
    stop: int

    def __len__(self) -> int:
        return max(self.stop - self.start, 0)

    def __and__(self, other: Span) -> Span:
        start = max(self.start, other.start)
        return Span(start, max(start, min(self.stop, other.stop)))

    def __or__(self, other: Span) -> Span:
        """The shortest span that holds both."""
        if not self or not other:
            return self or other
        return Span(min(self.start, other.start), max(self.stop, other.stop))

    @classmethod
    def bar(cls, position: int) -> Span:
        return cls(position, position + 1)

    def or_previous_bar(self) -> Span:
        """A stream of which no bar is wanted still has columns, and one bar tells them."""
        return self or Span.bar(self.start - 1)

    def positions(self) -> Ints:
        return np.arange(self.start, self.stop, dtype=np.int64)

    def within(self, outer: Span) -> slice:
        """Where these bars lie in an array that holds the bars of `outer`."""
        offset = self.start - outer.start
        return slice(offset, offset + len(self))


EMPTY = Span(0, 0)
EVERYTHING = Span(-(2**62) + 1, 2**62)
