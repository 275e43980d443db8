"""Nodes that accumulate every bar since an origin.

In a stream and in `simulate`, each bar is consumed once, as known at its decision time. A row that
comes later never reaches them.
"""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Call
from dataflow_core.graph.carry import CarryNode
from dataflow_core.graph.data import integers
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Floats
from dataflow_core.kernels.nans import canonicalize_nans
from dataflow_core.timeline.moments import Moment


class _Running(CarryNode):
    """The base of nodes that are computed from one or more running sums of each field.

    The carry maps (field, the sum's number) to each entity's latest sum, so that entities can come
    and go.
    """

    def _consume(self, call: Call, carry: Any) -> tuple[Block, Any]:
        from dataflow_core.kernels.running_sum import running_sum

        (x,) = call.inputs
        entities = x.entities or (None,)
        carry = dict(carry or {})
        fields = {}
        for name in x.fields:
            sums = []
            for number, (terms, decay) in enumerate(self._terms(x.floats(name))):
                previous = carry.get((name, number), {})
                initial = np.array([previous.get(entity, 0.0) for entity in entities])
                running = running_sum(terms, decay, initial)
                if decay == 1 and x.kinds[name] == "integer":
                    integers.require_exact_sums(running, terms, name)
                latest = dict(zip(entities, running[:, -1].tolist(), strict=True))
                carry[name, number] = {**previous, **latest}
                sums.append(running[:, 1:])
            with np.errstate(all="ignore"):
                fields[name] = canonicalize_nans(self._result(x.floats(name), *sums))
        return x.with_fields(fields), carry

    def _terms(self, x: Floats) -> list[tuple[Floats, float]]:
        """Return, for each running sum, the values to add and the factor of decay per bar."""
        raise NotImplementedError

    def _result(self, x: Floats, *sums: Floats) -> Floats:
        """Return a field's output, given its values and the running sums of `_terms`."""
        raise NotImplementedError


class CumSum(_Running):
    """Compute the cumulative sum of the values since `origin`.

    A missing value adds nothing, and stays NaN.
    """

    def __init__(self, origin: Moment) -> None:
        self._set_origin(origin)

    def _terms(self, x: Floats) -> list[tuple[Floats, float]]:
        return [(x, 1.0)]

    def _result(self, x: Floats, *sums: Floats) -> Floats:
        return np.where(np.isnan(x), np.nan, sums[0])


class ExactEwma(_Running):
    """Compute the exponentially weighted mean of every value since `origin`.

    It is `Ewma` with a window that never ends. It is NaN until the first value, and again once a
    gap is so long that the total weight has decayed to 1e-200.
    """

    def __init__(self, alpha: float, origin: Moment) -> None:
        if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
            raise DataFlowError(f"ExactEwma's alpha is {alpha!r}, but must be in (0, 1).")
        self.alpha: float = alpha
        self._set_origin(origin)

    def _terms(self, x: Floats) -> list[tuple[Floats, float]]:
        return [(x, 1.0 - self.alpha), (np.where(np.isnan(x), 0.0, 1.0), 1.0 - self.alpha)]

    def _result(self, x: Floats, *sums: Floats) -> Floats:
        # After a very long gap both sums have decayed to where floats lose their digits.
        return np.where(sums[1] > 1e-200, sums[0] / sums[1], np.nan)
