"""`Span`, a run of consecutive bars given by their positions on a grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dataflow_core.timeline.moments import Ints


@dataclass(frozen=True, slots=True)
class Span:
    """The bars of a grid with `start <= position < stop`. An empty span is false."""

    start: int
    stop: int

    def __len__(self) -> int:
        return max(self.stop - self.start, 0)

    def __and__(self, other: Span) -> Span:
        """Return the bars that are in both spans."""
        start = max(self.start, other.start)
        return Span(start, max(start, min(self.stop, other.stop)))

    def __or__(self, other: Span) -> Span:
        """Return the shortest span that holds both."""
        if not self or not other:
            return self or other
        return Span(min(self.start, other.start), max(self.stop, other.stop))

    @classmethod
    def bar(cls, position: int) -> Span:
        """Return the span of the one bar at `position`."""
        return cls(position, position + 1)

    def or_previous_bar(self) -> Span:
        """Return this span or, if it is empty, the one bar before it.

        A stream of which no bar is wanted must still give its columns, and one bar shows them.
        """
        return self or Span.bar(self.start - 1)

    def cut(self, pieces: int) -> list[Span]:
        """Return the span cut into at most so many pieces of about equal length, none empty."""
        size = max(-(-len(self) // pieces), 1)
        return [self & Span(first, first + size) for first in range(self.start, self.stop, size)]

    def positions(self) -> Ints:
        """Return the position of each bar, as an array."""
        return np.arange(self.start, self.stop, dtype=np.int64)

    def slice_in(self, outer: Span) -> slice:
        """Return the slice at which these bars lie in an array that holds the bars of `outer`."""
        offset = self.start - outer.start
        return slice(offset, offset + len(self))


EMPTY = Span(0, 0)
# All bars of any grid. Its length still fits in an int64.
EVERYTHING = Span(-(2**62) + 1, 2**62)
