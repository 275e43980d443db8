"""Draw one forecast in the terminal: a line for each step, with its band and what happened."""

from __future__ import annotations

import pandas as pd

_WIDTH = 44
_LEGEND = "--- 80% band   o forecast   x actual   * both"


def draw_band(forecast: pd.DataFrame) -> list[str]:
    """Return the lines of a chart of one entity's rows of one issue, from the table of forecasts.

    The rows need the quantiles 0.1 and 0.9. The chart is plain ASCII, so any terminal shows it.
    """
    numbers = forecast[["q0.1", "forecast", "q0.9", "actual"]]
    least, most = numbers.min(axis=None), numbers.max(axis=None)
    places = ((numbers - least) / (most - least) * (_WIDTH - 1)).round()
    lines = [f"time   forecast  band          actual  {_LEGEND}"]
    for time, (low, point, high, actual), (first, at, last, at_actual) in zip(
        forecast["target_time"], numbers.to_numpy(), places.to_numpy(), strict=True
    ):
        marks = ["-" if first <= place <= last else " " for place in range(_WIDTH)]
        marks[int(at)] = "o"
        if pd.notna(actual):
            marks[int(at_actual)] = "*" if at_actual == at else "x"
        measured = f"{actual:6.1f}" if pd.notna(actual) else " " * 6
        text = f"{time:%H:%M}  {point:8.1f}  {low:4.1f} to {high:4.1f}  {measured}"
        lines.append(f"{text}  {''.join(marks)}".rstrip())
    return lines
