"""Defines the metrics of a forecast, from the sums of `error_sums.py`."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dataflow_core.scoring.error_sums import Rules

# The metrics that release 0.1 had. They come first.
FIRST_METRICS = ("mae", "naive_mae", "skill", "rmse", "mape", "values")
# These are shares, where 0.1 is shown to people as 10%.
SHARES = ("skill", "mape", "smape", "wape", "coverage")


def compute_metrics(sums: pd.DataFrame, rules: Rules, season: int | None) -> pd.DataFrame:
    """Return a row of metrics for each row of sums. One that is undefined there is NaN.

    `season` is that of the seasonal baseline, if there is one. docs/research.md has definitions.
    """
    count, compared, levels = sums["values"], sums["compared"], rules.quantiles
    seasonal = sums[f"seasonal {season}"] if season else np.nan
    baseline = np.fmin(sums["naive"], seasonal)
    is_tie = (compared > 0) & (sums["compared_absolute"] == baseline)
    metrics = {
        "mae": sums["absolute"] / count,
        "naive_mae": sums["naive"] / compared,
        "skill": (1 - sums["compared_absolute"] / baseline).mask(is_tie, 0.0),
        "rmse": np.sqrt(sums["squared"] / count),
        # Missing a true 0 is no percentage.
        "mape": (sums["relative"] / count).mask(
            np.isinf(sums["relative"]) & (sums["infinite"] == 0)
        ),
        "values": count.astype(np.int64),
        "missing": sums["missing"].astype(np.int64),
        "seasonal_mae": seasonal / compared,
        "baseline_mae": baseline / compared,
        "mase": sums["mase"] / sums["mase_series"],
        "smape": sums["symmetric"] / count,
        "wape": sums["absolute"] / sums["size"].where(sums["size"] > 0),
        "bias": sums["signed"] / count,
        "pinball": np.nan,
        "coverage": np.nan,
    }
    if rules.are_labels:
        metrics |= dict.fromkeys(["smape", "wape", "bias"], np.nan)
    if levels:
        metrics["pinball"] = sums["pinball"] / sum(sums[f"quantile_values {q}"] for q in levels)
    if len(levels) > 1:
        metrics["coverage"] = sums["inside"] / sums["band_values"]
    return pd.DataFrame(metrics, sums.index)


def metrics_of_old_sums(sums: pd.DataFrame) -> pd.DataFrame:
    """Return the metrics of a `Backtest` that an earlier release pickled, from its own sums."""
    count, absolute, squared, relative, naive = (sums[column] for column in sums)
    mape = (relative / count).mask(np.isinf(relative))
    columns = absolute / count, naive / count, 1 - absolute / naive, np.sqrt(squared / count), mape
    return pd.DataFrame(dict(zip(FIRST_METRICS, [*columns, count.astype(np.int64)], strict=True)))


@dataclass(frozen=True)
class ForecastTarget:
    """What an earlier release's pickle of a `Backtest` holds for each field. It must still load."""

    output: str
    field: str
    truth: str
    truth_field: str
    horizon: int
