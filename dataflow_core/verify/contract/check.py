"""`check`: does every node keep its contract?"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from dataflow_core.engine.batch import fit
from dataflow_core.engine.batch.tile import run_warm
from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError, NodeError, listing, plural, whole_number
from dataflow_core.graph.carry import CarryNode
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, width
from dataflow_core.graph.source import Source, source_delay
from dataflow_core.timeline.moments import Moment
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import TOLERANCE
from dataflow_core.verify.contract.isolated_node import Breach, Trial
from dataflow_core.verify.contract.probes import Probes

# Without an interval, the check takes the last bars that make about this many source cells.
MOST_CELLS = 400_000
_LEAST_BARS = 2_000
_MOMENTS_TRIED = 6


@dataclass(frozen=True)
class CheckReport:
    """What `check` found.

    Attributes:
        findings: Each has `.node`, `.kind`, `.example` and, for a short window, `.window`.
        unchecked: Nodes whose output was all missing, which proves nothing.
        rounding: Nodes whose bits depend on the tile, but only within tolerance.
    """

    findings: list[Breach] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    rounding: list[str] = field(default_factory=list)
    covered: str = ""

    @property
    def ok(self) -> bool:
        return not self.findings and not self.unchecked

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [f"{'Passed' if self.ok else 'FAILED'}: {self.covered}."]
        lines += [f"{finding.kind}: {finding}" for finding in self.findings]
        lines += [
            f"unchecked: Node {node!r} gave only missing values, which proves nothing. "
            "Check it on more data than its window, or mend it."
            for node in self.unchecked
        ]
        if self.rounding:
            lines.append(f"Within tolerance, but not bit for bit: {listing(self.rounding)}.")
        return "\n".join(lines)

    __repr__ = __str__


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
        effort: About how many bars of each node are run alone.
        tolerance: The share of a column's typical magnitude that counts as rounding.
    """
    if not isinstance(dag, Dag):
        raise DataFlowError("check takes a Dag. For one node, see dataflow_core.testing.")
    graph = graph_of(dag).copy_for_fitting()
    plan = Plan.open(graph, graph.final_streams())
    plan = plan.at(plan.moment(as_of, "as_of"))
    wanted = _interval(plan, *plan.interval(start, end))
    _fit_where_needed(plan, wanted)
    spans = plan.spans(wanted)
    streams = run_warm(plan, wanted, keep=plan.grids)
    random = np.random.default_rng(seed)
    earlier = list(_as_known_earlier(plan, wanted, random))
    steps = [step for step in plan.steps if not step.is_source]
    name, span = next(iter(wanted.items()))
    report = CheckReport(
        covered=f"{plural(len(steps), 'node')} on {plan.grids[name].name_bars(span)}"
    )
    for step in plan.steps:
        inherited = any(_is_empty((n,), streams, streams[n].span) for n in step.inputs)
        if _is_empty(step.streams, streams, spans[step.id]) and not inherited:
            report.unchecked.append(step.id)
        if step.is_source or isinstance(step.node, CarryNode):
            continue
        trial = Trial.of(plan, step, spans[step.id], streams, tolerance)
        own = whole_number(effort, "effort", 16) // (4 if step.is_builtin else 1)
        report.findings.extend(_examine(Probes(trial, random, max(own, 16)), earlier))
        if trial.rounded:
            report.rounding.append(step.id)
    return report


def _examine(probes: Probes, earlier: list[tuple[Plan, dict[str, Block]]]) -> list[Breach]:
    trial, step = probes.trial, probes.trial.step
    found = [probes.mutation(), noisy := trial.repeat()]
    if not noisy:
        breach = probes.across_time()
        others = [probes.with_gaps()]
        for plan, streams in earlier:
            if step.streams[0] in streams:
                span = streams[step.streams[0]].span
                others.append(Trial.of(plan, step, span, streams, trial.tolerance))
        for number, other in enumerate(others):
            if breach is None and _runs(other):
                effort = max(probes.effort // (12 if number else 2), 16)
                breach = Probes(other, probes.random, effort).across_time(combs=not number)
        found += [breach, probes.across_columns()]
    return [breach for breach in found if breach]


def _runs(trial: Trial) -> bool:
    """A node may refuse inputs that were made up."""
    try:
        return bool(trial.whole)
    except NodeError:
        return False


def _interval(plan: Plan, start: int | None, end: int | None) -> dict[str, Span]:
    wanted = {name: plan.wanted(name, start, end) for name in plan.outputs}
    for name, span in wanted.items():
        if not span:
            raise DataFlowError(f"There is nothing to check: {name!r} has no bar in the interval.")
        read = plan.spans({name: span})
        cells = sum(
            len(read[id]) * width(reader.entities) * len(reader.kinds)
            for id, reader in plan.readers.items()
            if id in read
        )
        if start is None:
            bars = max(len(span) * MOST_CELLS // cells, _LEAST_BARS)
            wanted[name] = span & Span(span.stop - bars, span.stop)
    return wanted


def _fit_where_needed(plan: Plan, wanted: Mapping[str, Span]) -> None:
    name, span = next(iter(wanted.items()))
    first, middle, last = (
        plan.grids[name].label(at) for at in (span.start, (span.start + span.stop) // 2, span.stop)
    )
    try:
        fit.fit_steps(plan, plan.unfitted, first, middle)
    except DataFlowError:
        fit.fit_steps(plan, plan.unfitted, None, last)


def _as_known_earlier(
    plan: Plan, wanted: Mapping[str, Span], random: np.random.Generator
) -> Iterator[tuple[Plan, dict[str, Block]]]:
    """Short runs as of some moments, whose last bars lack the rows that were not yet in."""
    if not any(
        isinstance(step.node, Source) and source_delay(step.node) != 0 for step in plan.steps
    ):
        return
    for name, span in wanted.items():
        for bar in random.integers(span.start, span.stop, max(_MOMENTS_TRIED // len(wanted), 1)):
            then = plan.at(plan.grids[name].completion(int(bar)))
            try:
                yield then, run_warm(then, {name: Span(int(bar) - 7, int(bar) + 1)}, plan.grids)
            except NodeError:
                continue


def _is_empty(names: tuple[str, ...], streams: Mapping[str, Block], span: Span) -> bool:
    def is_blank(block: Block) -> bool:
        return all(values.is_missing(array).all() for array in block.fields.values())

    return any(is_blank(streams[name].over(span)) for name in names)
