"""Nodes that look back to an earlier bar: lags, differences, returns and forward filling."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from dataflow_core.errors import DataFlowError, require_flag, require_whole_number
from dataflow_core.graph.call import Call, ForecastEffect
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array
from dataflow_core.graph.node import Builtin, Traced
from dataflow_core.kernels import formula, sliding
from dataflow_core.kernels.formula import Series
from dataflow_core.nodes.fieldwise import Fieldwise
from dataflow_core.timeline.moments import Ints


class Lag(Builtin):
    """Shift each field by `n` bars, so that a bar holds the value from `n` bars earlier.

    It takes fields of any type. The result is missing where that earlier value is.
    """

    per_entity = True
    per_field = True

    def __init__(self, n: int = 1) -> None:
        self.n = require_whole_number(n, "Lag's n (a negative lag would see the future)", least=0)
        self.window = self.n + 1

    def _apply(self, call: Call) -> Block:
        return call.inputs[0].map(lambda x: x[:, : len(call.span)], call.span)

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        return {name: x.lag(self.n) for name, x in inputs[0].items()}


class Diff(Fieldwise):
    """Subtract from each value the one `n` bars earlier.

    The result is NaN where either is missing.
    """

    def __init__(self, n: int = 1) -> None:
        self.n = require_whole_number(n, "Diff's n")
        self.window = self.n + 1

    def _gives_integers(self) -> bool:
        return True

    def _formula(self, *series: Series) -> Series:
        return series[0] - series[0].lag(self.n)


class Returns(Fieldwise):
    """Compute the relative change over `n` bars or, with `log`, the log return.

    The result is NaN where either value is missing.
    """

    def __init__(self, n: int = 1, log: bool = False) -> None:
        self.n = require_whole_number(n, "Returns' n")
        self.log = require_flag(log, "Returns' log")
        self.window = self.n + 1

    def _formula(self, *series: Series) -> Series:
        ratio = series[0] / series[0].lag(self.n)
        return formula.log(ratio) if self.log else ratio - 1


class Lags(Builtin):
    """Put several lags of each field side by side, as fields such as `load_lag24`.

    A lag is missing where the earlier value is.
    """

    per_entity = True

    def __init__(self, lags: Sequence[int]) -> None:
        listed = lags if isinstance(lags, Iterable) else [lags]
        self.lags = list(dict.fromkeys(require_whole_number(n, "A lag", least=0) for n in listed))
        if not self.lags:
            raise DataFlowError("Lags needs one or more, as in Lags([1, 24]).")
        self.window = max(self.lags) + 1

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        fields = {
            f"{name}_lag{n}": array[:, self.window - 1 - n : array.shape[1] - n]
            for name, array in x.fields.items()
            for n in self.lags
        }
        return x.with_fields(fields, call.span)

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        return {f"{name}_lag{n}": x.lag(n) for name, x in inputs[0].items() for n in self.lags}


class ForwardFill(Builtin):
    """Fill a missing value with its entity's latest one, from at most `limit` bars earlier.

    It takes fields of any type.
    """

    per_entity = True
    per_field = True

    def __init__(self, limit: int) -> None:
        self.limit = require_whole_number(limit, "ForwardFill's limit")
        self.window = self.limit + 1

    def _effect_on_forecasts(self) -> ForecastEffect:
        return "keeps"

    def _apply(self, call: Call) -> Block:
        oldest = np.arange(len(call.span))
        return call.inputs[0].map(
            lambda x: latest_present(x, oldest, oldest + self.limit), call.span
        )

    def _trace(self, inputs: Sequence[Traced], names: Sequence[str | None]) -> Traced | None:
        return {name: sliding.latest(x, self.window) for name, x in inputs[0].items()}


def latest_present(x: Array, oldest: Ints, newest: Ints) -> Array:
    """Return each entity's last value present in each range of columns, or missing if none is.

    Range i runs from `oldest[i]` to `newest[i]`, both included.
    """
    if not x.shape[1]:
        return values.blank((len(x), len(newest)), values.kind_of(x))
    columns = np.where(values.is_missing(x), -1, np.arange(x.shape[1]))
    found = np.maximum.accumulate(columns, axis=1)[:, newest]
    return values.keep_where(
        (found >= oldest) & (newest >= oldest), np.take_along_axis(x, found, 1)
    )
