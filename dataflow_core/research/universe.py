"""Restrict a backtest to some of its sources' entities, as the option `universe` asks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from typing_extensions import override

from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError, choices
from dataflow_core.graph.data.block import Block, Entities
from dataflow_core.graph.data.rows import Rows
from dataflow_core.graph.source import Reader
from dataflow_core.timeline.span import Span


def restrict_to_universe(plan: Plan, universe: Sequence[str | int] | None) -> Plan:
    """Return the plan with only these entities in each source that has any of them."""
    if universe is None:
        return plan
    wanted = set(map(str, universe))
    known = {str(entity) for reader in plan.readers.values() for entity in reader.entities or ()}
    if unknown := sorted(wanted - known):
        raise DataFlowError(
            f"The universe has {unknown[0]!r}, and the data: {choices(unknown[0], sorted(known))}"
        )
    readers = dict(plan.readers)
    for id, reader in plan.readers.items():
        if kept := tuple(entity for entity in reader.entities or () if str(entity) in wanted):
            readers[id] = _SubsetReader(reader, kept)
    return replace(plan, readers=readers)


class _SubsetReader(Reader):
    """A reader that shows only some of another's entities."""

    def __init__(self, reader: Reader, entities: Entities) -> None:
        self._reader, self.entities = reader, entities
        self.grid, self.kinds = reader.grid, reader.kinds

    @override
    def extent(self, as_of: int | None) -> Span:
        return self._reader.extent(as_of)

    @override
    def read(
        self, span: Span, as_of: int | None, entities: Entities, fields: Sequence[str]
    ) -> Block:
        return self._reader.read(span, as_of, entities, fields)

    @override
    def rows(self, span: Span) -> Rows:
        rows, places = self._reader.rows(span).of_entities(self.entities)
        return replace(rows, entities=self.entities, entity=places)
