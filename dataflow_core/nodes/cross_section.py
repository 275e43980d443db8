"""Cross-sectional nodes, which compare the entities of one bar with each other.

A missing value stays missing, and does not affect the other entities.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from dataflow_core.errors import DataFlowError, require_flag
from dataflow_core.graph.call import Call, Ports
from dataflow_core.graph.data import integers, values
from dataflow_core.graph.data.block import Block, Entity, require_shared_entity, sorted_entities
from dataflow_core.graph.data.values import Array, Floats
from dataflow_core.graph.node import Builtin, Traced
from dataflow_core.kernels import formula
from dataflow_core.kernels.buffers import allocate
from dataflow_core.kernels.nans import canonicalize_nans
from dataflow_core.timeline.moments import Ints


def entity_order(block: Block) -> Ints:
    """Return the block's rows in sorted entity order, in which every sum across entities runs.

    Raise if the block has no entities.
    """
    if block.entities is None:
        raise DataFlowError(
            "It works across entities, but its input has none. Give the source an entity= "
            "column, or columns of (field, entity)."
        )
    return _sorted_rows(block.entities)


@functools.lru_cache(maxsize=64)
def _sorted_rows(entities: tuple[Entity, ...]) -> Ints:
    row_of = {entity: row for row, entity in enumerate(entities)}
    return np.array([row_of[entity] for entity in sorted_entities(entities)], np.int64)


class _Across(Builtin):
    """The base of nodes that compute each field on its own, across the entities of each bar."""

    per_field = True

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        order = entity_order(x)
        with np.errstate(all="ignore"):
            return x.with_fields({f: self._compute_field(x, f, order) for f in x.fields})

    def _compute_field(self, block: Block, field: str, order: Ints) -> Floats:
        """Return one field's result. A sum across entities must add the rows in `order`."""
        raise NotImplementedError


def _demean(x: Floats, order: Ints) -> Floats:
    from dataflow_core.kernels import linear

    total, count = linear.sum_and_count(x, order)
    out = allocate(*x.shape)
    linear.subtract_by_bar(x, total / count, out)
    return out


def _demean_decimals(x: Array) -> Array:
    return np.asarray(x - x.sum() / len(x))


def _standardize_decimals(x: Array) -> Array:
    centred = _demean_decimals(x)
    return np.asarray(centred / ((centred * centred).sum() / (len(x) - 1)).sqrt())


def _rank(block: Block, field: str) -> Floats:
    """Return each value's rank among the entities of its bar."""
    from dataflow_core.kernels.order_statistics import rank

    x, array = block.rounded_floats(field), block.fields[field]
    if array.dtype == np.int64 and values.find_rounded_integer(array):
        # Rounding would make ties, so each integer is replaced by its place among them all.
        places = np.unique(array, return_inverse=True)[1].reshape(array.shape)
        x = np.where(np.isnan(x), np.nan, places)
    return rank(x)


def _count_present(x: Floats) -> Ints:
    """Return how many entities have a value at each bar."""
    return np.asarray((x == x).sum(axis=0))


class Demean(_Across):
    """Subtract from each value the mean across the entities that have a value at that bar.

    A missing value stays NaN.
    """

    def _compute_field(self, block: Block, field: str, order: Ints) -> Floats:
        result = _demean(block.rounded_floats(field), order)
        integers.correct_across(result, _demean_decimals, block.fields[field], field)
        return result

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        return {
            name: x - formula.sum_across(x) / formula.sum_across(formula.if_present(x, 1, 0))
            for name, x in inputs[0].items()
        }


class ZScore(_Across):
    """Standardise each bar across entities: subtract the mean, divide by the standard deviation.

    It uses the sample standard deviation. A missing value stays NaN, and the whole bar is NaN
    unless two of its values differ.
    """

    def _compute_field(self, block: Block, field: str, order: Ints) -> Floats:
        from dataflow_core.kernels import linear

        x = block.rounded_floats(field)
        centred = _demean(x, order)
        squares, count = linear.sum_and_count(centred * centred, order)
        varies = np.fmax.reduce(x) > np.fmin.reduce(x)
        result = np.where(varies, centred / np.sqrt(squares / (count - 1)), np.nan)
        integers.correct_across(result, _standardize_decimals, block.fields[field], field)
        return canonicalize_nans(result)


class Rank(_Across):
    """Rank each bar's values across entities, from 1 for the least.

    Ties get their mean rank. A missing value stays NaN.

    Args:
        share: Divide the rank by the number of entities that have a value.
    """

    def __init__(self, share: bool = False) -> None:
        self.share = require_flag(share, "Rank's share")

    def _compute_field(self, block: Block, field: str, order: Ints) -> Floats:
        ranks = _rank(block, field)
        return canonicalize_nans(ranks / _count_present(ranks)) if self.share else ranks


class GaussianRank(_Across):
    """Map each bar's ranks across entities onto a standard normal distribution.

    The result is the normal quantile of `(rank - 0.5) / count`. A missing value stays NaN.
    """

    def _compute_field(self, block: Block, field: str, order: Ints) -> Floats:
        from scipy.special import ndtri

        ranks = _rank(block, field)
        return canonicalize_nans(ndtri((ranks - 0.5) / _count_present(ranks)))


class FactorResiduals(Builtin):
    """Regress each field of `x` on the fields of `exposures`, and return the residuals.

    Each bar has its own regression, across entities. An entity that lacks the value or an exposure
    is NaN, and is left out of the regression. A factor that the others already explain is skipped.
    """

    _inputs = Ports(("x", "exposures"), 2)
    # If no more than this share of a factor's sum of squares is left, the rest is only rounding.
    _COLLINEAR_SHARE = 1e-22

    def __init__(self, intercept: bool = True) -> None:
        self.intercept = require_flag(intercept, "FactorResiduals' intercept")

    def _apply(self, call: Call) -> Block:
        x = call.inputs[0]
        order = entity_order(x)
        require_shared_entity(x.entities, call.inputs[1].entities)
        exposures = call.inputs[1].for_entities(x.entities)
        factors = [exposures.floats(name) for name in exposures.fields]
        if self.intercept:
            factors.insert(0, np.ones_like(factors[0]))
        with np.errstate(all="ignore"):
            return x.with_fields(
                {f: self._residuals(x.floats(f), factors, order) for f in x.fields}
            )

    def _residuals(self, y: Floats, factors: list[Floats], order: Ints) -> Floats:
        """Return the residuals of `y` by Gram-Schmidt, with every sum in entity order."""
        from dataflow_core.kernels import linear

        def inner(a: Floats, b: Floats) -> Floats:
            return np.asarray(linear.sum_and_count(a * b, order)[0])

        usable = np.isfinite([y, *factors]).all(axis=0)
        remaining = [np.where(usable, column, np.nan) for column in (*factors, y)]
        original_norms = [inner(column, column) for column in remaining[:-1]]
        # Take each factor out of the later ones and out of y, until only y's residual remains.
        for original_norm in original_norms:
            factor, *remaining = remaining
            norm = inner(factor, factor)
            independent = norm > self._COLLINEAR_SHARE * original_norm
            remaining = [
                column - factor * np.where(independent, inner(column, factor) / norm, 0.0)
                for column in remaining
            ]
        return canonicalize_nans(remaining[0])
