"""Nodes that resample prices into longer bars: OHLCV, TWAP and VWAP.

Their bins are those of `Resample`, and so are their other arguments.
"""

from __future__ import annotations

import numpy as np

from dataflow_core.graph.data import integers
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array
from dataflow_core.kernels.nans import canonicalize_nans
from dataflow_core.nodes.aggregates import aggregate
from dataflow_core.nodes.resample import Binning
from dataflow_core.timeline.moments import Duration, Ints

_OHLC = {"open": "first", "high": "max", "low": "min", "close": "last"}


class _OfPrices(Binning):
    """The base of nodes that aggregate a price field, and perhaps a volume field, into bins."""

    def __init__(
        self,
        freq: Duration,
        price: str | None = None,
        volume: str = "volume",
        min_periods: int = 1,
        *,
        tz: str | None = None,
        calendar: str | None = None,
        offset: Duration | None = None,
    ) -> None:
        self._set_bins(freq, min_periods, tz, calendar, offset)
        self.price, self.volume = price, volume

    def _price_field(self, x: Block) -> str:
        """Return the name of the price: `price`, else the only field but volume, else "close"."""
        others = [name for name in x.fields if name != self.volume]
        return self.price or (others[0] if len(others) == 1 else "close")


class Ohlcv(_OfPrices):
    """Resample prices into bars of open, high, low, close and, if the input has one, volume.

    It takes bars that have those fields, or one `price` field. A bin without a price is NaN. The
    bins and the other arguments are those of `Resample`.
    """

    def _aggregate_fields(self, x: Block, edges: Ints) -> dict[str, Array]:
        has_ohlc = self.price is None and _OHLC.keys() <= x.fields.keys()
        # For each output field, the input field and the aggregate that give it.
        hows = {
            name: (name if has_ohlc else self._price_field(x), how) for name, how in _OHLC.items()
        }
        # A volume that the user named must exist.
        if self.volume in x.fields or self.volume != "volume":
            hows["volume"] = self.volume, "sum"
        # "first" and "last" would keep a price's kind, and the four prices must have the same.
        prices = x.with_fields({hows[name][0]: x.floats(hows[name][0]) for name in _OHLC})
        return {
            name: aggregate(prices if name in _OHLC else x, field, edges, how, self.min_periods)
            for name, (field, how) in hows.items()
        }


class Twap(_OfPrices):
    """Compute the time-weighted average price of each bin, as the field `twap`.

    It is the mean of `price`, weighted by the length of each bar that has one. A bin without a
    price is NaN. The bins and the other arguments are those of `Resample`.
    """

    def _aggregate_fields(self, x: Block, edges: Ints) -> dict[str, Array]:
        bars = x.span.positions()
        seconds = (x.grid.completions(bars) - x.grid.beginnings(bars)) / 1e9
        price = self._price_field(x)
        weights = x.with_fields({"": np.broadcast_to(seconds, x.field(price).shape)})
        return {"twap": _weighted_mean(x.select([price]), weights, edges, self.min_periods)}


class Vwap(_OfPrices):
    """Compute the volume-weighted average price of each bin, as the field `vwap`.

    It is the mean of `price`, weighted by `volume`, over the bars that have both. A bin without
    volume is NaN. The bins and the other arguments are those of `Resample`.
    """

    def _aggregate_fields(self, x: Block, edges: Ints) -> dict[str, Array]:
        prices, volumes = x.select([self._price_field(x)]), x.select([self.volume])
        return {"vwap": _weighted_mean(prices, volumes, edges, self.min_periods)}


def _weighted_mean(prices: Block, weights: Block, edges: Ints, min_periods: int) -> Array:
    """Return each bin's weighted mean price, over the bars that have a price and a weight.

    Both blocks have one field.
    """
    (field,), (weight_field,) = prices.fields, weights.fields
    price, weight = prices.rounded_floats(field), weights.rounded_floats(weight_field)
    terms = prices.with_fields(
        {"paid": price * weight, "weight": np.where(price == price, weight, np.nan)}
    )
    paid, total = (aggregate(terms, name, edges, "sum", min_periods) for name in terms.fields)
    result = canonicalize_nans(paid / total)
    inputs = prices.fields[field], weights.fields[weight_field]
    integers.correct_bins(result, lambda p, w: (p * w).sum() / w.sum(), inputs, edges, field)
    return result
