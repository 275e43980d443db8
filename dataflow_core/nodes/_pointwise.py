"""Nodes that look at one bar."""

from __future__ import annotations

from dataflow_core.graph.values import Floats
from dataflow_core.nodes._fieldwise import Fieldwise


class Log(Fieldwise):
    """The natural logarithm: -inf of 0, and NaN of a negative or missing value."""

    def _field(self, x: Floats) -> Floats:
        from dataflow_core.kernels import pointwise

        return pointwise.log(x)
