"""Writes the summary of a backtest, which fits on one screen."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import pandas as pd

from dataflow_core.errors import plural
from dataflow_core.scoring.metrics import SHARES
from dataflow_core.scoring.scores import Scores
from dataflow_core.scoring.verdicts import describe_band, describe_skill, format_number, name_steps

_PERCENTAGES = (*SHARES, "hit_rate", "pnl", "max_drawdown", "turnover", "share")
_HEADLINE_METRICS = (
    "mae", "naive_mae", "seasonal_mae", "skill", "mase", "rmse", "mape", "smape", "wape", "bias",
    "pinball",
)  # fmt: skip
_LONGEST_NAME = 30
_SCREEN_ROWS, _SCREEN_COLUMNS = 36, 100
_MOST_STEP_RANGES, _MOST_OTHER_FORECASTS = 4, 2
# The entities with the largest errors, and those that lose most to their baselines.
_LARGEST, _LOSING = 3, 2


def format_figure(value: object, name: object = "") -> str:
    """Format a table's cell for people. `name` is its column, which tells if it is a percentage.

    >>> format_figure(0.1234, "skill"), format_figure(1234.56), format_figure(float("nan"))
    ('12.3%', '1,235', '')
    """
    if isinstance(value, pd.Timestamp):
        return f"{value:%Y-%m-%d %H:%M}"
    if not isinstance(value, float):
        return "" if value is None else f"{value:,}" if type(value) is int else str(value)
    if math.isnan(value):
        return ""
    is_percentage = str(name).rpartition(".")[2] in _PERCENTAGES and math.isfinite(value)
    return f"{value:,.1%}" if is_percentage else format_number(value)


def name_forecast(scores: Scores) -> str:
    """Return a forecast's name with its steps, and the node that gives it if that is no model."""
    forecast = scores.forecast
    horizons, is_own = forecast.horizons, forecast.name.startswith(f"{forecast.output}.")
    steps = plural(horizons[0], "bar") if len(horizons) == 1 else f"{name_steps(horizons)} bars"
    steps = f"the next {forecast.period}" if forecast.period else f"{steps} ahead"
    return f"{forecast.name}{'' if is_own else f' after {forecast.output!r}'}, {steps}"


def worst_entities(scores: Scores, largest: int, losing: int) -> pd.DataFrame:
    """Return the metrics of the entities with the largest errors, then of those that lose most."""
    table = scores.table("entity").dropna(subset="mae")
    first = table.nlargest(largest, "mae")
    rest = table.drop(first.index)
    return pd.concat([first, rest[rest["skill"] < 0].nsmallest(losing, "skill")])


def write_summary(
    opening: Sequence[str],
    scores: Sequence[Scores],
    signal: Mapping[str, float],
    main_notes: Sequence[str],
    other_notes: Sequence[str],
) -> str:
    """Return the summary: the opening, the first forecast in detail, the others in short, notes.

    The main notes are always shown, and as many of the others as fit on the screen.
    """
    paragraphs = list(opening)
    if signal:
        paragraphs.append(_figures(signal))
    if scores:
        paragraphs += _describe_in_detail(scores[0])
    if others := scores[1:]:
        shown = [f"{name_forecast(one)}. {describe_skill(one)}" for one in others]
        paragraphs.append(_first_of(shown, _MOST_OTHER_FORECASTS, "forecast", "errors()"))
    if not scores and not signal:
        paragraphs.append("Nothing is scored. Add a model, or name a forecast or a signal.")
    notes = [f"Note: {note}" for note in (*main_notes, *other_notes)]
    for count in range(min(len(notes), _SCREEN_ROWS), len(main_notes) - 1, -1):
        summary = "\n\n".join([*paragraphs, _first_of(notes, count, "note", "notes")]).rstrip()
        if _count_rows(summary) <= _SCREEN_ROWS:
            break
    return summary


def _count_rows(text: str) -> int:
    """Return how many rows a text takes on a screen that wraps its long lines."""
    return sum(math.ceil(len(line) / _SCREEN_COLUMNS) or 1 for line in text.splitlines())


def _describe_in_detail(scores: Scores) -> list[str]:
    total, entities = scores.total, scores.sums("entity")
    counted = f"{plural(int(total['values']), 'value')} scored"
    if len(entities) > 1:
        scored = int((entities["values"] > 0).sum())
        some = f"{scored:,} of " if scored < len(entities) else ""
        counted += f", for {some}{len(entities):,} entities"
    lines = [f"{name_forecast(scores)}: {counted}", describe_skill(scores), describe_band(scores)]
    paragraphs = ["\n".join(line for line in lines if line)]
    if not total["values"]:
        return paragraphs
    paragraphs.append(_figures({n: total[n] for n in _HEADLINE_METRICS if n in total}))
    if len(scores.forecast.horizons) > 1:
        paragraphs.append(
            _compare(scores, "horizon", scores.table_by_step_ranges(_MOST_STEP_RANGES))
        )
    if len(entities) > 1:
        paragraphs.append(
            _compare(scores, "worst entities", worst_entities(scores, _LARGEST, _LOSING))
        )
    return paragraphs


def _compare(scores: Scores, title: str, table: pd.DataFrame) -> str:
    """Return some rows of metrics as text, each with its better baseline."""
    columns = ["mae", "baseline_mae", "skill", *["coverage"] * ("coverage" in scores.total)]
    rows = [[title, *columns, "baseline"]]
    for name, row in table.iterrows():
        label = str(name) if len(str(name)) <= _LONGEST_NAME else f"{str(name)[:_LONGEST_NAME]}..."
        figures = [format_figure(float(row[column]), column) or "n/a" for column in columns]
        rows.append([label, *figures, scores.name_baseline(row) if row["values"] else ""])
    return _align(rows)


def _figures(metrics: Mapping[str, float]) -> str:
    return _align([list(metrics), [format_figure(v, name) or "n/a" for name, v in metrics.items()]])


def _align(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _first_of(lines: Sequence[str], most: int, noun: str, member: str) -> str:
    rest = f"And {plural(len(lines) - most, f'more {noun}')}: see the report, or result.{member}."
    return "\n".join([*lines[:most], *[rest] * (len(lines) > most)])
