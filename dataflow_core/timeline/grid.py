"""Grids number a stream's bars, so that windows and tiles are integer arithmetic."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dataflow_core.errors import DataFlowError
from dataflow_core.timeline.moments import (
    MINUTE,
    Ints,
    format_duration,
    format_moment,
    time_index,
)
from dataflow_core.timeline.span import EVERYTHING, Span

MOST_BARS = 1_000_000_000


class Grid(ABC):
    """Maps positions to labels. Position 0 is a fixed epoch, never the first row loaded."""

    tz: str

    @abstractmethod
    def labels(self, positions: Ints) -> Ints:
        """The label of each bar."""

    @abstractmethod
    def floor(self, moments: Ints) -> Ints:
        """The last bar labelled at or before each moment."""

    @abstractmethod
    def __str__(self) -> str: ...

    def completions(self, positions: Ints) -> Ints:
        """When each bar is complete: at its label, unless the label is a date."""
        return self.labels(positions)

    def completed_by(self, moments: Ints) -> Ints:
        """The last bar that is complete at each moment."""
        return self.floor(moments)

    def beginnings(self, positions: Ints) -> Ints:
        return self.completions(positions - 1)

    @property
    def stop(self) -> int:
        """The position at which the grid runs out of bars."""
        return EVERYTHING.stop

    @property
    def unit(self) -> str:
        """The resolution of a frame's index: pandas' default, unless labels are finer."""
        return "us"

    def has_bars_of(self, other: Grid) -> bool:
        return self == other

    def label(self, position: int) -> int:
        return int(self.labels(np.array([position]))[0])

    def completion(self, position: int) -> int:
        return int(self.completions(np.array([position]))[0])

    def first_from(self, moment: int) -> int:
        """The first bar labelled at or after a moment."""
        return int(self.floor(np.array([moment - 1]))[0]) + 1

    def first_incomplete(self, moment: int) -> int:
        """The first bar that is not yet complete at a moment."""
        return int(self.completed_by(np.array([moment]))[0]) + 1

    def span(self, start: int | None, end: int | None) -> Span:
        """The bars with `start <= label < end`. None leaves a side open."""
        return Span(
            EVERYTHING.start if start is None else self.first_from(start),
            self.stop if end is None else self.first_from(end),
        )

    def limited(self, span: Span) -> Span:
        """The bars of a run, unless a slip in a date has made them too many to hold."""
        if len(span) > MOST_BARS:
            raise DataFlowError(
                f"The interval has {len(span):,} of {self}, from {self.name_bar(span.start)} to "
                f"{self.name_bar(span.stop - 1)}. The limit is {MOST_BARS:,}. Check start and end."
            )
        return span

    def index(self, span: Span) -> pd.DatetimeIndex:
        return time_index(self.labels(span.positions()), self.tz, self.unit)

    def name_bar(self, position: int) -> str:
        return format_moment(self.label(position), self.tz)

    def name_bars(self, span: Span) -> str:
        if len(span) <= 1:
            return f"the bar {self.name_bar(span.start)}" if span else "no bars"
        return f"the bars {self.name_bar(span.start)} to {self.name_bar(span.stop - 1)}"


@dataclass(frozen=True)
class FixedGrid(Grid):
    """Bars of equal length, labelled `phase + position * step`."""

    step: int
    phase: int = 0
    tz: str = "UTC"

    def labels(self, positions: Ints) -> Ints:
        return positions * self.step + self.phase

    def floor(self, moments: Ints) -> Ints:
        return (moments - self.phase) // self.step

    def index(self, span: Span) -> pd.DatetimeIndex:
        # In the index's own unit at once: for one long series, this is much of a run.
        scale = 1000 if self.unit == "us" else 1
        stamps = np.arange(span.start, span.stop)
        stamps *= self.step // scale
        stamps += self.phase // scale
        kind = pd.DatetimeTZDtype(self.unit, self.tz)
        return pd.DatetimeIndex(stamps, dtype=kind, name="time", copy=False)

    @property
    def unit(self) -> str:
        return "ns" if self.step % 1000 or self.phase % 1000 else "us"

    def has_bars_of(self, other: Grid) -> bool:
        return isinstance(other, FixedGrid) and (self.step, self.phase) == (other.step, other.phase)

    def __str__(self) -> str:
        shifted = f" from {format_duration(self.phase)} past UTC midnight" if self.phase else ""
        return f"{format_duration(self.step)} bars{shifted}"


class OwnGrid(Grid):
    """A source's own timestamps. Padding rows before the first are a minute apart."""

    def __init__(self, labels: Ints, tz: str, completions: Ints | None = None) -> None:
        self.tz = tz
        self._labels = labels
        self._completions = labels if completions is None else completions
        self._unit = "ns" if (labels % 1000).any() else "us"

    def labels(self, positions: Ints) -> Ints:
        return _look_up(self._labels, positions)

    def completions(self, positions: Ints) -> Ints:
        return _look_up(self._completions, positions)

    def floor(self, moments: Ints) -> Ints:
        return _search(self._labels, moments)

    def completed_by(self, moments: Ints) -> Ints:
        return _search(self._completions, moments)

    def span(self, start: int | None, end: int | None) -> Span:
        return super().span(start, end) & Span(0, self.stop)

    @property
    def stop(self) -> int:
        return len(self._labels)

    @property
    def unit(self) -> str:
        return self._unit

    def has_bars_of(self, other: Grid) -> bool:
        return self is other or (
            isinstance(other, OwnGrid)
            and np.array_equal(self._labels, other._labels)
            and np.array_equal(self._completions, other._completions)
        )

    def __str__(self) -> str:
        return f"its source's own {self.stop:,} timestamps"


# Short enough that a warm-up of millions of rows stays inside pandas' range of times.
_PADDING_STEP = MINUTE


def _look_up(moments: Ints, positions: Ints) -> Ints:
    inside = np.clip(positions, 0, len(moments) - 1)
    return moments[inside] + (positions - inside) * _PADDING_STEP


def _search(moments: Ints, wanted: Ints) -> Ints:
    found = np.searchsorted(moments, wanted, side="right") - 1
    return np.where(found < 0, (wanted - moments[0]) // _PADDING_STEP, found)
