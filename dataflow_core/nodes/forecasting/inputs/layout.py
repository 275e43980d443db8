"""The steps, seasons and lags of a `Forecaster`, from its arguments and its grid."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import cast, get_args

import numpy as np

from dataflow_core.errors import DataFlowError, choices, require_whole_number
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.issues import Period, possible_steps, target_grid
from dataflow_core.timeline.moments import DAY, Ints
from dataflow_core.timeline.seasons import natural_seasons

_TRANSFORMS = ("log", "difference", "scale")
# Each step is a field and a column of weights.
_MOST_STEPS = 5_000
# Beyond this many lags, only those around whole seasons are features.
_MOST_LAGS = 340
_DAYS_IN: dict[Period, int] = {"day": 1, "week": 7, "month": 31}


@dataclass(frozen=True)
class Request:
    """A `Forecaster`'s checked arguments that shape its windows. None leaves one to the grid."""

    steps: tuple[int, ...] | Period
    lags: tuple[int, ...] | None
    seasons: tuple[int, ...] | None
    transforms: tuple[str, ...]

    @classmethod
    def parse(cls, steps: object, lags: object, seasons: object, transform: object) -> Request:
        """Check a user's arguments, or raise."""
        transforms = _as_list(() if transform is None else transform)
        for name in transforms:
            if name not in _TRANSFORMS:
                raise DataFlowError(
                    f"Forecaster has no transform {name!r}. It has: {choices(name, _TRANSFORMS)}"
                )
        return cls(
            _parse_period(steps) if isinstance(steps, str) else _parse_bars(steps, "steps"),
            None if lags is None else _parse_bars(lags, "lags"),
            None if seasons is None else _whole_numbers(_as_list(seasons), "seasons", least=2),
            tuple(name for name in _TRANSFORMS if name in transforms),
        )

    @property
    def period(self) -> Period | None:
        """The period whose bars are the steps, as in "next day", or None if they are numbers."""
        return self.steps if isinstance(self.steps, str) else None


@dataclass(frozen=True)
class Layout:
    """What a `Forecaster` reads and forecasts, in bars of its target.

    Attributes:
        seasons: The lengths after which the series tends to repeat, shortest first.
        lags: The bars of the target that are features. Lag 1 is the origin itself.
        recent: The bars over which a window is scaled, and other inputs are read.
        window: All the bars that a forecast reads.
    """

    steps: tuple[int, ...]
    seasons: tuple[int, ...]
    lags: tuple[int, ...]
    recent: int
    window: int
    transforms: tuple[str, ...]

    @property
    def season(self) -> int:
        """The shortest season, or 1 if there is none."""
        return self.seasons[0] if self.seasons else 1

    def seasonal_offsets(self, season: int, count: int, reach: int) -> list[Ints]:
        """Return, for up to `count` seasons back, each step's own phase as bars from the origin.

        They are 0 or negative, and stop before they leave the last `reach` bars.
        """
        latest = -(-np.array(self.steps) % season)
        offsets = (latest - season * back for back in range(count))
        return [offset for offset in offsets if offset.min() > -reach]


@functools.lru_cache(maxsize=256)
def plan_layout(request: Request, grid: Grid) -> Layout:
    """Return the layout for a forecast on this grid, or raise if the steps do not fit it."""
    base = target_grid(grid)
    seasons = natural_seasons(base) if request.seasons is None else request.seasons
    steps = request.steps
    if isinstance(steps, str):
        if np.diff(base.completions(np.arange(9))).min() > (_DAYS_IN[steps] + 0.1) * DAY:
            raise DataFlowError(f"steps is 'next {steps}', which is shorter than its {base}.")
        steps = _require_few(tuple(possible_steps(grid, steps)))
    recent, window = _default_lengths(seasons)
    if request.lags is None:
        lags = _default_lags(recent, seasons)
    else:
        lags = request.lags
        recent = window = max(lags[-1], 2 * seasons[0] if seasons else 4)
    return Layout(steps, seasons, lags, recent, window, request.transforms)


def _default_lengths(seasons: tuple[int, ...]) -> tuple[int, int]:
    """Return `Layout.recent` and `Layout.window`."""
    if not seasons:
        return 12, 48
    short, long = seasons[0], seasons[-1]
    if len(seasons) == 1:
        return (3 * short if short > 7 else 4 * short), (10 if short < 30 else 4) * short
    if long <= 7 * short:
        return 2 * long, 2 * long
    return 8 * short, long + 4 * short


def _default_lags(recent: int, seasons: tuple[int, ...]) -> tuple[int, ...]:
    if recent <= _MOST_LAGS:
        return tuple(range(1, recent + 1))
    ends = (range(season - 2, season + 4) for season in seasons)
    lags = {*range(1, min(2 * seasons[0], _MOST_LAGS // 2) + 1), *(n for end in ends for n in end)}
    return tuple(sorted(lag for lag in lags if 0 < lag <= recent))


def _parse_period(steps: str) -> Period:
    first, _, period = " ".join(steps.lower().split()).partition(" ")
    if first != "next" or period not in get_args(Period):
        raise DataFlowError(
            f"Forecaster's steps is {steps!r}. Give a number of bars, a list of them, 'next day', "
            "'next week' or 'next month'."
        )
    return cast(Period, period)


def _parse_bars(given: object, what: str) -> tuple[int, ...]:
    """Read N as the bars 1 to N, and a list as those bars."""
    if isinstance(given, numbers.Number) or given is None:
        bars = range(1, require_whole_number(given, f"Forecaster's {what}") + 1)
        return _require_few(tuple(bars[: _MOST_STEPS + 1]), what)
    if not (listed := _whole_numbers(_as_list(given), what)):
        raise DataFlowError(f"Forecaster's {what} is empty. Give a number of bars, or a list.")
    return _require_few(listed, what)


def _require_few(bars: tuple[int, ...], what: str = "steps") -> tuple[int, ...]:
    if len(bars) > _MOST_STEPS:
        raise DataFlowError(
            f"Forecaster takes up to {_MOST_STEPS:,} {what}. List those that you need, or make the "
            "bars longer with nodes.Resample."
        )
    return bars


def _whole_numbers(given: Iterable[object], what: str, least: int = 1) -> tuple[int, ...]:
    numbers = (require_whole_number(one, f"One of Forecaster's {what}", least) for one in given)
    return tuple(sorted(set(numbers)))


def _as_list(given: object) -> list[object]:
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
