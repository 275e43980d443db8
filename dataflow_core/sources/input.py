"""`Input` is the placeholder source of a graph that is made to be included in others."""

from __future__ import annotations

from dataflow_core.errors import SourceAbsentError
from dataflow_core.graph.source import Reader, Source


class Input(Source):
    """A place for a stream that `Dag.include` supplies."""

    def _open(self) -> Reader:
        raise SourceAbsentError("It is an Input that nothing feeds. Name it in dag.include(...).")
