"""The fast way through a stream: the whole graph as one formula, and one compiled call a bar.

It serves while the caller pushes each bar's floats in turn. Anything else, such as a late row,
is handed back to the general way, which gives the same bits.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.engine.streaming.inbox import Inbox
from dataflow_core.engine.streaming.incremental import IncrementalRunner
from dataflow_core.graph.data.block import Block, Entities, sorted_entities, width
from dataflow_core.graph.data.tail import Tail
from dataflow_core.graph.data.values import Floats
from dataflow_core.graph.node import Traced
from dataflow_core.kernels.formula import Series, source
from dataflow_core.kernels.programs import TickProgram
from dataflow_core.timeline.grid import FixedGrid
from dataflow_core.timeline.span import Span

_FLOAT = np.dtype(np.float64)


class FastPath:
    def __init__(
        self,
        lane: IncrementalRunner,
        grid: FixedGrid,
        entities: Entities,
        sources: Mapping[str, Traced],
        outputs: Mapping[str, Traced],
    ) -> None:
        self.lane, self.grid, self.entities, self.bar = lane, grid, entities, lane.bar
        self._window = max(len(lane.spans[id]) for id in sources)
        rows = {entity: row for row, entity in enumerate(entities or [""])}
        order = np.array([rows[entity] for entity in sorted_entities(rows)], np.int64)
        self.program = TickProgram(_flat(sources), _flat(outputs), order, self._window)
        self._inputs, self.outputs = _numbered(sources), _numbered(outputs)
        self._pushed: set[str] = set()
        # Where a pushed array goes: entities by fields, less any axis of length 1.
        self._targets = {
            id: self.program.rows[min(own.values()) : max(own.values()) + 1].T.squeeze()
            for id, own in self._inputs.items()
        }
        self._names = {
            id: tuple(own) if entities is None else entities if len(own) == 1 else ()
            for id, own in self._inputs.items()
        }

    @classmethod
    def of(cls, lane: IncrementalRunner, inboxes: Mapping[str, Inbox]) -> FastPath | None:
        """None unless every node has a formula, and the sources share a grid and entities."""
        plan, numbers = lane.plan, itertools.count()
        entities = {inbox.entities for inbox in inboxes.values()}
        kinds = {kind for inbox in inboxes.values() for kind in inbox.kinds.values()}
        if len(entities) > 1 or kinds != {"float"} or not isinstance(lane.grid, FixedGrid):
            return None
        traced: dict[str, Traced] = {}
        for step in plan.steps:
            if step.is_source:
                fields: Traced | None = {f: source(next(numbers)) for f in inboxes[step.id].kinds}
            else:
                fields = step.trace([traced[name] for name in step.inputs])
            if fields is None or plan.grids[step.id] != lane.grid:
                return None
            traced[step.id] = fields
        sources = {step.id: traced[step.id] for step in plan.steps if step.is_source}
        return cls(lane, lane.grid, entities.pop(), sources, {n: traced[n] for n in plan.outputs})

    def take_over(self, inboxes: Mapping[str, Inbox]) -> None:
        self.bar = self.lane.bar
        past = Span(self.bar - self._window, self.bar)
        blocks = [inboxes[id].tail.over(past).for_entities(self.entities) for id in self._inputs]
        history = np.array([array for block in blocks for array in block.fields.values()])
        for at in range(len(past)):
            self.program.rows[:] = history[:, :, at]
            self.program.tick(past.start + at)

    def hand_back(self, inboxes: Mapping[str, Inbox]) -> None:
        past = Span(self.bar - self._window, self.bar)
        for id, own in self._inputs.items():
            fields = {f: self.program.recall(row, past.positions()) for f, row in own.items()}
            inboxes[id].tail = Tail(Block(self.grid, past, self.entities, fields))
            if id in self._pushed:
                cells = {
                    f: (self.entities, self.program.rows[row].copy()) for f, row in own.items()
                }
                inboxes[id].wait_for(self.bar, dict(cells), self.grid.completion(self.bar))
        self._pushed.clear()
        self.lane.move_to(self.bar)

    def take(self, id: str, time: Any, given: Any) -> bool:
        """Whether these are floats for all of the next bar. If so, it has them."""
        grid, target = self.grid, self._targets.get(id)
        is_next = type(time) is pd.Timestamp and time.tzinfo is not None
        if not is_next or target is None or time.value != self.bar * grid.step + grid.phase:
            return False
        if type(given) is dict and len(given) == len(self._names[id]) > 0:
            given = np.array([given.get(name) for name in self._names[id]]).squeeze()
        elif type(given) in (float, np.float64, list):
            given = np.array(given, object if type(given) is list and None in given else None)
        if type(given) is not np.ndarray or given.dtype != _FLOAT or given.shape != target.shape:
            return False
        target[...] = given
        self._pushed.add(id)
        return True

    def tick(self) -> FastPathOutputs:
        self._pushed.clear()
        self.bar = (bar := self.bar) + 1
        return FastPathOutputs(self, bar, self.program.tick(bar))


class FastPathOutputs(Mapping[str, Block]):
    """A tick's outputs, made into blocks only if they are asked for."""

    __slots__ = ("_bar", "_rows", "_ticker")

    def __init__(self, ticker: FastPath, bar: int, rows: Floats) -> None:
        self._ticker, self._bar, self._rows = ticker, bar, rows

    def __getitem__(self, name: str) -> Block:
        ticker, shape = self._ticker, (width(self._ticker.entities), 1)
        fields = {f: self._rows[row].reshape(shape) for f, row in ticker.outputs[name].items()}
        return Block(ticker.grid, Span.bar(self._bar), ticker.entities, fields)

    def __iter__(self) -> Iterator[str]:
        return iter(self._ticker.outputs)

    def __len__(self) -> int:
        return len(self._ticker.outputs)

    def row(self, name: str, field: str | None) -> Floats | None:
        for own, row in (fields := self._ticker.outputs.get(name, {})).items():
            if own == field or (field is None and len(fields) == 1):
                return self._rows[row]  # type: ignore[no-any-return]
        return None


def _flat(streams: Mapping[str, Traced]) -> list[Series]:
    return [series for fields in streams.values() for series in fields.values()]


def _numbered(streams: Mapping[str, Traced]) -> dict[str, dict[str, int]]:
    numbers = itertools.count()
    return {name: {field: next(numbers) for field in fields} for name, fields in streams.items()}
