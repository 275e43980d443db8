"""Nodes that compare the entities of one bar. A missing value stays missing and has no say."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Call, Ports
from dataflow_core.graph.data.block import Block, Entity, sorted_entities
from dataflow_core.graph.data.values import Floats
from dataflow_core.graph.node import Builtin, Traced
from dataflow_core.kernels import formula
from dataflow_core.kernels.buffers import allocate
from dataflow_core.kernels.nans import canonicalize_nans
from dataflow_core.timeline.moments import Ints


def entity_order(block: Block) -> Ints:
    """The rows in sorted entity order, in which every sum across entities runs."""
    if block.entities is None:
        raise DataFlowError(
            "It works across entities, but its input has none. Give the source an entity= "
            "column, or columns of (field, entity)."
        )
    return _order_of(block.entities)


@functools.lru_cache(maxsize=64)
def _order_of(entities: tuple[Entity, ...]) -> Ints:
    row_of = {entity: row for row, entity in enumerate(entities)}
    return np.array([row_of[entity] for entity in sorted_entities(entities)], np.int64)


class _Across(Builtin):
    per_field = True

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        order = entity_order(x)
        with np.errstate(all="ignore"):
            return x.with_fields({f: self._field(x.floats(f), order) for f in x.fields})

    def _field(self, x: Floats, order: Ints) -> Floats:
        raise NotImplementedError


def _demean(x: Floats, order: Ints) -> Floats:
    from dataflow_core.kernels import linear

    total, count = linear.sum_and_count(x, order)
    linear.subtract_by_bar(x, total / count, out := allocate(*x.shape))
    return out


class Demean(_Across):
    """The value less the mean over the entities that have one. A missing value stays NaN."""

    def _field(self, x: Floats, order: Ints) -> Floats:
        return _demean(x, order)

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        return {
            name: x - formula.sum_across(x) / formula.sum_across(formula.if_present(x, 1, 0))
            for name, x in inputs[0].items()
        }


class ZScore(_Across):
    """The demeaned value over the sample deviation across entities. NaN unless two differ."""

    def _field(self, x: Floats, order: Ints) -> Floats:
        from dataflow_core.kernels import linear

        centred = _demean(x, order)
        squares, count = linear.sum_and_count(centred * centred, order)
        varies = np.fmax.reduce(x) > np.fmin.reduce(x)
        return canonicalize_nans(np.where(varies, centred / np.sqrt(squares / (count - 1)), np.nan))


class Rank(_Across):
    """The rank from 1 among the entities that have a value; with `share`, over their number.

    Ties get their mean rank. A missing value stays NaN.
    """

    def __init__(self, share: bool = False) -> None:
        self.share = share

    def _field(self, x: Floats, order: Ints) -> Floats:
        from dataflow_core.kernels.order_statistics import rank

        return canonicalize_nans(rank(x) / (x == x).sum(axis=0)) if self.share else rank(x)


class GaussianRank(_Across):
    """The normal quantile of `(rank - 0.5) / count`. A missing value stays NaN."""

    def _field(self, x: Floats, order: Ints) -> Floats:
        from scipy.special import ndtri

        from dataflow_core.kernels.order_statistics import rank

        return canonicalize_nans(ndtri((rank(x) - 0.5) / (x == x).sum(axis=0)))


class FactorResiduals(Builtin):
    """What is left of each field of `x` after a regression, in each bar, on `exposures`' fields.

    An entity that lacks the value or an exposure is NaN and has no say. A factor that the others
    already explain is passed over.
    """

    _inputs = Ports(("x", "exposures"), 2)
    # What is left of a factor, as a share of its sum of squares, when it is only rounding.
    _DEPENDENT = 1e-22

    def __init__(self, intercept: bool = True) -> None:
        self.intercept = intercept

    def _apply(self, call: Call) -> Block:
        x = call.inputs[0]
        order = entity_order(x)
        exposures = call.inputs[1].for_entities(x.entities)
        factors = [exposures.floats(name) for name in exposures.fields]
        factors = [np.ones_like(factors[0])] * self.intercept + factors
        with np.errstate(all="ignore"):
            return x.with_fields(
                {f: self._residuals(x.floats(f), factors, order) for f in x.fields}
            )

    def _residuals(self, y: Floats, factors: list[Floats], order: Ints) -> Floats:
        """Gram-Schmidt, whose every sum runs in entity order."""
        from dataflow_core.kernels import linear

        def inner(a: Floats, b: Floats) -> Floats:
            return np.asarray(linear.sum_and_count(a * b, order)[0])

        usable = np.isfinite([y, *factors]).all(axis=0)
        left = [np.where(usable, column, np.nan) for column in (*factors, y)]
        for size in [inner(column, column) for column in left[:-1]]:
            factor, *left = left
            norm = inner(factor, factor)
            counts = norm > self._DEPENDENT * size
            left = [c - factor * np.where(counts, inner(c, factor) / norm, 0.0) for c in left]
        return canonicalize_nans(left[0])
