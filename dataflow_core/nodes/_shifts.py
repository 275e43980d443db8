"""Nodes that compare a bar with an earlier one."""

from __future__ import annotations

from dataflow_core.graph.block import Block
from dataflow_core.graph.node import Builtin, Call, whole_number
from dataflow_core.graph.values import Floats
from dataflow_core.nodes._fieldwise import Fieldwise, tidy


class Lag(Builtin):
    """The value `n` bars earlier, of any type. Missing where that value is."""

    per_entity = True
    per_field = True

    def __init__(self, n: int = 1) -> None:
        self.n = whole_number(n, "Lag's n (a negative lag would see the future)", least=0)
        self.window = self.n + 1

    def _apply(self, call: Call) -> Block:
        return call.inputs[0].map(lambda x: x[:, : len(call.span)], call.span)


class Diff(Fieldwise):
    """The value less the one `n` bars earlier. NaN where either is missing."""

    def __init__(self, n: int = 1) -> None:
        self.n = whole_number(n, "Diff's n")
        self.window = self.n + 1

    def _field(self, x: Floats) -> Floats:
        return tidy(x[:, self.n :] - x[:, : -self.n])
