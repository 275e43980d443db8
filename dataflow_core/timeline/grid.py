"""Grids, which number a stream's bars so that windows and tiles are integer arithmetic."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from typing_extensions import override

from dataflow_core.errors import DataFlowError
from dataflow_core.timeline.moments import (
    MINUTE,
    Ints,
    format_duration,
    format_moment,
    time_index,
)
from dataflow_core.timeline.span import EVERYTHING, Span

# The limit on the bars of one run.
MAX_BARS = 1_000_000_000
# The distance between the bars that pad an `OwnGrid`. It is short enough that a warm-up of
# millions of rows stays inside pandas' range of times.
_PADDING_STEP = MINUTE


class Grid(ABC):
    """A numbering of bars, which maps each bar's position to its times and back.

    Position 0 is at a fixed epoch, never at the first row loaded (except in `OwnGrid`). A bar has
    a *beginning*, a *completion*, and a *label*, which users see in a frame's index. The label is
    the completion, unless it is a date. All times are nanoseconds since the Unix epoch.

    A subclass defines `labels`, `floor` and `__str__`. If its labels are dates, it also overrides
    `completions` and `completed_by`, and if there are gaps between its bars, `beginnings`.

    Attributes:
        tz: The zone in which labels are shown, and naive times are read.
    """

    tz: str

    @abstractmethod
    def labels(self, positions: Ints) -> Ints:
        """Return the label of the bar at each position."""

    @abstractmethod
    def floor(self, moments: Ints) -> Ints:
        """Return the position of the last bar labelled at or before each moment."""

    @abstractmethod
    def __str__(self) -> str: ...

    def completions(self, positions: Ints) -> Ints:
        """Return when each bar is complete: at its label, unless the label is a date."""
        return self.labels(positions)

    def completed_by(self, moments: Ints) -> Ints:
        """Return the position of the last bar that is complete at each moment."""
        return self.floor(moments)

    def beginnings(self, positions: Ints) -> Ints:
        """Return when each bar begins: as the one before completes, unless a gap lies between."""
        return self.completions(positions - 1)

    def bin_starts(self, positions: Ints) -> Ints:
        """Return the moment after which rows are aggregated into each bar.

        A bar takes all since the one before, even across a weekend. Only an exchange leaves gaps.
        """
        return self.completions(positions - 1)

    def bins_of(self, moments: Ints) -> Ints:
        """Return the position of the bar that is completed at each moment, or next after it."""
        return self.completed_by(moments - 1) + 1

    def contains(self, positions: Ints) -> NDArray[np.bool_]:
        """Return a mask of the positions that are real bars, and do not only pad a warm-up."""
        return np.ones(len(positions), bool)

    @property
    def stop(self) -> int:
        """The position at which the grid runs out of bars."""
        return EVERYTHING.stop

    @property
    def unit(self) -> str:
        """The resolution of a frame's index: pandas' default, unless labels are finer."""
        return "us"

    def has_bars_of(self, other: Grid) -> bool:
        """Return whether each position is the same bar on both grids, so that streams line up."""
        return self == other

    def label(self, position: int) -> int:
        """Return the label of one bar, as a plain int."""
        return int(self.labels(np.array([position]))[0])

    def completion(self, position: int) -> int:
        """Return when one bar is complete, as a plain int."""
        return int(self.completions(np.array([position]))[0])

    def first_from(self, moment: int) -> int:
        """Return the position of the first bar labelled at or after a moment."""
        return int(self.floor(np.array([moment - 1]))[0]) + 1

    def first_incomplete(self, moment: int) -> int:
        """Return the position of the first bar that is not yet complete at a moment."""
        return int(self.completed_by(np.array([moment]))[0]) + 1

    def span(self, start: int | None, end: int | None) -> Span:
        """Return the bars with `start <= label < end`. None leaves a side open."""
        return Span(
            EVERYTHING.start if start is None else self.first_from(start),
            self.stop if end is None else self.first_from(end),
        )

    def check_length(self, span: Span) -> Span:
        """Return `span` unchanged, or raise if it has too many bars, as after a slip in a date."""
        if len(span) > MAX_BARS:
            raise DataFlowError(
                f"The interval has {len(span):,} of {self}, from {self.name_bar(span.start)} to "
                f"{self.name_bar(span.stop - 1)}. The limit is {MAX_BARS:,}. Check start and end."
            )
        return span

    def index(self, span: Span) -> pd.DatetimeIndex:
        """Return the labels of these bars as a frame's index, in the grid's zone."""
        return time_index(self.labels(span.positions()), self.tz, self.unit)

    def name_bar(self, position: int) -> str:
        """Format a bar's label for a message, as in '2024-03-01 09:30+01:00'."""
        return format_moment(self.label(position), self.tz)

    def name_bars(self, span: Span) -> str:
        """Format a span for a message: 'the bars A to B', 'the bar A' or 'no bars'."""
        if len(span) <= 1:
            return f"the bar {self.name_bar(span.start)}" if span else "no bars"
        return f"the bars {self.name_bar(span.start)} to {self.name_bar(span.stop - 1)}"


@dataclass(frozen=True)
class FixedGrid(Grid):
    """A grid of bars of equal length, labelled `phase + position * step` nanoseconds."""

    step: int
    phase: int = 0
    tz: str = "UTC"

    @override
    def labels(self, positions: Ints) -> Ints:
        return positions * self.step + self.phase

    @override
    def floor(self, moments: Ints) -> Ints:
        return (moments - self.phase) // self.step

    @override
    def index(self, span: Span) -> pd.DatetimeIndex:
        # Built in place and in the index's own unit: for one long series, this is much of a run.
        scale = 1000 if self.unit == "us" else 1
        stamps = np.arange(span.start, span.stop)
        stamps *= self.step // scale
        stamps += self.phase // scale
        dtype = pd.DatetimeTZDtype(self.unit, self.tz)
        return pd.DatetimeIndex(stamps, dtype=dtype, name="time", copy=False)

    @property
    @override
    def unit(self) -> str:
        return "ns" if self.step % 1000 or self.phase % 1000 else "us"

    @override
    def has_bars_of(self, other: Grid) -> bool:
        return isinstance(other, FixedGrid) and (self.step, self.phase) == (other.step, other.phase)

    def __str__(self) -> str:
        shifted = f" from {format_duration(self.phase)} past UTC midnight" if self.phase else ""
        return f"{format_duration(self.step)} bars{shifted}"


class OwnGrid(Grid):
    """The grid of a source without a frequency: its own timestamps, numbered from 0.

    The bars that pad a warm-up before the first timestamp are a minute apart.
    """

    def __init__(self, labels: Ints, tz: str, completions: Ints | None = None) -> None:
        self.tz = tz
        self._labels = labels
        self._completions = labels if completions is None else completions
        self._unit = "ns" if (labels % 1000).any() else "us"

    @override
    def labels(self, positions: Ints) -> Ints:
        return _moments_at(self._labels, positions)

    @override
    def completions(self, positions: Ints) -> Ints:
        return _moments_at(self._completions, positions)

    @override
    def floor(self, moments: Ints) -> Ints:
        return _floor_positions(self._labels, moments)

    @override
    def completed_by(self, moments: Ints) -> Ints:
        return _floor_positions(self._completions, moments)

    @override
    def contains(self, positions: Ints) -> NDArray[np.bool_]:
        return (positions >= 0) & (positions < self.stop)

    @override
    def span(self, start: int | None, end: int | None) -> Span:
        return super().span(start, end) & Span(0, self.stop)

    @property
    @override
    def stop(self) -> int:
        return len(self._labels)

    @property
    @override
    def unit(self) -> str:
        return self._unit

    @override
    def has_bars_of(self, other: Grid) -> bool:
        return self is other or (
            isinstance(other, OwnGrid)
            and np.array_equal(self._labels, other._labels)  # noqa: SLF001
            and np.array_equal(self._completions, other._completions)  # noqa: SLF001
        )

    def __str__(self) -> str:
        return f"its source's own {self.stop:,} timestamps"


def _moments_at(moments: Ints, positions: Ints) -> Ints:
    """Return `moments[positions]`, continued in padding steps beyond both ends."""
    inside = np.clip(positions, 0, len(moments) - 1)
    return moments[inside] + (positions - inside) * _PADDING_STEP


def _floor_positions(moments: Ints, wanted: Ints) -> Ints:
    """Return the position of the last of `moments` at or before each wanted one.

    Before the first, it is the negative position of a padding bar.
    """
    found = np.searchsorted(moments, wanted, side="right") - 1
    return np.where(found < 0, (wanted - moments[0]) // _PADDING_STEP, found)
