"""Score a backtest's forecasts against their truths. A fold is scored on its own bars alone."""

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
    """A forecast and its target: `output.field` is for `truth.truth_field`, `horizon` bars on.

    Attributes:
        is_from_model: A model made the forecast, so that its integers are labels of classes.
    """

    output: str
    field: str
    truth: str
    truth_field: str
    horizon: int
    is_from_model: bool = True

    @property
    def name(self) -> str:
        """The forecast's name in tables and metrics."""
        return f"{self.output}.{self.field}"


def forecast_targets(
    graph: Graph,
    outputs: Mapping[str, Block],
    truths: Mapping[str, Block],
    option: spec.Forecast | None,
) -> Iterator[ForecastTarget]:
    """Yield the target of each forecast: of the one that `option` names, then of each model's."""
    if option:
        fields = truths[option.truth].fields
        for field in outputs[option.output].fields:
            truth_field = (
                field if field in fields else only_field(truths[option.truth], option.truth)
            )
            is_from_model = field in graph.producers[option.output].forecasts()
            yield ForecastTarget(
                option.output, field, option.truth, truth_field, option.horizon, is_from_model
            )
    for name in (name for name in outputs if not option or name != option.output):
        step = graph.producers[name]
        for field, ahead in step.forecasts().items():
            if ahead.field is not None:
                yield ForecastTarget(
                    name, field, step.inputs[ahead.input], ahead.field, ahead.horizon
                )


def only_field(block: Block, name: str) -> str:
    """Return the name of a stream's one field, or raise if it has several."""
    if len(block.fields) > 1:
        raise DataFlowError(
            f"{name!r} must have one field to be scored, not {listing(block.fields)}."
        )
    return next(iter(block.fields))


def shifted_truth(truth: Block, field: str, like: Block, bars: int) -> Array:
    """Return a field of the truth so many bars after each bar of `like`, for its entities."""
    if not truth.grid.has_bars_of(like.grid):
        raise DataFlowError(f"{like.grid} cannot be scored against {truth.grid}. Resample one.")
    if like.entities is None and truth.entities is not None:
        raise DataFlowError("A single series cannot be scored against several entities.")
    later = Span(like.span.start + bars, like.span.stop + bars)
    return truth.select([field]).over(later).for_entities(like.entities).fields[field]


def error_sums(target: ForecastTarget, output: Block, truth: Block) -> pd.DataFrame:
    """Sum a forecast's errors for each entity, in the columns that `error_metrics` takes.

    The naive forecast is the last value known. A wrong class label is an error of 1.
    """
    forecast = output.fields[target.field]
    actual = shifted_truth(truth, target.truth_field, output, target.horizon)
    naive = shifted_truth(truth, target.truth_field, output, 0 if target.horizon else -1)
    arrays = forecast, actual, naive
    known = ~np.any([values.is_missing(array) for array in arrays], axis=0)
    kind = values.kind_of(forecast)
    are_labels = kind != "float" and (kind != "integer" or target.is_from_model)
    with np.errstate(all="ignore"), blame_node(target.output):
        if are_labels and forecast.dtype == actual.dtype:
            error, naive_error = ((x != actual) * 1.0 for x in (forecast, naive))
            relative = error
        else:
            name = target.field
            forecast, actual, naive = (output.with_fields({name: a}).floats(name) for a in arrays)
            known &= np.isfinite(actual) & np.isfinite(naive)
            error, naive_error = abs(forecast - actual), abs(naive - actual)
            relative = np.where(error == 0, 0.0, error / abs(actual))
        terms = known, error, error**2, relative, naive_error
        sums = [np.where(known, term, 0).sum(axis=1) for term in terms]
    return pd.DataFrame(np.column_stack(sums), output.entities or [""])


def error_metrics(sums: pd.DataFrame) -> pd.DataFrame:
    """Turn rows of `error_sums`, or totals of them, into MAE, skill and the other metrics."""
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


def ranking_key(metrics: Mapping[str, float], name: str) -> float:
    """Return a metric as a sort key: the best is lowest, and one that is NaN comes last."""
    if name not in metrics:
        raise DataFlowError(
            f"There is no metric {name!r} to rank by. There are: {choices(name, metrics)} "
            "A graph without a model needs the option forecast or signal."
        )
    value = -metrics[name] if name.rpartition(".")[2] in HIGHER_IS_BETTER else metrics[name]
    return value if value == value else np.inf
