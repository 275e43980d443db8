"""How good a backtest's forecasts and signals were. A fold is scored on its own bars alone."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dataflow_core.definition import spec
from dataflow_core.errors import DataFlowError, choices, listing
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.timeline.span import Span

HIGHER_IS_BETTER = ("skill", "hit_rate", "information_coefficient", "pnl", "sharpe")


@dataclass(frozen=True)
class ForecastTarget:
    """A field of an output forecasts a field of a stream, so many bars ahead."""

    output: str
    field: str
    truth: str
    truth_field: str
    horizon: int

    @property
    def name(self) -> str:
        return f"{self.output}.{self.field}"


def forecast_targets(
    graph: Graph,
    outputs: Mapping[str, Block],
    truths: Mapping[str, Block],
    stated: spec.Forecast | None,
) -> Iterator[ForecastTarget]:
    if stated:
        fields = truths[stated.truth].fields
        for field in outputs[stated.output].fields:
            theirs = field if field in fields else _only_field(truths[stated.truth], stated.truth)
            yield ForecastTarget(stated.output, field, stated.truth, theirs, stated.horizon)
    for name in (name for name in outputs if not stated or name != stated.output):
        step = graph.producers[name]
        for field, ahead in step.forecasts().items():
            if ahead.field is not None:
                yield ForecastTarget(
                    name, field, step.inputs[ahead.input], ahead.field, ahead.horizon
                )


def _only_field(block: Block, name: str) -> str:
    if len(block.fields) > 1:
        raise DataFlowError(
            f"{name!r} must have one field to be scored, not {listing(block.fields)}."
        )
    return next(iter(block.fields))


def shifted(truth: Block, field: str, like: Block, bars: int) -> Array:
    if not truth.grid.has_bars_of(like.grid):
        raise DataFlowError(f"{like.grid} cannot be scored against {truth.grid}. Resample one.")
    if like.entities is None and truth.entities is not None:
        raise DataFlowError("A single series cannot be scored against several entities.")
    later = Span(like.span.start + bars, like.span.stop + bars)
    return truth.select([field]).over(later).for_entities(like.entities).fields[field]


def error_sums(aim: ForecastTarget, output: Block, truth: Block) -> pd.DataFrame:
    """By entity. The naive forecast is the last value known. A wrong label is an error of 1."""
    said = output.fields[aim.field]
    happened = shifted(truth, aim.truth_field, output, aim.horizon)
    naive = shifted(truth, aim.truth_field, output, 0 if aim.horizon else -1)
    arrays = said, happened, naive
    known = ~np.any([values.is_missing(array) for array in arrays], axis=0)
    with np.errstate(all="ignore"), blame_node(aim.output):
        if said.dtype == happened.dtype and values.kind_of(said) != "float":
            error, naive_error = ((x != happened) * 1.0 for x in (said, naive))
            relative = error
        else:
            said, happened, naive = (output.with_fields({"": a}).floats("") for a in arrays)
            known &= np.isfinite(happened) & np.isfinite(naive)
            error, naive_error = abs(said - happened), abs(naive - happened)
            relative = np.where(error == 0, 0.0, error / abs(happened))
        terms = known, error, error**2, relative, naive_error
        sums = [np.where(known, term, 0).sum(axis=1) for term in terms]
    return pd.DataFrame(np.column_stack(sums), output.entities or [""])


def error_metrics(sums: pd.DataFrame) -> pd.DataFrame:
    count, absolute, squared, relative, naive = sums.to_numpy().T
    with np.errstate(all="ignore"):
        metrics = {
            "mae": absolute / count,
            "naive_mae": naive / count,
            "skill": 1 - absolute / naive,
            "rmse": np.sqrt(squared / count),
            # Missing a true 0 is no percentage.
            "mape": np.where(np.isinf(relative), np.nan, relative / count),
            "values": count.astype(np.int64),
        }
    return pd.DataFrame(metrics, sums.index)


def trading(
    signal: Block, returns: Block, stated: spec.Signal
) -> tuple[pd.DataFrame, dict[str, float]]:
    """Positions are the signal over its absolute sum, and earn the return `lag` bars later."""
    with blame_node(stated.output):
        score = signal.floats(_only_field(signal, stated.output))
        field = _only_field(returns, stated.truth)
        earned = signal.with_fields({"": shifted(returns, field, signal, stated.lag)}).floats("")
    index = signal.grid.index(signal.span)
    scores, gains = (
        pd.DataFrame(np.where(np.isfinite(a), a, np.nan).T, index) for a in (score, earned)
    )
    weights = scores.div(scores.abs().sum(axis=1), axis=0).fillna(0.0)
    turnover = (weights - weights.shift(fill_value=0.0)).abs().sum(axis=1)
    pnl = (weights * gains).sum(axis=1) - stated.cost * turnover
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
    """Across entities, averaged over bars; with fewer than three entities, over time."""
    a, b = scores.where(gains.notna()), gains.where(scores.notna())
    if scores.shape[1] >= 3:
        a, b = a.T, b.T
    a, b = (ranks - ranks.mean() for ranks in (a.rank(), b.rank()))
    return float(((a * b).sum() / np.sqrt((a * a).sum() * (b * b).sum())).mean())


def merit(metrics: Mapping[str, float], name: str) -> float:
    """Lower is better, and a metric that could not be computed comes last."""
    if name not in metrics:
        raise DataFlowError(
            f"There is no metric {name!r} to rank by. There are: {choices(name, metrics)} "
            "A graph without a model needs the option forecast or signal."
        )
    value = -metrics[name] if name.rpartition(".")[2] in HIGHER_IS_BETTER else metrics[name]
    return value if value == value else np.inf
