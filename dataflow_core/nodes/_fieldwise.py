"""The base of nodes that treat each field of each entity on its own."""

from __future__ import annotations

import numpy as np

from dataflow_core.graph.block import Block
from dataflow_core.graph.node import Builtin, Call
from dataflow_core.graph.values import Floats


class Fieldwise(Builtin):
    per_entity = True
    per_field = True

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        with np.errstate(all="ignore"):
            return x.with_fields(
                {name: self._field(x.floats(name)) for name in x.fields}, call.span
            )

    def _field(self, x: Floats) -> Floats:
        """From a field with `window - 1` bars of warm-up to its result without them."""
        raise NotImplementedError


def tidy(result: Floats) -> Floats:
    """Give every NaN of a fresh result the same bits."""
    np.copyto(result, np.nan, where=np.isnan(result))
    return result
