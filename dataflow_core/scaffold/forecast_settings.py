"""Turn the options of `dataflow init` into the arguments of a `Forecaster`."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

from dataflow_core import nodes
from dataflow_core.errors import DataFlowError, listing, plural
from dataflow_core.graph.node import Step
from dataflow_core.timeline import issues
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.seasons import natural_seasons
from dataflow_core.timeline.span import Span

_DEFAULT_QUANTILES = [0.1, 0.9]
# The default steps are one season, such as a day of hours, unless that has more bars than this.
_LONGEST_DEFAULT_SEASON = 48
_STEPS_WITHOUT_SEASON = 12


@dataclass(frozen=True)
class ForecastOptions:
    """What the user asked of the forecast, as typed. Each item of a sequence may hold commas."""

    steps: str | None = None
    horizon: int | None = None
    at: Sequence[str] = ()
    quantiles: Sequence[str] = ()
    holidays: Sequence[str] = ()


@dataclass(frozen=True)
class ForecastProposal:
    """A `Forecaster` that suits the target's grid.

    Attributes:
        arguments: Its keyword arguments.
        grid: The bars at which it is issued.
        issues: Those of them that the target's values span.
        steps: Every step that any of its issues has.
    """

    arguments: dict[str, Any]
    grid: Grid
    issues: Span
    steps: Sequence[int]

    def describe(self) -> str:
        """Return its settings in words, to follow the target's name in a sentence."""
        steps, at = self.arguments["steps"], self.arguments.get("at")
        if isinstance(steps, str):
            text = f"for the {steps}"
        elif len(self.steps) == 1:
            text = f"{plural(self.steps[0], 'bar')} ahead"
        else:
            text = f"{f'1 to {steps}' if isinstance(steps, int) else listing(steps)} bars ahead"
        if at:
            text += f", issued at {at if isinstance(at, str) else listing(at)} ({self.grid.tz})"
        if quantiles := self.arguments.get("quantiles"):
            text += f", with the quantile{'s' * (len(quantiles) > 1)} {listing(quantiles)}"
        return text


def propose_forecast(options: ForecastOptions, grid: Grid, bars: Span) -> ForecastProposal:
    """Return the forecast of a target with values on these bars, or raise if it cannot be made."""
    steps = _choose_steps(options, grid, bars)
    given = {
        "steps": steps,
        "at": _one_or_list(split_commas(options.at)),
        "quantiles": _parse_quantiles(split_commas(options.quantiles)),
        "holidays": _one_or_list(split_commas(options.holidays)),
    }
    arguments: dict[str, Any] = {name: value for name, value in given.items() if value != []}
    # The node itself refuses what does not fit the grid, as it is asked for its bars.
    step = Step("forecast", nodes.Forecaster(**arguments), ("data",), (None,))
    issue_grid = step.output_grid([grid])
    step.input_spans(Span(0, 1), {"data": grid, "forecast": issue_grid})
    all_steps: Sequence[int]
    if isinstance(steps, str):
        all_steps = issues.possible_steps(issue_grid, cast(issues.Period, steps.split()[-1]))
    else:
        all_steps = range(1, steps + 1) if isinstance(steps, int) else steps
    issue_bars = issue_grid.span(grid.label(bars.start), grid.label(bars.stop))
    return ForecastProposal(arguments, issue_grid, issue_bars, all_steps)


def split_commas(items: Sequence[str]) -> list[str]:
    """Return the values of an option that may be repeated, or list several with commas."""
    return [part.strip() for item in items for part in item.split(",") if part.strip()]


def _choose_steps(options: ForecastOptions, grid: Grid, bars: Span) -> int | list[int] | str:
    if options.horizon is not None:
        if options.steps is not None:
            raise DataFlowError("Give --steps N for the bars 1 to N, or --horizon N for that one.")
        return [options.horizon]
    if options.steps is None:
        short = [season for season in natural_seasons(grid) if season <= _LONGEST_DEFAULT_SEASON]
        return max(min(short[0] if short else _STEPS_WITHOUT_SEASON, len(bars) // 5), 1)
    text = options.steps.strip().lower()
    if re.fullmatch(r"\d+", text):
        return int(text)
    if re.fullmatch(r"\[?[\d, ]+\]?", text):
        return sorted({int(number) for number in re.findall(r"\d+", text)})
    return re.sub(r"^next[\s_-]+", "next ", text)


def _parse_quantiles(given: list[str]) -> list[float]:
    if [text.lower() for text in given] == ["none"]:
        return []
    if not all(re.fullmatch(r"0?\.\d*[1-9]\d*", text) for text in given):
        raise DataFlowError(
            f"--quantiles is {listing(given)}. Give numbers between 0 and 1, as 0.1,0.9, or none."
        )
    return sorted(set(map(float, given))) or _DEFAULT_QUANTILES


def _one_or_list(items: list[str]) -> str | list[str]:
    return items[0] if len(items) == 1 else items
