"""Nodes that compare the entities of one bar. A missing value stays missing and has no say."""

from __future__ import annotations

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.block import Block, sorted_entities
from dataflow_core.graph.node import Builtin, Call
from dataflow_core.graph.values import Floats
from dataflow_core.nodes._fieldwise import tidy
from dataflow_core.timeline.moments import Ints


def entity_order(block: Block) -> Ints:
    """The rows in sorted entity order, in which every sum across entities runs."""
    if block.entities is None:
        raise DataFlowError(
            "It works across entities, but its input has none. Give the source an entity= "
            "column, or columns of (field, entity)."
        )
    row_of = {entity: row for row, entity in enumerate(block.entities)}
    return np.array([row_of[entity] for entity in sorted_entities(block.entities)], np.int64)


class _Across(Builtin):
    per_field = True

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        order = entity_order(x)
        with np.errstate(all="ignore"):
            return x.with_fields({f: tidy(self._field(x.floats(f), order)) for f in x.fields})

    def _field(self, x: Floats, order: Ints) -> Floats:
        raise NotImplementedError


def _demean(x: Floats, order: Ints) -> Floats:
    from dataflow_core.kernels import linear

    total, count = linear.sum_and_count(x, order)
    return np.asarray(x - total / count)


class Demean(_Across):
    """The value less the mean over the entities that have one. A missing value stays NaN."""

    def _field(self, x: Floats, order: Ints) -> Floats:
        return _demean(x, order)
