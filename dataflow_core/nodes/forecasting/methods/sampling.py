"""The windows on which a `Forecaster` is fitted: a sample of bounded size, whatever the data's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dataflow_core.graph.data.values import Mask
from dataflow_core.nodes.forecasting.inputs.layout import Layout
from dataflow_core.nodes.forecasting.inputs.panel import Panel
from dataflow_core.nodes.forecasting.inputs.windows import Windows
from dataflow_core.timeline.moments import Ints

# The features of a sample hold at most about so many numbers, which are 500 MB.
_MOST_NUMBERS = 60_000_000
_LEAST_WINDOWS, _MOST_WINDOWS = 300, 30_000
_HELD_OUT_SHARE = 0.2
# With issue times, origins at other times are used only until there are so many.
_ENOUGH_NEAR_ISSUES = 2_000
_ENOUGH_AT_ISSUES = 60


@dataclass(frozen=True)
class TrainingSet:
    """Samples of the windows that a fit may use, each in time order.

    Attributes:
        windows: From all the data, whose columns end at `stop`.
        early: For the trial, which sees nothing from the column `cut` on.
        late: From there on, to judge the trial.
        calibration: The same, but at the issue times if there are enough of those.
    """

    windows: Windows
    early: Windows
    late: Windows
    calibration: Windows
    cut: int
    stop: int

    @property
    def has_trial(self) -> bool:
        """Whether there is enough to fit a trial on, and to judge it."""
        return len(self.early) >= 8 and len(self.late) >= 2


def draw_training_set(
    panel: Panel, layout: Layout, rows: Ints, usable: Mask, issues: Ints | None
) -> TrainingSet:
    """Draw the samples for some of the entities.

    Args:
        rows: The entities, in an order that does not depend on the input's.
        usable: For each of these and each of the panel's bars, whether it may be an origin.
        issues: The columns at which forecasts are issued, or None if that is all of them.
    """
    stop = usable.shape[1]
    columns = np.arange(stop)
    at_issues = np.ones(stop, bool) if issues is None else np.isin(columns, issues)
    usable = usable & _near_issues(usable.sum(axis=0), at_issues, layout)
    cut = _choose_cut(usable.sum(axis=0), layout)
    nothing = Windows(panel, layout, rows[:0], rows[:0])
    most = int(np.clip(_MOST_NUMBERS // nothing.size, _LEAST_WINDOWS, _MOST_WINDOWS))

    def draw(allowed: Mask, count: int, stop: int) -> Windows:
        cells = np.flatnonzero((usable & allowed).T)
        if len(cells) > count:
            cells = np.sort(np.random.default_rng(0).choice(cells, count, replace=False))
        origins, numbers = np.divmod(cells, len(rows))
        windows = Windows(panel, layout, rows[numbers], origins)
        bars = windows.columns(np.array(layout.steps))
        found = panel.target[rows[numbers, np.newaxis], np.minimum(bars, stop - 1)]
        has_outcome = ((bars < stop) & ~np.isnan(found)).any(axis=1)
        return windows.take(np.flatnonzero(has_outcome))

    is_late = columns >= cut - 1
    late = draw(is_late, most // 6, stop)
    calibration = draw(is_late & at_issues, most // 3, stop)
    return TrainingSet(
        windows=draw(columns < stop, most, stop),
        early=draw(~is_late, most // 2, cut),
        late=late,
        calibration=calibration if len(calibration) >= _ENOUGH_AT_ISSUES else late,
        cut=cut,
        stop=stop,
    )


def _near_issues(counts: Ints, at_issues: Mask, layout: Layout) -> Mask:
    """Return a mask of the bars around the issue times, given the usable windows at each bar.

    From there, a step falls at about the same time of day as it will in use. The neighbours add
    samples.
    """
    issues = np.flatnonzero(at_issues)
    if not len(issues):
        return np.ones(len(counts), bool)
    columns = np.arange(len(counts))
    after = np.minimum(np.searchsorted(issues, columns), len(issues) - 1)
    before = np.maximum(after - 1, 0)
    distances = np.minimum(abs(issues[after] - columns), abs(issues[before] - columns))
    within = np.cumsum(np.bincount(distances, counts))
    reach = max(layout.season // 8, np.searchsorted(within, _ENOUGH_NEAR_ISSUES))
    return np.asarray(distances <= reach)


def _choose_cut(counts: Ints, layout: Layout) -> int:
    """Return the first bar that the trial does not see, given the usable windows at each bar.

    It holds out a fifth of the windows, and up to half if the last step needs that to be seen.
    """
    shares = np.cumsum(counts) / max(counts.sum(), 1)
    half, usual, last = np.searchsorted(shares, [0.5, 1 - _HELD_OUT_SHARE, 1 - 1e-9]) + 1
    return int(min(max(min(usual, last - layout.steps[-1] * 5 // 4), half), len(counts)))
