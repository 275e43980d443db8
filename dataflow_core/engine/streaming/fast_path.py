"""The fast path of a stream: the whole graph as one formula, and one compiled call a bar.

It serves while the caller pushes each bar's floats in turn. Anything else, such as a late row,
is handed back to the general path, which gives the same bits. `try_push`, `tick` and `row` run
for every bar and take microseconds, so each call and allocation in them counts.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from dataflow_core.engine.streaming.inbox import Cells, Inbox
from dataflow_core.engine.streaming.incremental import IncrementalRunner
from dataflow_core.graph.data.block import Block, Entities, Entity, entity_count, sorted_entities
from dataflow_core.graph.data.tail import Tail
from dataflow_core.graph.data.values import MAX_EXACT_INTEGER, Floats
from dataflow_core.graph.node import Traced
from dataflow_core.kernels.formula import Series, source
from dataflow_core.kernels.programs import TickProgram
from dataflow_core.timeline.grid import FixedGrid
from dataflow_core.timeline.span import Span

_FLOAT = np.dtype(np.float64)
_FLOAT_TYPES = frozenset({float, np.float64})


class FastPath:
    """A compiled graph, with the recent bars that it needs. A tick computes one bar.

    The program's inputs and outputs are each an array with a row for each field of each stream,
    and a column for each entity.

    Attributes:
        runner: The general path's runner, which stands still until `hand_back`.
        bar: The next bar to decide.
        output_rows: The row of a tick's result that holds each field of each output.
    """

    def __init__(
        self,
        runner: IncrementalRunner,
        grid: FixedGrid,
        entities: Entities,
        sources: Mapping[str, Traced],
        outputs: Mapping[str, Traced],
    ) -> None:
        self.runner, self.grid, self.entities, self.bar = runner, grid, entities, runner.bar
        self._window = max(len(runner.spans[id]) for id in sources)
        columns = {entity: column for column, entity in enumerate(entities or [""])}
        sum_order = np.array([columns[entity] for entity in sorted_entities(columns)], np.int64)
        self._program = TickProgram(_flatten(sources), _flatten(outputs), sum_order, self._window)
        self._source_rows, self.output_rows = _number_fields(sources), _number_fields(outputs)
        self._pushed_sources: set[str] = set()
        # Where a pushed array goes: a view of entities by fields, less any axis of length 1.
        self._targets = {
            id: self._program.rows[min(rows.values()) : max(rows.values()) + 1].T.squeeze()
            for id, rows in self._source_rows.items()
        }
        self._dict_keys = {id: _dict_keys(rows, entities) for id, rows in self._source_rows.items()}

    @classmethod
    def try_compile(
        cls, runner: IncrementalRunner, inboxes: Mapping[str, Inbox]
    ) -> FastPath | None:
        """Compile the runner's graph, or return None if it has no fast path.

        Every node must have a formula and lie on the same fixed grid. The sources must hold only
        floats, for the same entities.
        """
        plan, source_numbers = runner.plan, itertools.count()
        entities = {inbox.entities for inbox in inboxes.values()}
        kinds = {kind for inbox in inboxes.values() for kind in inbox.kinds.values()}
        if len(entities) > 1 or kinds != {"float"} or not isinstance(runner.grid, FixedGrid):
            return None
        traced: dict[str, Traced] = {}
        for step in plan.steps:
            formulas: Traced | None
            if step.is_source:
                formulas = {field: source(next(source_numbers)) for field in inboxes[step.id].kinds}
            else:
                formulas = step.trace([traced[name] for name in step.inputs])
            if formulas is None or plan.grids[step.id] != runner.grid:
                return None
            traced[step.id] = formulas
        sources = {step.id: traced[step.id] for step in plan.steps if step.is_source}
        outputs = {name: traced[name] for name in plan.outputs}
        return cls(runner, runner.grid, entities.pop(), sources, outputs)

    def load_history(self, inboxes: Mapping[str, Inbox]) -> None:
        """Catch up with the runner, by ticking through the last window of the sources' bars."""
        self.bar = self.runner.bar
        past = Span(self.bar - self._window, self.bar)
        blocks = [
            inboxes[id].tail.over(past).for_entities(self.entities) for id in self._source_rows
        ]
        history = np.array([array for block in blocks for array in block.fields.values()])
        for offset in range(len(past)):
            self._program.rows[:] = history[:, :, offset]
            self._program.tick(past.start + offset)

    def hand_back(self, inboxes: Mapping[str, Inbox]) -> None:
        """Move the runner to `bar`, and give the inboxes the last window and any undecided row."""
        program, past = self._program, Span(self.bar - self._window, self.bar)
        for id, rows in self._source_rows.items():
            fields = {field: program.recall(row, past.positions()) for field, row in rows.items()}
            inboxes[id].tail = Tail(Block(self.grid, past, self.entities, fields))
            if id in self._pushed_sources:
                cells: Cells = {
                    field: (self.entities, program.rows[row].copy()) for field, row in rows.items()
                }
                inboxes[id].enqueue(self.bar, cells, self.grid.completion(self.bar))
        self._pushed_sources.clear()
        self.runner.move_to(self.bar)

    def try_push(self, id: str, time: Any, row: Any) -> bool:
        """Take a source's row if it is floats for all of the next bar, and return whether it is."""
        grid, target = self.grid, self._targets.get(id)
        has_zone = type(time) is pd.Timestamp and time.tzinfo is not None
        if not has_zone or target is None or time.value != self.bar * grid.step + grid.phase:
            return False
        if type(row) is dict and len(row) == len(self._dict_keys[id]) > 0:
            row = _to_floats([*map(row.get, self._dict_keys[id])])
            row = row if row is None else row.squeeze()
        elif type(row) is list:
            row = _to_floats(row)
        elif type(row) in _FLOAT_TYPES:
            row = np.array(row)
        if type(row) is not np.ndarray or row.dtype != _FLOAT or row.shape != target.shape:
            return False
        target[...] = row
        self._pushed_sources.add(id)
        return True

    def tick(self) -> FastPathOutputs:
        """Compute the next bar from the rows that were pushed for it, and move on."""
        self._pushed_sources.clear()
        bar = self.bar
        self.bar = bar + 1
        return FastPathOutputs(self, bar, self._program.tick(bar))


class FastPathOutputs(Mapping[str, Block]):
    """A tick's outputs, made into blocks only if they are asked for."""

    __slots__ = ("_bar", "_fast_path", "_result")

    def __init__(self, fast_path: FastPath, bar: int, result: Floats) -> None:
        self._fast_path, self._bar, self._result = fast_path, bar, result

    def __getitem__(self, name: str) -> Block:
        fast_path = self._fast_path
        rows, shape = fast_path.output_rows[name], (entity_count(fast_path.entities), 1)
        fields = {field: self._result[row].reshape(shape) for field, row in rows.items()}
        return Block(fast_path.grid, Span.bar(self._bar), fast_path.entities, fields)

    def __iter__(self) -> Iterator[str]:
        return iter(self._fast_path.output_rows)

    def __len__(self) -> int:
        return len(self._fast_path.output_rows)

    def row(self, name: str, field: str | None) -> Floats | None:
        """Return one field of an output by entity, or None if there is no such field.

        Without `field`, it is the output's only one.
        """
        rows = self._fast_path.output_rows.get(name, {})
        for candidate, row in rows.items():
            if candidate == field or (field is None and len(rows) == 1):
                return self._result[row]  # type: ignore[no-any-return]
        return None


def _to_floats(cells: list[Any]) -> Floats | None:
    """Return pushed values as floats, or None if the general path must look at them.

    That is so if they are ragged, if one is None or text, or if one may be a large integer.
    """
    if _FLOAT_TYPES.issuperset(map(type, cells)):
        return np.fromiter(cells, _FLOAT, len(cells))
    try:
        array = np.array(cells)
    except ValueError:
        return None
    return array if array.dtype == _FLOAT and not (abs(array) >= MAX_EXACT_INTEGER).any() else None


def _flatten(streams: Mapping[str, Traced]) -> list[Series]:
    """Return the formula of every field of every stream, in order."""
    return [series for fields in streams.values() for series in fields.values()]


def _number_fields(streams: Mapping[str, Traced]) -> dict[str, dict[str, int]]:
    """Return each field's index in the list that `_flatten` gives, by stream and field."""
    numbers = itertools.count()
    return {name: {field: next(numbers) for field in fields} for name, fields in streams.items()}


def _dict_keys(fields: Collection[str], entities: Entities) -> tuple[Entity, ...]:
    """Return the keys of a flat dict that gives a whole bar, or none if no such dict can."""
    if entities is None:
        return tuple(fields)
    return entities if len(fields) == 1 else ()
