"""Score a trading signal by the profit of holding it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dataflow_core.definition import spec
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.graph import blame_node
from dataflow_core.scoring.pairing import only_field, require_comparable
from dataflow_core.timeline.span import Span

SIGNAL_METRICS = (
    "hit_rate",
    "information_coefficient",
    "pnl",
    "sharpe",
    "turnover",
    "max_drawdown",
)


def score_signal(
    signal: Block, returns: Block, option: spec.Signal
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Return a signal's P&L, turnover and drawdown by bar, and its metrics.

    Positions are the signal over its absolute sum, and earn the return `lag` bars later.
    """
    with blame_node(option.output):
        score = signal.floats(only_field(signal, option.output))
        field = only_field(returns, option.truth)
        require_comparable(signal.grid, signal.entities, returns)
        later = Span(signal.span.start + option.lag, signal.span.stop + option.lag)
        earned = returns.over(later).for_entities(signal.entities).floats(field)
    index = signal.grid.index(signal.span)
    scores, gains = (
        pd.DataFrame(np.where(np.isfinite(a), a, np.nan).T, index) for a in (score, earned)
    )
    weights = scores.div(scores.abs().sum(axis=1), axis=0).fillna(0.0)
    turnover = (weights - weights.shift(fill_value=0.0)).abs().sum(axis=1)
    pnl = (weights * gains).sum(axis=1) - option.cost * turnover
    total = pnl.cumsum()
    drawdown = total.cummax().clip(lower=0) - total
    years = (index[-1] - index[0]) / pd.Timedelta("365.25D")
    products = (scores * gains).to_numpy()
    called = products[np.isfinite(products) & (products != 0)]
    with np.errstate(all="ignore"):
        metrics = {
            "hit_rate": (called > 0).sum() / np.float64(len(called)),
            "information_coefficient": _rank_correlation(scores, gains),
            "pnl": total.iloc[-1],
            "sharpe": np.float64(pnl.mean())
            / pnl.std()
            * np.sqrt(np.float64(len(pnl) - 1) / years),
            "turnover": turnover.mean(),
            "max_drawdown": drawdown.max(),
        }
    curve = pd.DataFrame({"pnl": pnl, "turnover": turnover, "drawdown": drawdown})
    return curve, {name: float(value) for name, value in metrics.items()}


def _rank_correlation(scores: pd.DataFrame, gains: pd.DataFrame) -> float:
    """Return Spearman's correlation: the mean across entities or, with under three, over time."""
    a, b = scores.where(gains.notna()), gains.where(scores.notna())
    if scores.shape[1] >= 3:
        a, b = a.T, b.T
    a, b = (ranks - ranks.mean() for ranks in (a.rank(), b.rank()))
    return float(((a * b).sum() / np.sqrt((a * a).sum() * (b * b).sum())).mean())
