"""`check`, which tests that every node of a graph keeps its contract."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dataflow_core.engine.batch import fit
from dataflow_core.engine.batch.tile_runner import run_with_warm_up
from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError, NodeError, plural, require_whole_number
from dataflow_core.graph.carry import CarryNode
from dataflow_core.graph.data.block import Block, entity_count
from dataflow_core.graph.source import Source, source_delay
from dataflow_core.nodes.forecasting.forecaster import Forecaster
from dataflow_core.timeline.moments import Moment
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import TOLERANCE
from dataflow_core.verify.contract.examination import (
    MIN_EFFORT,
    Examination,
    is_empty,
    runs_own_code,
)
from dataflow_core.verify.contract.isolated_node import IsolatedNode
from dataflow_core.verify.contract.report import CheckReport

# Without a start, the check takes the last bars that make about this many source cells,
_MAX_CELLS = 400_000
# but at least this many bars.
_MIN_BARS = 2_000
# A `Forecaster` runs trees for each value. So it gives about this many, on at least so many bars,
_MAX_FORECASTS, _MIN_FORECAST_BARS = 400_000, 12
# and the probes of that node itself, which run it dozens of times, take this share of those bars.
_SHARE_PROBED = 0.05
# The number of past moments as of which a graph with late rows is also run.
_EARLIER_MOMENTS = 6


class _EarlierRun(NamedTuple):
    """A short run as of a past moment, whose last bars lack the rows that were not yet known."""

    plan: Plan
    streams: dict[str, Block]


def check(
    dag: Dag,
    start: Moment | None = None,
    end: Moment | None = None,
    *,
    as_of: Moment | None = None,
    seed: int = 0,
    effort: int = 200,
    tolerance: float = TOLERANCE,
) -> CheckReport:
    """Try to make each node see the future, reach past its window, or differ between runs.

    Each node is judged on its own inputs, so a fault is never held against the nodes below it.
    The graph is not changed: it works on copies, which it fits on the first half of the interval
    if need be, and sinks are off.

    Args:
        start: The first bar to check. By default the last 400,000 or so source cells are checked,
            and as many values of a `Forecaster`.
        as_of: Check on the data as it was known at this moment.
        seed: Another seed tries other bars.
        effort: About how many bars of each node are run alone.
        tolerance: The share of a column's typical magnitude that counts as rounding.
    """
    if not isinstance(dag, Dag):
        raise DataFlowError("check takes a Dag. For one node, see dataflow_core.testing.")
    effort = require_whole_number(effort, "effort", MIN_EFFORT)
    seed = require_whole_number(seed, "seed", 0)
    if not isinstance(tolerance, numbers.Real) or not 0 <= tolerance < 1:
        raise DataFlowError(f"tolerance is {tolerance!r}, but must be at least 0 and below 1.")
    graph = graph_of(dag).copy_for_fitting()
    plan = Plan.open(graph, graph.final_streams())
    plan = plan.at(plan.moment(as_of, "as_of"))
    wanted = _choose_bars(plan, *plan.interval(start, end))
    _fit_where_needed(plan, wanted)
    # What feeds a Forecaster is still checked on all these bars.
    spans, feeds = plan.spans(wanted), {}
    for step in (step for step in plan.steps if isinstance(step.node, Forecaster)):
        feeds |= {name: spans[plan.graph.producers[name].id] for name in step.inputs}
    if start is None:
        wanted = {name: last_forecast_bars(plan, name, span) for name, span in wanted.items()}
    spans = plan.spans(feeds | wanted)
    streams = run_with_warm_up(plan, feeds | wanted, keep=plan.grids)
    random = np.random.default_rng(seed)
    earlier_runs = list(_run_as_known_earlier(plan, wanted, random))
    findings, unchecked, rounding, notes = [], [], [], []
    for step in plan.steps:
        # An empty output is held against the first node that gives one, not against those below.
        has_empty_input = any(is_empty(streams[name]) for name in step.inputs)
        outputs = (streams[name].over(spans[step.id]) for name in step.streams)
        if any(map(is_empty, outputs)) and not has_empty_input:
            unchecked.append(step.id)
        if step.is_source or isinstance(step.node, CarryNode):
            continue
        isolated = IsolatedNode.from_streams(plan, step, spans[step.id], streams, tolerance)
        name = step.streams[0]
        earlier = [
            IsolatedNode.from_streams(
                run.plan, step, run.streams[name].span, run.streams, tolerance
            )
            for run in earlier_runs
            if name in run.streams
        ]
        if isinstance(step.node, Forecaster):
            bars = len(last_forecast_bars(plan, name, isolated.span))
            isolated, earlier = isolated.on_last_bars(max(int(bars * _SHARE_PROBED), 3)), []
        node_effort = effort if runs_own_code(step) else effort // 4
        examination = Examination(isolated, random, node_effort)
        examination.probe_thoroughly(earlier)
        findings += examination.findings
        notes += examination.notes
        if isolated.saw_rounding:
            rounding.append(step.id)
    count = plural(sum(not step.is_source for step in plan.steps), "node")
    name, span = next(iter(wanted.items()))
    covered = f"{count} on {plan.grids[name].name_bars(span)}"
    return CheckReport(findings, unchecked, rounding, covered, notes)


def _choose_bars(plan: Plan, start: int | None, end: int | None) -> dict[str, Span]:
    """Return the bars of each output to check. Without a start, a long history is cut short."""
    wanted = {name: plan.wanted(name, start, end) for name in plan.outputs}
    for name, span in wanted.items():
        if not span:
            raise DataFlowError(f"There is nothing to check: {name!r} has no bar in the interval.")
        if start is None:
            wanted[name] = last_bars(plan, name, span)
    return wanted


def last_bars(plan: Plan, stream: str, span: Span, at_least: int = _MIN_BARS) -> Span:
    """Return a stream's last bars: about 400,000 source cells' worth, or else `at_least`."""
    needed = plan.spans({stream: span})
    cells = sum(
        len(needed[id]) * entity_count(reader.entities) * len(reader.kinds)
        for id, reader in plan.readers.items()
        if id in needed
    )
    count = max(len(span) * _MAX_CELLS // cells, at_least)
    return span & Span(span.stop - count, span.stop)


def last_forecast_bars(plan: Plan, stream: str, span: Span) -> Span:
    """Return as many of a stream's last bars as the fitted Forecasters behind it give quickly."""
    steps = [step for step in plan.graph.upstream([stream]) if isinstance(step.node, Forecaster)]
    if not steps or not span:
        return span
    needed = plan.spans({stream: span})
    entities = plan.most_entities
    values = entities * sum(len(needed[step.id]) * len(step.forecasts()) for step in steps)
    count = max(len(span) * _MAX_FORECASTS // max(values, 1), _MIN_FORECAST_BARS)
    return span & Span(span.stop - count, span.stop)


def _fit_where_needed(plan: Plan, wanted: Mapping[str, Span]) -> None:
    """Fit the unfitted nodes on the first half of the bars or, if that fails, on all history."""
    name, span = next(iter(wanted.items()))
    grid = plan.grids[name]
    start, end = grid.label(span.start), grid.label(span.stop)
    middle = grid.label((span.start + span.stop) // 2)
    try:
        fit.fit_steps(plan, start, middle, refit=False)
    except DataFlowError:
        fit.fit_steps(plan, None, end, refit=False)


def _run_as_known_earlier(
    plan: Plan, wanted: Mapping[str, Span], random: np.random.Generator
) -> Iterator[_EarlierRun]:
    """Yield short runs as of random bars' completions, unless every source's rows are on time."""
    sources = [step.node for step in plan.steps if isinstance(step.node, Source)]
    if all(source_delay(source) == 0 for source in sources):
        return
    moments_per_output = max(_EARLIER_MOMENTS // len(wanted), 1)
    for name, span in wanted.items():
        for bar in random.integers(span.start, span.stop, moments_per_output).tolist():
            earlier = plan.at(plan.grids[name].completion(bar))
            try:
                streams = run_with_warm_up(earlier, {name: Span(bar - 7, bar + 1)}, plan.grids)
            except NodeError:
                continue
            yield _EarlierRun(earlier, streams)
