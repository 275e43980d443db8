"""`check`, which tests that every node of a graph keeps its contract, and its report."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dataflow_core.engine.batch import fit
from dataflow_core.engine.batch.tile_runner import run_with_warm_up
from dataflow_core.engine.dag import Dag, graph_of
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError, NodeError, listing, plural, require_whole_number
from dataflow_core.graph.carry import CarryNode
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block, entity_count
from dataflow_core.graph.source import Source, source_delay
from dataflow_core.timeline.moments import Moment
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import TOLERANCE
from dataflow_core.verify.contract.isolated_node import IsolatedNode
from dataflow_core.verify.contract.probes import Probes
from dataflow_core.verify.contract.violations import Violation

# Without a start, the check takes the last bars that make about this many source cells,
_MAX_CELLS = 400_000
# but at least this many bars.
_MIN_BARS = 2_000
# The number of past moments as of which a graph with late rows is also run.
_EARLIER_MOMENTS = 6
_MIN_EFFORT = 16


@dataclass(frozen=True)
class CheckReport:
    """What `check` found. It is true if the graph passed, and prints as a summary.

    Attributes:
        findings: Each has `.node`, `.kind`, `.example` and, for a short window, `.window`.
        unchecked: Nodes whose output was all missing, which proves nothing.
        rounding: Nodes whose bits depend on the tile, but only within tolerance.
        covered: How many nodes were checked and on which bars, in words.
    """

    findings: list[Violation] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    rounding: list[str] = field(default_factory=list)
    covered: str = ""

    @property
    def ok(self) -> bool:
        """Whether no node broke its contract, and none was left unchecked."""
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
        start: The first bar to check. By default the last 400,000 or so source cells are checked.
        as_of: Check on the data as it was known at this moment.
        seed: Another seed tries other bars.
        effort: About how many bars of each node are run alone.
        tolerance: The share of a column's typical magnitude that counts as rounding.
    """
    if not isinstance(dag, Dag):
        raise DataFlowError("check takes a Dag. For one node, see dataflow_core.testing.")
    graph = graph_of(dag).copy_for_fitting()
    plan = Plan.open(graph, graph.final_streams())
    plan = plan.at(plan.moment(as_of, "as_of"))
    wanted = _choose_bars(plan, *plan.interval(start, end))
    _fit_where_needed(plan, wanted)
    spans = plan.spans(wanted)
    streams = run_with_warm_up(plan, wanted, keep=plan.grids)
    random = np.random.default_rng(seed)
    earlier_runs = list(_run_as_known_earlier(plan, wanted, random))
    steps = [step for step in plan.steps if not step.is_source]
    name, span = next(iter(wanted.items()))
    report = CheckReport(
        covered=f"{plural(len(steps), 'node')} on {plan.grids[name].name_bars(span)}"
    )
    for step in plan.steps:
        # An empty output is held against the first node that gives one, not against those below.
        has_empty_input = _is_any_empty(streams[name] for name in step.inputs)
        outputs = (streams[name].over(spans[step.id]) for name in step.streams)
        if _is_any_empty(outputs) and not has_empty_input:
            report.unchecked.append(step.id)
        if step.is_source or isinstance(step.node, CarryNode):
            continue
        isolated = IsolatedNode.from_streams(plan, step, spans[step.id], streams, tolerance)
        node_effort = require_whole_number(effort, "effort", _MIN_EFFORT) // (
            4 if step.is_builtin else 1
        )
        probes = Probes(isolated, random, max(node_effort, _MIN_EFFORT))
        report.findings.extend(_find_violations(probes, earlier_runs))
        if isolated.saw_rounding:
            report.rounding.append(step.id)
    return report


def _find_violations(probes: Probes, earlier_runs: list[_EarlierRun]) -> list[Violation]:
    """Return what each probe finds of one node."""
    mutation = probes.find_input_mutation()
    nondeterminism = probes.isolated.find_nondeterminism()
    found = [mutation, nondeterminism]
    # The other probes compare two runs, which proves nothing if the node never repeats itself.
    if not nondeterminism:
        found.append(_find_window_violation(probes, earlier_runs))
        found.append(probes.find_column_mixing())
    return [violation for violation in found if violation]


def _find_window_violation(probes: Probes, earlier_runs: list[_EarlierRun]) -> Violation | None:
    """Probe a node's window on its real inputs, on inputs with gaps, and on earlier ones."""
    step, tolerance = probes.isolated.step, probes.isolated.tolerance

    def probe_on(variant: IsolatedNode, effort: int, scramble: bool) -> Violation | None:
        if not _accepts_inputs(variant):
            return None
        variant_probes = Probes(variant, probes.random, max(effort, _MIN_EFFORT))
        return variant_probes.find_window_violation(scramble)

    violation = probes.find_window_violation()
    with_gaps = probes.isolate_with_gaps()
    violation = violation or probe_on(with_gaps, probes.effort // 2, scramble=True)
    for plan, streams in earlier_runs:
        if not violation and step.streams[0] in streams:
            span = streams[step.streams[0]].span
            earlier = IsolatedNode.from_streams(plan, step, span, streams, tolerance)
            violation = probe_on(earlier, probes.effort // 12, scramble=False)
    return violation


def _accepts_inputs(isolated: IsolatedNode) -> bool:
    """Return whether the node runs at all. It may refuse inputs that were made up."""
    try:
        return bool(isolated.batch_outputs)
    except NodeError:
        return False


def _choose_bars(plan: Plan, start: int | None, end: int | None) -> dict[str, Span]:
    """Return the bars of each output to check. Without a start, a long history is cut short."""
    wanted = {name: plan.wanted(name, start, end) for name in plan.outputs}
    for name, span in wanted.items():
        if not span:
            raise DataFlowError(f"There is nothing to check: {name!r} has no bar in the interval.")
        needed = plan.spans({name: span})
        cells = sum(
            len(needed[id]) * entity_count(reader.entities) * len(reader.kinds)
            for id, reader in plan.readers.items()
            if id in needed
        )
        if start is None:
            bars = max(len(span) * _MAX_CELLS // cells, _MIN_BARS)
            wanted[name] = span & Span(span.stop - bars, span.stop)
    return wanted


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


def _is_any_empty(blocks: Iterable[Block]) -> bool:
    """Return whether any of the blocks holds only missing values."""
    return any(
        all(values.is_missing(array).all() for array in block.fields.values()) for block in blocks
    )
