"""The designs of a backtest: which bars it trains on, and which it is tested on.

The bars are those of the target, also for a forecast that is issued on fewer.

A size is a number of bars, a share such as 0.3, or a duration such as "90D" or "3 months", whose
days and months are those of the calendar. A test or validation part may also be given by the time
at which it starts. `gap` is left out before each test part, beyond the labels that a model's
horizon purges.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dataflow_core.engine.tiles import time_tiles
from dataflow_core.errors import DataFlowError, require_whole_number
from dataflow_core.timeline.durations import parse_length
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.moments import Duration, Moment, moment_ns
from dataflow_core.timeline.span import Span
from dataflow_core.timeline.wall_clock import add_length

Size: TypeAlias = int | float | Duration
Choices: TypeAlias = Mapping[str, Sequence[Any]] | Sequence[Mapping[str, Any]]
MOST_FOLDS = 5_000


@dataclass(frozen=True)
class Fold:
    """The bars of one fit, and those on which that fit is tested."""

    train: Span
    test: Span


class Design:
    """The base of all designs. A subclass overrides `_folds`, and callers use `cut_folds`."""

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        raise NotImplementedError


def cut_folds(design: Design, grid: Grid, bars: Span) -> list[Fold]:
    """Cut the bars into a design's folds, or raise if one has nothing to train or test on."""
    folds = design._folds(grid, bars)  # noqa: SLF001
    if not folds or not all(fold.train and fold.test for fold in folds):
        raise DataFlowError(
            f"{design} leaves no bar to train on or none to test on: there are {len(bars):,}, "
            f"{grid.name_bars(bars)}."
        )
    return folds


def _offset_bar(grid: Grid, bars: Span, at: int, size: Size | Moment, sign: int, what: str) -> int:
    """Return the bar that lies `size` after the bar `at` or, with a `sign` of -1, before it.

    A size that is a time names the bar itself. `what` names the option in an error.
    """
    # Text that begins with a year is a time, not a duration.
    if isinstance(size, dt.date | np.datetime64) or re.match(r"\d{4}-", str(size)):
        return grid.first_from(moment_ns(size, grid.tz, what))  # type: ignore[arg-type]
    if isinstance(size, float):
        if not 0 < size < 1:
            raise DataFlowError(f"{what} is {size}, but a share lies between 0 and 1.")
        return at + sign * round(size * len(bars))
    # To numpy, a timedelta is an integer too.
    if isinstance(size, int | np.integer) and not isinstance(size, np.timedelta64):
        return at + sign * require_whole_number(size, what, 0)
    label = np.array([grid.label(at)])
    return grid.first_from(int(add_length(label, parse_length(size, what), grid.tz, sign)[0]))


def _fold_before(grid: Grid, bars: Span, test: Span, gap: Size, train: Size | None = None) -> Fold:
    """Return the fold that tests these bars, and trains on those that end a `gap` before them."""
    stop = min(_offset_bar(grid, bars, test.start, gap, -1, "gap"), test.start)
    start = bars.start if train is None else _offset_bar(grid, bars, stop, train, -1, "train")
    return Fold(Span(start, stop) & bars, test & bars)


def _last_part(grid: Grid, bars: Span, test: Size | Moment, gap: Size) -> Fold:
    first = _offset_bar(grid, bars, bars.stop, test, -1, "test")
    return _fold_before(grid, bars, Span(first, bars.stop), gap)


@dataclass(frozen=True)
class InSample(Design):
    """Train and test on the same bars. It shows the fit, and nothing of the future."""

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        return [Fold(bars, bars)]


@dataclass(frozen=True)
class TrainTest(Design):
    """Fit once, and test on the last part."""

    test: Size | Moment = 0.3
    gap: Size = 0

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        return [_last_part(grid, bars, self.test, self.gap)]


@dataclass(frozen=True)
class SingleOrigin(Design):
    """Fit on all but the last part, and forecast that part once, from the last training bar.

    It is the protocol of the M competitions: `SingleOrigin(48)` scores one forecast of 48 steps.
    """

    test: Size | Moment

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        fold = _last_part(grid, bars, self.test, 0)
        return [Fold(fold.train, Span.bar(fold.train.stop - 1))] if fold.test else []


@dataclass(frozen=True)
class TrainValidateTest(Design):
    """Choose the config of `search` that does best on the validation part, refit it, and test."""

    search: Choices
    validation: Size | Moment = 0.2
    test: Size | Moment = 0.2
    gap: Size = 0

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        return [_last_part(grid, bars, self.test, self.gap)]


@dataclass(frozen=True)
class Validation(Design):
    """The first stage of a `TrainValidateTest`, which tests on its validation part."""

    of: TrainValidateTest

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        stop = cut_folds(self.of, grid, bars)[0].train.stop
        first = _offset_bar(grid, bars, stop, self.of.validation, -1, "validation")
        return [_fold_before(grid, bars, Span(first, stop), self.of.gap)]


@dataclass(frozen=True)
class CrossValidation(Design):
    """Test on a number of expanding folds, or on those of a scikit-learn splitter of the bars."""

    folds: Any = 5
    gap: Size = 0

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        from sklearn.model_selection import TimeSeriesSplit

        splitter = self.folds
        if not hasattr(splitter, "split") or isinstance(splitter, str):
            splitter = TimeSeriesSplit(require_whole_number(splitter, "folds", 2))
        folds: list[Fold] = []
        try:
            for train, test in splitter.split(np.zeros((len(bars), 1))):
                folds.append(self._fold(train + bars.start, test + bars.start, folds, grid, bars))
        except (ValueError, TypeError) as error:
            raise DataFlowError(f"{splitter} cannot split {len(bars):,} bars: {error}") from error
        return folds

    def _fold(self, train: Any, test: Any, earlier: list[Fold], grid: Grid, bars: Span) -> Fold:
        """Turn a splitter's positions into a fold, or raise if they do not suit a time series."""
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
        return Fold(spans[0] & _fold_before(grid, bars, spans[1], self.gap).train, spans[1])


@dataclass(frozen=True)
class Rolling(Design):
    """Refit `every` so often, such as "MS", "7D" or 500 bars, on the last `train`."""

    train: Size
    every: int | Duration
    gap: Size = 0

    _expands = False

    def _folds(self, grid: Grid, bars: Span) -> list[Fold]:
        first = _offset_bar(grid, bars, bars.start, self.train, 1, "train")
        tested = Span(_offset_bar(grid, bars, first, self.gap, 1, "gap"), bars.stop)
        folds, train = [], None if self._expands else self.train
        # `time_tiles` cuts named streams. Here there is one, which needs no name.
        for tile in time_tiles({"": tested}, {"": grid}, self.every):
            folds.append(_fold_before(grid, bars, tile[""], self.gap, train))
            if len(folds) > MOST_FOLDS:
                raise DataFlowError(
                    f"{self} makes more than {MOST_FOLDS:,} folds. Refit less often."
                )
        return folds


@dataclass(frozen=True)
class Expanding(Rolling):
    """Refit `every` so often on all bars so far, the first time on `train`."""

    _expands = True
