"""Draws the report's chart of research against production."""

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
# With more bars than this, lines and dots are drawn finer.
_DENSE_BARS = 200


def draw_chart(comparisons: Sequence[Comparison], tz: str) -> bytes | None:
    """Return a PNG of an output's columns that differ most, or None if it has no number to draw."""
    columns = _most_different_columns(comparisons)
    if not columns:
        return None
    figure = new_figure(6, 0.6 + 1.3 * len(columns))
    panels = figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
    for panel, (field, entity) in zip(panels, columns, strict=True):
        labels, production, research, differs = _column_series(comparisons, field, entity)
        times = time_index(labels, tz).to_pydatetime()
        dense = len(times) > _DENSE_BARS
        panel.plot(times, research, color=BLUE, lw=0.8 if dense else 1.6, label="research")
        panel.plot(times, production, "o", color=INK, ms=0.7 if dense else 2.8, label="production")
        marked = np.where(np.isfinite(production), production, research)
        ring = {"mfc": "none", "mec": RED, "ms": 3 if dense else 7.5, "mew": 0.5 if dense else 1.1}
        panel.plot(times[differs], marked[differs], "o", label="differs", **ring)
        style_axes(panel, field if entity is None else f"{field}, {entity}")
    label_times(panels[-1], times[0].tzinfo)
    handles = panels[0].get_lines()
    if not any(comparison.differing for comparison in comparisons):
        handles = handles[:2]  # Without "differs".
    figure.legend(handles=handles, loc="outside upper right", ncols=3, frameon=False, fontsize=9)
    return render_png(figure)


def _most_different_columns(comparisons: Sequence[Comparison]) -> list[tuple[str, str | None]]:
    """Return the field and entity of the numeric columns with the most differing cells."""
    differing_cells: Counter[tuple[str, str | None]] = Counter()
    for comparison in comparisons:
        entities = comparison.left.entities or (None,)
        for field, states in comparison.states.items():
            dtypes = comparison.left.fields[field].dtype, comparison.right.fields[field].dtype
            if object not in dtypes:
                for row in np.flatnonzero((states != BLANK).any(axis=1)):
                    entity = entities[row]
                    column = field, None if entity is None else str(entity)
                    differing_cells[column] += int((states[row] >= MISMATCHED).sum())
    return sorted((column for column, _ in differing_cells.most_common(_MOST_PANELS)), key=str)


def _column_series(comparisons: Sequence[Comparison], field: str, entity: str | None) -> list[Any]:
    """Return a column's labels, production's values, research's, and where the two differ."""
    pieces = []
    for comparison in comparisons:
        entities = comparison.left.entities or (None,)
        if field in comparison.states and entity in entities:
            row = entities.index(entity)
            production = as_floats(comparison.left.fields[field][row])
            research = as_floats(comparison.right.fields[field][row])
            differs = comparison.states[field][row] >= MISMATCHED
            pieces.append((comparison.labels, production, research, differs))
    series = [np.concatenate(parts) for parts in zip(*pieces, strict=True)]
    time_order = np.argsort(series[0])
    return [values[time_order] for values in series]
