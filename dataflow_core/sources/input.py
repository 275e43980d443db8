"""`Input` is the placeholder source of a graph that is made to be included in others."""

from __future__ import annotations

from dataflow_core.errors import SourceAbsentError
from dataflow_core.graph.source import Reader, Source
from dataflow_core.sources.readers.ahead import check_ahead


class Input(Source):
    """A place for a stream that `Dag.include` supplies.

    Args:
        ahead: The stream must come from a source whose own `ahead` is at least this.
    """

    ahead: int | None = None

    def __init__(self, *, ahead: int | None = None) -> None:
        self.ahead = check_ahead(ahead)
        self._steps_ahead = self.ahead or 0

    def _open(self) -> Reader:
        raise SourceAbsentError("It is an Input that nothing feeds. Name it in dag.include(...).")
