"""Arithmetic between two streams, or a stream and a number."""

from __future__ import annotations

import numbers
from typing import ClassVar

import numpy as np

from dataflow_core.errors import DataFlowError, listing
from dataflow_core.graph.block import Block, Entities
from dataflow_core.graph.node import Builtin, Call, Ports
from dataflow_core.graph.values import Floats
from dataflow_core.nodes._fieldwise import tidy


class Pairwise(Builtin):
    """Each field of `x` with the same field of `y`, or with the only field that `y` has."""

    per_entity = True
    per_field = True
    _inputs = Ports(("x", "y"), 2)

    def _apply(self, call: Call) -> Block:
        entities = self._entities([block.entities for block in call.inputs])
        with np.errstate(all="ignore"):
            fields = {f: self._pair(x, y) for f, (x, y) in paired(call, entities).items()}
        return Block(call.grid, call.span, entities, fields)

    def _pair(self, x: Floats, y: Floats) -> Floats:
        raise NotImplementedError


def paired(call: Call, entities: Entities) -> dict[str, tuple[Floats, Floats]]:
    x, y = (block.for_entities(entities) for block in call.inputs)
    if len(y.fields) > 1 and not x.fields.keys() <= y.fields.keys():
        raise DataFlowError(
            f"Its inputs have the fields {listing(x.fields)} and {listing(y.fields)}. The second "
            "needs the same as the first, or just one: see nodes.Select and nodes.Rename."
        )
    only = next(iter(y.fields))
    return {f: (x.floats(f), y.floats(f if f in y.fields else only)) for f in x.fields}


class _Arithmetic(Pairwise):
    _operation: ClassVar[np.ufunc]

    def __init__(self, value: float | None = None) -> None:
        if value is not None and not isinstance(value, numbers.Real):
            raise DataFlowError(f"{self._title} takes a number or nothing, not {value!r}.")
        self.value = value

    def _ports(self) -> Ports:
        return self._inputs if self.value is None else Ports(("x",), 1)

    def _apply(self, call: Call) -> Block:
        if self.value is None:
            return super()._apply(call)
        (x,) = call.inputs
        value = np.array(float(self.value))
        with np.errstate(all="ignore"):
            return x.with_fields({f: self._pair(x.floats(f), value) for f in x.fields})

    def _pair(self, x: Floats, y: Floats) -> Floats:
        return tidy(self._operation(x, y))


class Add(_Arithmetic):
    """`x + y`, or `x + value`. NaN where either is missing. `y` may have one field for all."""

    _operation = np.add


class Subtract(_Arithmetic):
    """`x - y`, or `x - value`. NaN where either is missing. `y` may have one field for all."""

    _operation = np.subtract


class Multiply(_Arithmetic):
    """`x * y`, or `x * value`. NaN where either is missing. `y` may have one field for all."""

    _operation = np.multiply


class Divide(_Arithmetic):
    """`x / y`, or `x / value`. NaN where either is missing and for 0 / 0; 1 / 0 is infinite."""

    _operation = np.divide
