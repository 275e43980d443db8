"""Prediction intervals from out-of-sample errors: split conformal prediction, for each step.

Errors are measured in each window's own noise, so a band widens when its series gets restless.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dataflow_core.errors import DataFlowError
from dataflow_core.graph.data.values import Floats
from dataflow_core.nodes.forecasting.inputs.windows import Windows

# A step with fewer errors than this takes the shape of its band from all steps together.
_ERRORS_FOR_OWN_QUANTILES = 200


def parse_quantiles(quantiles: object) -> tuple[float, ...]:
    """Return a user's quantiles in order, or raise."""
    if quantiles is None:
        return ()
    given: list[Any] = list(quantiles) if isinstance(quantiles, Iterable) else [quantiles]
    if not all(isinstance(one, numbers.Real) and 0 < float(one) < 1 for one in given):
        raise DataFlowError(
            f"Forecaster's quantiles is {quantiles!r}, but each must lie between 0 and 1. "
            "[0.1, 0.9] gives a band of 80%."
        )
    # Rounded, so that a computed 0.30000000000000004 gives a field that one can name.
    return tuple(sorted({round(float(one), 10) for one in given}))


def error_unit(windows: Windows) -> Floats:
    """Return the noise in which the scaled error of each window and step is measured.

    It blends the whole window's, the last season's, and that at the step's own phase.
    """
    from dataflow_core.kernels.forecasting import seasonal

    layout, (changes, noise) = windows.layout, windows.observed_changes()
    lately = seasonal.mean(changes[:, -max(layout.season, 6) :])[:, np.newaxis]
    phases = layout.seasonal_offsets(layout.season, 8, changes.shape[1])
    at_phase = sum(changes[:, one - 1] for one in phases) / len(phases) if phases else lately
    unit = 0.4 * noise + 0.1 * lately + 0.5 * at_phase
    return np.broadcast_to(unit, (len(windows), len(layout.steps)))


def calibrate(errors: Floats, steps: Sequence[int], quantiles: Sequence[float]) -> Floats:
    """Return each quantile of each step's errors, as (quantiles, steps).

    `errors` has a column for each step, with NaN where the truth is not known. Without any error,
    the band is as wide as the noise.
    """
    from scipy.special import ndtri

    bars = np.array(steps, float)
    counts = (~np.isnan(errors)).sum(axis=0)
    if not counts.any():
        return np.outer(ndtri(quantiles), np.sqrt(bars))
    sizes = _error_sizes(errors, counts, bars)
    pooled = (errors / np.where(sizes > 0, sizes, 1.0))[~np.isnan(errors)]
    offsets = np.outer(_conformal_quantiles(pooled, quantiles), sizes)
    for column in np.flatnonzero(counts >= _ERRORS_FOR_OWN_QUANTILES):
        own = errors[:, column]
        offsets[:, column] = _conformal_quantiles(own[~np.isnan(own)], quantiles)
    return offsets


def _error_sizes(errors: Floats, counts: Floats, steps: Floats) -> Floats:
    """Return each step's mean absolute error. With few errors, it leans on the steps before."""
    sums = np.nansum(abs(errors), axis=0)
    sizes = np.empty(len(steps))
    expected, previous = sums.sum() / counts.sum(), steps[0]
    for column, step in enumerate(steps):
        # As in a random walk, the error is expected to grow with the root of the step.
        expected *= np.sqrt(step / previous) if counts[column] < 5 else 1.0
        prior = 5 if column or not counts[column] else 0
        sizes[column] = (sums[column] + prior * expected) / (counts[column] + prior)
        expected, previous = sizes[column], step
    return sizes


def _conformal_quantiles(errors: Floats, quantiles: Sequence[float]) -> Floats:
    """Return the quantiles at the rank q (n + 1), which a new error falls below with chance q."""
    # The trial's bias is not the final models', so it widens the band instead of shifting it.
    centred = errors - np.median(errors)
    size, centred_size = abs(errors).mean(), abs(centred).mean()
    if centred_size < 0.7 * size or len(errors) < 10:
        return np.asarray(np.quantile(np.append(errors, -errors), quantiles, method="weibull"))
    widening = size / centred_size if size else 0.0
    return np.asarray(np.quantile(centred, quantiles, method="weibull") * widening)


def uncross(forecasts: Mapping[float | None, Floats]) -> dict[float | None, Floats]:
    """Return the quantiles in order, around the point forecast at the key None as their median."""
    point = forecasts[None]
    quantiles = sorted(quantile for quantile in forecasts if quantile is not None)
    ordered = np.sort([forecasts[quantile] for quantile in quantiles], axis=0)
    result: dict[float | None, Floats] = {None: point}
    for quantile, array in zip(quantiles, ordered, strict=True):
        keep = np.minimum if quantile < 0.5 else np.maximum
        result[quantile] = point if quantile == 0.5 else keep(array, point)
    return result
