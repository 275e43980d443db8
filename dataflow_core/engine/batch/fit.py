"""Fitting a graph's stateful nodes, inputs first."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.batch.step_runner import build_call
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Call
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.node import Node, Step
from dataflow_core.timeline.span import EMPTY, Span


def fit_steps(
    plan: Plan,
    steps: Iterable[Step],
    start: int | None,
    end: int | None,
    embargo: int | None = None,
) -> dict[str, Span]:
    """Fit these nodes, or none if one fails. Returns the bars that each was given.

    With an embargo, each bar of a node's first input is as it was at its decision time.
    """
    before = [(step.node, dict(vars(step.node)), _digests(step.node)) for step in steps]
    try:
        return {step.id: _fit_step(plan, step, start, end, embargo) for step in steps}
    except BaseException:
        for node, attributes, digests in before:
            vars(node).clear()
            vars(node).update(attributes)
            if _digests(node) != digests:
                # Its fit wrote into an object that the old state shares.
                node._learned = None
        raise


def training_bars(
    plan: Plan, step: Step, start: int | None, end: int | None
) -> tuple[Span, dict[str, Span]]:
    """The bars that a node is fitted on, and those of its inputs."""
    stream = step.streams[0]
    grid, extent = plan.grids[stream], plan.extents[stream]
    span = plan.wanted(stream, start, end) & extent
    if not span:
        known = " known by then" if plan.as_of is not None else ""
        with blame_node(step.id):
            raise DataFlowError(
                f"The interval to fit on holds no data. The data{known} has "
                f"{grid.name_bars(extent)}."
            )
    wanted: dict[str, Span] = {}
    for name, need in zip(step.inputs, step.input_spans(span, plan.grids), strict=True):
        wanted[name] = wanted.get(name, EMPTY) | need
    return span, wanted


def _fit_step(
    plan: Plan, step: Step, start: int | None, end: int | None, embargo: int | None
) -> Span:
    span, wanted = training_bars(plan, step, start, end)
    call = build_call(plan, step, span, compute_spans(plan, wanted))
    if embargo is not None:
        name = step.inputs[0]
        features = compute_spans(plan, {name: call.inputs[0].span}, embargo)[name]
        # A target is the truth, so it is taken as last known, even from among the features.
        targets = call.inputs[1:] or call.inputs * step.has_target
        call = replace(call, inputs=(features.for_entities(call.inputs[0].entities), *targets))
    with blame_node(step.id, f"to fit on {call.grid.name_bars(span)}"):
        learn(step.node, call)
    return span


def learn(node: Node, call: Call) -> None:
    """Fit one node. Its state is what the fit changed, and what is named like `coef_`."""
    before = _digests(node)
    node._learn(call)
    changed = {name for name, digest in _digests(node).items() if before.get(name) != digest}
    named = {name for name in vars(node) if name.endswith("_") and not name.startswith("__")}
    node._learned = frozenset((changed | named | (node._learned or set())) & vars(node).keys())


def _digests(node: Node) -> dict[str, str]:
    if node._is_builtin:
        return {}
    return {name: fingerprint(value) for name, value in vars(node).items() if name != "_learned"}
