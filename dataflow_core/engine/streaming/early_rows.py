"""`EarlyRows` holds the rows that are known ahead and pushed before a stream has begun."""

from __future__ import annotations

import copy
from typing import Any

from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.inbox import Inbox
from dataflow_core.engine.streaming.stream_engine import StreamEngine
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.source import steps_ahead
from dataflow_core.timeline.span import EMPTY


class EarlyRows:
    """Rows of sources with `ahead=` that wait for the stream's engine to start.

    A stream may begin at the first bar that is pushed, but such a row is one of a later bar.

    Attributes:
        first_completion: When the first bar that can hold one of them is complete. None if there
            is no row.
    """

    def __init__(self) -> None:
        self._rows: list[tuple[str, int, Any, int | None]] = []
        self.first_completion: int | None = None

    def add(self, plan: Plan, id: str, bar: int, row: Any, known_at: int | None) -> None:
        """Keep a row. It is checked now, so that an error comes from the call that caused it."""
        source, reader = plan.graph.steps[id].node, plan.readers[id]
        no_history = Block.blank(reader.grid, EMPTY, reader.entities, reader.kinds)
        Inbox(source, no_history).put(bar, row, 0)
        self._rows.append((id, bar, copy.deepcopy(row), known_at))
        completion = reader.grid.completion(bar - steps_ahead(source))
        if self.first_completion is None or completion < self.first_completion:
            self.first_completion = completion

    def move_to(self, engine: StreamEngine) -> None:
        """Push the rows into the engine that has just started."""
        for row in self._rows:
            engine.push(*row)
        self._rows, self.first_completion = [], None
