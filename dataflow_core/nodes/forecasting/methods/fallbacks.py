"""Where the models cannot forecast, and the simpler methods that then take over."""

from __future__ import annotations

import enum
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dataflow_core.graph.data.values import Floats, Mask
from dataflow_core.nodes.forecasting.inputs.layout import Layout
from dataflow_core.nodes.forecasting.inputs.windows import Windows
from dataflow_core.timeline.moments import Ints

_CELLS_PER_PIECE = 500_000
# Sales are predictable if over this share of them follow one a bar or a season earlier. So solar
# power, which is 0 all night, is left to the models.
_PREDICTABLE_SHARE = 0.7


class Kind(enum.IntEnum):
    """What a window holds, which decides how it is forecast."""

    ORDINARY = 0
    SHORT = 1
    CONSTANT = 2
    MOSTLY_ZERO = 3
    EMPTY = 4


def usual_least_values(layout: Layout) -> int:
    """Return how many values a window needs for the models, unless most have fewer."""
    if layout.window > layout.recent:
        return min(layout.recent, max(2 * layout.season, 6))
    return layout.recent // 2 + 1


def classify(target: Floats, layout: Layout, origins: Ints, least_values: int) -> NDArray[np.int8]:
    """Return the `Kind` of each entity's window at each of these columns.

    It only counts and compares, so a window's kind is the same in any tile.
    """
    kinds = np.empty((len(target), len(origins)), np.int8)
    size = max(_CELLS_PER_PIECE // target.shape[1], 1)
    for first in range(0, len(target), size):
        rows = slice(first, first + size)
        kinds[rows] = _classify_piece(target[rows], layout, origins, least_values)
    return kinds


def count_in_windows(mask: Mask, origins: Ints, width: int) -> Ints:
    """Return how many of the `width` bars up to each origin are true, for each entity."""
    totals = np.zeros((len(mask), mask.shape[1] + 1), np.int32)
    np.cumsum(mask, axis=1, out=totals[:, 1:])
    return np.asarray(totals[:, origins + 1] - totals[:, origins + 1 - width])


def _classify_piece(x: Floats, layout: Layout, origins: Ints, least_values: int) -> Ints:
    from scipy.ndimage import maximum_filter1d

    recent, present = layout.recent, ~np.isnan(x)

    def highest(array: Floats) -> Floats:
        known = np.where(present, array, -np.inf)
        return np.asarray(maximum_filter1d(known, recent, origin=(recent - 1) // 2)[:, origins])

    values = count_in_windows(present, origins, recent)
    return np.select(
        [
            values == 0,
            _is_mostly_zero(x, layout, origins, values),
            highest(x) == -highest(-x),
            count_in_windows(present, origins, layout.window) < least_values,
        ],
        [Kind.EMPTY, Kind.MOSTLY_ZERO, Kind.CONSTANT, Kind.SHORT],
        Kind.ORDINARY,
    )


def _is_mostly_zero(x: Floats, layout: Layout, origins: Ints, values: Ints) -> Mask:
    """Return a mask of the windows of intermittent demand: mostly 0, and else unpredictable."""
    is_sparse = 2 * count_in_windows(x == 0, origins, layout.recent) > values
    if not is_sparse.any():
        return np.asarray(is_sparse)
    sold = x > 0
    is_sparse &= count_in_windows(sold, origins, layout.window) > 0
    is_sparse &= count_in_windows(x < 0, origins, layout.window) == 0
    for lag in {1, layout.season}:
        width = layout.recent - lag
        repeats = count_in_windows(sold & np.roll(sold, lag, axis=1), origins, width)
        is_sparse &= repeats <= _PREDICTABLE_SHARE * (count_in_windows(sold, origins, width) + 1)
    return np.asarray(is_sparse)


def forecast_constant(windows: Windows, quantiles: Sequence[float]) -> dict[float | None, Floats]:
    """Return each window's one recent value, as the forecast and as each quantile."""
    value = np.nanmax(windows.raw[:, -windows.layout.recent :], axis=1, keepdims=True)
    return dict.fromkeys((None, *quantiles), value)


def forecast_mostly_zero(
    windows: Windows, quantiles: Sequence[float]
) -> dict[float | None, Floats]:
    """Return each window's mean and quantiles, in which recent bars count for more.

    The median would be 0, and a sum of such forecasts would be too. The quantiles on either
    side of the median are moved, where needed, so that the band holds the mean.
    """
    from dataflow_core.kernels.forecasting import seasonal

    raw, layout = windows.raw, windows.layout
    fading = np.cumprod(np.full(layout.window, 1 - 1.5 / (layout.recent + 1)))[::-1]
    weights = np.where(np.isnan(raw), 0.0, fading)
    mean = seasonal.mean(np.nan_to_num(raw) * weights) / seasonal.mean(weights)
    point = mean[:, np.newaxis]
    forecasts: dict[float | None, Floats] = {None: point}
    if quantiles:
        order = np.argsort(raw, axis=1, kind="stable")
        below = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
        for quantile in quantiles:
            rank = (below < quantile * below[:, -1:]).sum(axis=1, keepdims=True)
            value = np.take_along_axis(raw, np.take_along_axis(order, rank, 1), 1)
            keep = np.minimum if quantile < 0.5 else np.maximum
            forecasts[quantile] = value if quantile == 0.5 else keep(value, point)
    return forecasts
