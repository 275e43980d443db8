"""Fit a plan's stateful nodes in this process, in the planner's order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.batch.shared_state import watch_fit
from dataflow_core.engine.batch.step_runner import build_call
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import FitPlan, fit_order, plan_fit
from dataflow_core.engine.target_leak import require_unseen_target
from dataflow_core.errors import DataFlowError, listing, require_whole_number, warn
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.node import Step
from dataflow_core.timeline.span import Span


def fit_steps(
    plan: Plan,
    start: int | None,
    end: int | None,
    embargo: int | None = None,
    *,
    refit: bool = True,
) -> dict[str, Span]:
    """Fit the plan's stateful nodes, or none if one fails, and return the bars that each got.

    With an embargo, each bar of a node's features is as it was at its decision time. Without
    `refit`, a node that is already fitted stays as it is.
    """
    steps = [plan.graph.steps[id] for id in fit_order(plan)]
    steps = [step for step in steps if refit or not step.is_fitted]
    before = [(step, dict(vars(step.node)), _attribute_digests(step)) for step in steps]
    try:
        spans, learned = {}, {}
        for step in steps:
            spans[step.id] = _run_fit(plan, plan_fit(plan, step.id, start, end), embargo)
            learned[step.id] = _attribute_digests(step) if step is not steps[-1] else {}
        for step in steps[:-1]:
            _require_unchanged(step, learned[step.id], steps)
        return spans
    except BaseException:
        for step, attributes, digests in before:
            vars(step.node).clear()
            vars(step.node).update(attributes)
            if _attribute_digests(step) != digests:
                # Its fit wrote into an object that the old state shares.
                step.mark_unfitted()
        raise


def _run_fit(plan: Plan, fit: FitPlan, embargo: int | None) -> Span:
    step = fit.step
    call = build_call(plan, step, fit.span, compute_spans(plan, fit.inputs))
    if embargo is not None:
        as_known = compute_spans(plan, fit.features, embargo)
        call = with_features_as_known(step, call, as_known)
    with blame_node(step.id, f"to fit on {call.grid.name_bars(fit.span)}"):
        variables = fit_node(step, call)
        if fit.reads_ahead:
            require_unseen_target(step, call)
    if variables:
        warn(
            f"The fit of node {step.id!r} changed {listing(variables)}, outside the node. Saved "
            "state will not hold that, and another fit overwrites it. Keep what it learns on self."
        )
    return fit.span


def with_features_as_known(step: Step, call: Call, as_known: Mapping[str, Block]) -> Call:
    """Return a fit's call, with its features' bars as they were at their decision times."""

    def known(stream: str) -> Block:
        latest = call.inputs[step.inputs.index(stream)]
        return as_known[stream].over(latest.span).for_entities(latest.entities)

    if windowed := step.windowed_streams:
        return replace(call, as_known={name: known(stream) for name, stream in windowed.items()})
    # A target is the truth, so it is taken as last known, even from among the features.
    truth = call.inputs[:1] if step.has_target and step.target_index == 0 else ()
    return replace(call, inputs=(known(step.inputs[0]), *call.inputs[1:], *truth))


def _require_unchanged(step: Step, learned: Mapping[str, str], steps: Sequence[Step]) -> None:
    """Raise if a later fit wrote over what this node learned, in an object that they share."""
    for name, value in step.state().items():
        others = [
            o.id for o in steps if o is not step and any(value is v for v in o.state().values())
        ]
        if others and name in learned and fingerprint(value) != learned[name]:
            raise DataFlowError(
                f"Nodes {step.id!r} and {others[0]!r} share one {type(value).__name__} as "
                f"{name!r}, so one's fit overwrites the other's. Give each its own, as "
                "sklearn.base.clone makes."
            )


def fit_node(step: Step, call: Call) -> list[str]:
    """Fit one node, and mark as its state what the fit changed and what is named like `coef_`.

    Returns the names of any variables outside the node in which the fit left what it learned.
    """
    before, streams, learned_earlier = _attribute_digests(step), step.streams, set(step.state())
    with watch_fit(step) as variables:
        step.learn(call)
    require_whole_number(step.node.window, "The window that it set")
    if step.streams != streams:
        raise DataFlowError("It changed its outputs, which others read. Set them in __init__.")
    attributes = (step.attributes() | step.state()).keys()
    changed = {name for name, now in _attribute_digests(step).items() if before.get(name) != now}
    named = {name for name in attributes if name.endswith("_") and not name.startswith("__")}
    step.mark_fitted((changed | named | learned_earlier) & attributes)
    return variables


def _attribute_digests(step: Step) -> dict[str, str]:
    """Digest each attribute of a user's node. A built-in names its state with an underscore."""
    if step.is_builtin:
        return {}
    return {name: fingerprint(value) for name, value in (step.attributes() | step.state()).items()}
