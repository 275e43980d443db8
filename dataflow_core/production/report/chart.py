"""Draws the report's chart of research against production."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from dataflow_core.charts import (
    BLUE,
    INK,
    RED,
    label_steps,
    label_times,
    new_figure,
    render_png,
    style_axes,
)
from dataflow_core.graph.data.values import Array, Mask, as_floats
from dataflow_core.graph.forecasts import split_field_name
from dataflow_core.timeline.moments import time_index
from dataflow_core.verify.compare import BLANK, MISMATCHED, Comparison

_MOST_PANELS = 3
# With more bars than this, lines and dots are drawn finer.
_DENSE_BARS = 200
_FEW_BARS = 8


class _Series(NamedTuple):
    """What one panel draws. `x` has times, or a forecast's steps.

    `low` and `high` are the edges of a forecast's published band, or NaN.
    """

    title: str
    x: Array
    production: Array
    research: Array
    differs: Mask
    low: Array
    high: Array


def draw_chart(comparisons: Sequence[Comparison], tz: str) -> bytes | None:
    """Return a PNG of an output's columns that differ most, or None if it has no number to draw.

    A forecast with many steps and few bars, as one that is issued once a day, is drawn by step.
    """
    columns = _most_different_columns(comparisons)
    by_step = _forecast_paths(comparisons, columns, tz)
    drawn = by_step or [
        _column_series(comparisons, field, entity, tz)
        for field, entity in sorted(columns[:_MOST_PANELS], key=str)
    ]
    if not drawn:
        return None
    figure = new_figure(6, 0.6 + 1.3 * len(drawn))
    panels = figure.subplots(len(drawn), sharex=True, squeeze=False)[:, 0]
    for panel, (title, x, production, research, differs, *band) in zip(panels, drawn, strict=True):
        if np.isfinite(band).any():
            panel.fill_between(x, *band, color=BLUE, alpha=0.18, lw=0, label="published band")
        dense = len(x) > _DENSE_BARS
        panel.plot(x, research, color=BLUE, lw=0.8 if dense else 1.6, label="research")
        panel.plot(x, production, "o", color=INK, ms=0.7 if dense else 2.8, label="production")
        marked = np.where(np.isfinite(production), production, research)
        ring = {"mfc": "none", "mec": RED, "ms": 3 if dense else 7.5, "mew": 0.5 if dense else 1.1}
        panel.plot(x[differs], marked[differs], "o", label="differs", **ring)
        style_axes(panel, title)
    if by_step:
        label_steps(panels[-1])
    else:
        label_times(panels[-1], x[0].tzinfo)
    handles = panels[0].get_lines()
    if not any(comparison.differing for comparison in comparisons):
        handles = handles[:2]  # Without "differs".
    handles += [band for panel in panels for band in panel.collections][:1]
    figure.legend(handles=handles, loc="outside upper right", ncols=4, frameon=False, fontsize=9)
    return render_png(figure)


def _most_different_columns(comparisons: Sequence[Comparison]) -> list[tuple[str, str | None]]:
    """Return the field and entity of each numeric column, the most different first.

    A quantile is drawn as its forecast's band, so it is left out unless it alone differs. Each
    entity has its turn before any has a second.
    """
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
    turns: Counter[str | None] = Counter()
    ranks = {}
    for (field, name), count in differing_cells.most_common():
        point = _point_field(field), name
        if point[0] == field or point not in differing_cells or count > 0 == differing_cells[point]:
            turns[name] += 1
            ranks[field, name] = count == 0, turns[name]
    return sorted(ranks, key=ranks.__getitem__)


def _point_field(field: str) -> str:
    """Return the field of a quantile's point forecast. Any other field is its own."""
    return field if split_field_name(field)[2] is None else field.rpartition("@")[0]


def _band(fields: Mapping[str, Array], field: str, row: int) -> tuple[Array, Array]:
    """Return one entity's outermost quantiles of a point forecast, or NaN if it has no two."""
    levels = {split_field_name(f)[2] or 0: f for f in fields if _point_field(f) == field != f}
    if len(levels) < 2:
        return (np.full(fields[field].shape[1], np.nan),) * 2
    return as_floats(fields[levels[min(levels)]][row]), as_floats(fields[levels[max(levels)]][row])


def _forecast_paths(
    comparisons: Sequence[Comparison], columns: Sequence[tuple[str, str | None]], tz: str
) -> list[_Series]:
    """Return the steps of the forecasts that differ most, if they outnumber a few bars."""
    paths: dict[tuple[str, float | None, str | None], dict[int, str]] = {}
    parts = {field: split_field_name(field) for field in {field for field, _ in columns}}
    for field, entity in columns:
        target, horizon, quantile = parts[field]
        if horizon is None:
            return []
        paths.setdefault((target, quantile, entity), {})[horizon] = field
    bars = sum(len(comparison.labels) for comparison in comparisons)
    if bars >= min(max(map(len, paths.values()), default=0), _FEW_BARS):
        return []
    drawn = []
    for (target, quantile, entity), fields in itertools.islice(paths.items(), _MOST_PANELS):
        steps = {h: _column_series(comparisons, fields[h], entity, tz) for h in sorted(fields)}
        differing: Counter[Any] = Counter()
        for step in steps.values():
            differing.update(dict(zip(step.x, step.differs.tolist(), strict=True)))
        issued = max(differing, key=lambda time: (differing[time], time))
        cells = [
            (horizon, *(values[bar] for values in step[2:]))
            for horizon, step in steps.items()
            for bar in np.flatnonzero(step.x == issued)
        ]
        name = target if quantile is None else f"{target}@{quantile}"
        title = f"{_title(name, entity)}, issued {issued:%Y-%m-%d %H:%M}"
        drawn.append(_Series(title, *map(np.array, zip(*cells, strict=True))))
    return drawn


def _title(field: str, entity: str | None) -> str:
    return field if entity is None else f"{field}, {entity}"


def _column_series(
    comparisons: Sequence[Comparison], field: str, entity: str | None, tz: str
) -> _Series:
    """Return one column over time, from all model versions."""
    pieces = []
    for comparison in comparisons:
        entities = comparison.left.entities or (None,)
        if field in comparison.states and entity in entities:
            row = entities.index(entity)
            production = as_floats(comparison.left.fields[field][row])
            research = as_floats(comparison.right.fields[field][row])
            differs = comparison.states[field][row] >= MISMATCHED
            band = _band(comparison.left.fields, field, row)
            pieces.append((comparison.labels, production, research, differs, *band))
    series = [np.concatenate(parts) for parts in zip(*pieces, strict=True)]
    time_order = np.argsort(series[0])
    labels, *sides = (values[time_order] for values in series)
    return _Series(_title(field, entity), time_index(labels, tz).to_pydatetime(), *sides)
