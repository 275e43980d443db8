"""Which bars a backtest trains on, and which it is judged on.

A size is a number of bars, a share such as 0.3, or a duration such as "90D". A test or validation
part may also be given by the time at which it starts. `gap` is left out before each test part,
beyond the labels that a model's horizon purges.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dataflow_core.engine.tiles import time_tiles
from dataflow_core.errors import DataFlowError, whole_number
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration, Moment, duration_ns, moment_ns
from dataflow_core.timeline.span import Span

Size: TypeAlias = int | float | Duration
Choices: TypeAlias = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]
MOST_FOLDS = 5_000


@dataclass(frozen=True)
class Fold:
    train: Span
    test: Span


class Design:
    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        raise NotImplementedError

    def _checked_folds(self, grid: Grid, bars: Span) -> list[Fold]:
        folds = self._folds(grid, bars)
        if not folds or not all(fold.train and fold.test for fold in folds):
            raise DataFlowError(
                f"{self} leaves no bar to train on or none to test on: there are {len(bars):,}, "
                f"{grid.name_bars(bars)}."
            )
        return folds


def _step(grid: Grid, bars: Span, at: int, size: Size | Moment, sign: int, what: str) -> int:
    """The bar that lies so much before or after another."""
    if isinstance(size, dt.date | np.datetime64) or re.match(r"\d{4}-", str(size)):
        return grid.first_from(moment_ns(size, grid.tz, what))  # type: ignore[arg-type]
    if isinstance(size, float):
        if not 0 < size < 1:
            raise DataFlowError(f"{what} is {size}, but a share lies between 0 and 1.")
        return at + sign * round(size * len(bars))
    if isinstance(size, int | np.integer):
        return at + sign * whole_number(size, what, 0)
    return grid.first_from(grid.label(at) + sign * duration_ns(size, what))


def _before(grid: Grid, bars: Span, test: Span, gap: Size, train: Size | None = None) -> Fold:
    stop = min(_step(grid, bars, test.start, gap, -1, "gap"), test.start)
    start = bars.start if train is None else _step(grid, bars, stop, train, -1, "train")
    return Fold(Span(start, stop) & bars, test & bars)


@dataclass(frozen=True)
class InSample(Design):
    """Train and test on the same bars. It shows the fit, and nothing of the future."""

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        return [Fold(bars, bars)]


@dataclass(frozen=True)
class TrainTest(Design):
    """One fit, judged on the last part."""

    test: Size | Moment = 0.3
    gap: Size = 0

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        first = _step(grid, bars, bars.stop, self.test, -1, "test")
        return [_before(grid, bars, Span(first, bars.stop), self.gap)]


@dataclass(frozen=True)
class TrainValidateTest(Design):
    """The config of `search` that does best on the validation part is refitted, and tested."""

    search: Choices
    validation: Size | Moment = 0.2
    test: Size | Moment = 0.2
    gap: Size = 0

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        return TrainTest(self.test, self.gap)._folds(grid, bars)


@dataclass(frozen=True)
class Validation(Design):
    of: TrainValidateTest

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        stop = self.of._checked_folds(grid, bars)[0].train.stop
        first = _step(grid, bars, stop, self.of.validation, -1, "validation")
        return [_before(grid, bars, Span(first, stop), self.of.gap)]


@dataclass(frozen=True)
class CrossValidation(Design):
    """A number of expanding folds, or a scikit-learn splitter, whose samples are the bars."""

    folds: Any = 5
    gap: Size = 0

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        from sklearn.model_selection import TimeSeriesSplit

        splitter = self.folds
        if not hasattr(splitter, "split") or isinstance(splitter, str):
            splitter = TimeSeriesSplit(whole_number(splitter, "folds", 2))
        folds: list[Fold] = []
        try:
            for train, test in splitter.split(np.zeros((len(bars), 1))):
                folds.append(self._fold(train + bars.start, test + bars.start, folds, grid, bars))
        except (ValueError, TypeError) as error:
            raise DataFlowError(f"{splitter} cannot split {len(bars):,} bars: {error}") from error
        return folds

    def _fold(self, train: Any, test: Any, earlier: list[Fold], grid: Grid, bars: Span) -> Fold:
        if train.max() >= test.min():
            raise DataFlowError(
                f"{self.folds} trains on the future: on {grid.name_bar(train.max())}, to test on "
                f"{grid.name_bar(test.min())}. Use TimeSeriesSplit."
            )
        spans = [Span(int(part.min()), int(part.max()) + 1) for part in (train, test)]
        overlaps = earlier and spans[1].start < earlier[-1].test.stop
        if overlaps or [len(span) for span in spans] != [len(train), len(test)]:
            raise DataFlowError(
                f"{self.folds} must give unbroken runs of bars, and test each bar once, in order."
            )
        return Fold(spans[0] & _before(grid, bars, spans[1], self.gap).train, spans[1])


@dataclass(frozen=True)
class Rolling(Design):
    """Refit `every` so often, such as "MS", "7D" or 500 bars, on the last `train`."""

    train: Size
    every: int | Duration
    gap: Size = 0

    _expands = False

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        first = _step(grid, bars, bars.start, self.train, 1, "train")
        tested = Span(_step(grid, bars, first, self.gap, 1, "gap"), bars.stop)
        folds, train = [], None if self._expands else self.train
        for tile in time_tiles({"": tested}, {"": grid}, self.every):
            folds.append(_before(grid, bars, tile[""], self.gap, train))
            if len(folds) > MOST_FOLDS:
                raise DataFlowError(
                    f"{self} makes more than {MOST_FOLDS:,} folds. Refit less often."
                )
        return folds


@dataclass(frozen=True)
class Expanding(Rolling):
    """Refit `every` so often on all bars so far, the first time on `train`."""

    _expands = True
