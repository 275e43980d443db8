"""Research against production, as a picture."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dataflow_core.charts import BLUE, INK, RED, label_times, new_figure, render_png, style_axes
from dataflow_core.graph.data.values import as_floats
from dataflow_core.timeline.moments import time_index
from dataflow_core.verify.compare import BLANK, MISMATCHED, Comparison

_MOST_PANELS = 3


def chart(comparisons: Sequence[Comparison], tz: str) -> bytes | None:
    """The columns that differ most, one above the other. None if there is no number to draw."""
    columns = _most_different(comparisons)
    if not columns:
        return None
    figure = new_figure(6, 0.6 + 1.3 * len(columns))
    panels = figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
    for panel, (field, entity) in zip(panels, columns, strict=True):
        labels, production, research, differs = _series(comparisons, field, entity)
        times = time_index(labels, tz).to_pydatetime()
        dense = len(times) > 200
        panel.plot(times, research, color=BLUE, lw=0.8 if dense else 1.6, label="research")
        panel.plot(times, production, "o", color=INK, ms=0.7 if dense else 2.8, label="production")
        marked = np.where(np.isfinite(production), production, research)
        ring = {"mfc": "none", "mec": RED, "ms": 3 if dense else 7.5, "mew": 0.5 if dense else 1.1}
        panel.plot(times[differs], marked[differs], "o", label="differs", **ring)
        style_axes(panel, field if entity is None else f"{field}, {entity}")
    label_times(panels[-1], times[0].tzinfo)
    handles = panels[0].get_lines()[: 3 if any(c.differing for c in comparisons) else 2]
    figure.legend(handles=handles, loc="outside upper right", ncols=3, frameon=False, fontsize=9)
    return render_png(figure)


def _most_different(comparisons: Sequence[Comparison]) -> list[tuple[str, str | None]]:
    scores: Counter[tuple[str, str | None]] = Counter()
    for comparison in comparisons:
        entities = comparison.left.entities or (None,)
        for field, states in comparison.states.items():
            if object not in (
                comparison.left.fields[field].dtype,
                comparison.right.fields[field].dtype,
            ):
                for row in np.flatnonzero((states != BLANK).any(axis=1)):
                    entity = entities[row]
                    column = field, None if entity is None else str(entity)
                    scores[column] += int((states[row] >= MISMATCHED).sum())
    return sorted((column for column, _ in scores.most_common(_MOST_PANELS)), key=str)


def _series(comparisons: Sequence[Comparison], field: str, entity: str | None) -> list[Any]:
    pieces = []
    for comparison in comparisons:
        entities = comparison.left.entities or (None,)
        if field in comparison.states and entity in entities:
            row = entities.index(entity)
            sides = [as_floats(s.fields[field][row]) for s in (comparison.left, comparison.right)]
            pieces.append((comparison.labels, *sides, comparison.states[field][row] >= MISMATCHED))
    series = [np.concatenate(parts) for parts in zip(*pieces, strict=True)]
    return [values[np.argsort(series[0])] for values in series]
