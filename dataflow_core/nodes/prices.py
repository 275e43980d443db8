"""Longer bars of prices. Bins are those of `Resample`, and so are the other arguments."""

from __future__ import annotations

import numpy as np

from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array
from dataflow_core.kernels.nans import canonicalize_nans
from dataflow_core.nodes.aggregates import aggregate
from dataflow_core.nodes.resample import Binning
from dataflow_core.timeline.moments import Duration, Ints

_OHLC = {"open": "first", "high": "max", "low": "min", "close": "last"}


class _OfPrices(Binning):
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

    def _price_of(self, x: Block) -> str:
        others = [name for name in x.fields if name != self.volume]
        return self.price or (others[0] if len(others) == 1 else "close")


class Ohlcv(_OfPrices):
    """Open, high, low, close and, if there is one, volume. A bin without a price is NaN.

    It takes bars that have those fields, or one `price` field.
    """

    def _fields(self, x: Block, edges: Ints) -> dict[str, Array]:
        of_bars = self.price is None and _OHLC.keys() <= x.fields.keys()
        hows = {name: (name if of_bars else self._price_of(x), how) for name, how in _OHLC.items()}
        if self.volume in x.fields or self.volume != "volume":
            hows["volume"] = self.volume, "sum"
        numbers = x.with_fields({field: x.floats(field) for field, _ in hows.values()})
        return {
            name: aggregate(numbers, field, edges, how, self.min_periods)
            for name, (field, how) in hows.items()
        }


class Twap(_OfPrices):
    """The field `twap`: the mean of `price`, weighted by the length of each bar that has one.

    A bin without a price is NaN.
    """

    def _fields(self, x: Block, edges: Ints) -> dict[str, Array]:
        bars = x.span.positions()
        seconds = (x.grid.completions(bars) - x.grid.beginnings(bars)) / 1e9
        return {"twap": _weighted(x, x.floats(self._price_of(x)), seconds, edges, self.min_periods)}


class Vwap(_OfPrices):
    """The field `vwap`: the mean of `price`, weighted by `volume`, over the bars that have both.

    A bin without volume is NaN.
    """

    def _fields(self, x: Block, edges: Ints) -> dict[str, Array]:
        price, volume = x.floats(self._price_of(x)), x.floats(self.volume)
        return {"vwap": _weighted(x, price, volume, edges, self.min_periods)}


def _weighted(x: Block, price: Array, weight: Array, edges: Ints, min_periods: int) -> Array:
    terms = x.with_fields(
        {"paid": price * weight, "weight": np.where(price == price, weight, np.nan)}
    )
    paid, total = (aggregate(terms, name, edges, "sum", min_periods) for name in terms.fields)
    return canonicalize_nans(paid / total)
