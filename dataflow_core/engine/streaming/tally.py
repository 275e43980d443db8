"""A stream's count of the rows that are in no bar."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import replace

from dataflow_core.engine.batch.left_out import Omissions, RowCounter, describe_losses, has_sessions
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.inbox import Cells
from dataflow_core.errors import warn
from dataflow_core.graph.data import values
from dataflow_core.graph.source import Reader


class Tally:
    """The rows left out since a stream began. Pushed ones are counted as they come.

    Args:
        after: When the bar before the stream's first was complete.
    """

    def __init__(self, plan: Plan, embargo: int, after: int) -> None:
        self._plan, self._embargo, self._after = plan, embargo, after
        self._counter, self._has_sessions = RowCounter(plan, embargo), has_sessions(plan)
        self._pushed: Omissions = Counter()

    def add_pushed(self, source: str, bar: int, known_at: int, cells: Cells) -> None:
        """Count a pushed bar's rows if they are left out, and warn at the first that is lost."""
        completion = self._plan.grids[source].completion(bar)
        is_punctual = known_at <= completion + self._embargo
        # A bar from before the stream's first only warms it up.
        if completion <= self._after or (is_punctual and not self._has_sessions):
            return
        counts = (int((~values.is_missing(array)).sum()) for _, array in cells.values())
        found = self._counter.count_pushed(source, bar, known_at, max(counts, default=0))
        if found.keys() - self._pushed.keys():
            for note in describe_losses(found):
                warn(f"{note} The stream's notes count all such rows.")
        self._pushed += found

    def total(self, readers: Mapping[str, Reader], pushed: Container[str], until: int) -> Omissions:
        """Return the count up to a moment, given the readers and the `pushed` sources."""
        counter = RowCounter(replace(self._plan, readers=readers), self._embargo)
        return self._pushed + counter.count(self._after, until, skip=pushed)
