"""Run `check` on the user's own nodes of a backtest, so that a leak cannot pass for skill.

It probes copies of the nodes as the last fold fitted them, on parts of their real inputs. It makes
up no inputs, since only a fault that acts on this data can flatter this backtest.
"""

from __future__ import annotations

import bisect
import copy
import json
import random
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import astuple

import numpy as np

from dataflow_core.engine.batch.shared_state import calls_must_take_turns
from dataflow_core.engine.batch.tile_runner import run_with_warm_up
from dataflow_core.engine.batch.turns import take_turn
from dataflow_core.engine.cache.identity import identify
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.plan import Plan
from dataflow_core.errors import describe_error, plural
from dataflow_core.graph.data.block import entity_count
from dataflow_core.graph.graph import Graph
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.node import Node
from dataflow_core.research.experiment import Experiment
from dataflow_core.timeline.span import Span
from dataflow_core.verify.compare import TOLERANCE
from dataflow_core.verify.contract.check import last_bars, last_forecast_bars
from dataflow_core.verify.contract.examination import Examination, is_empty, runs_own_code
from dataflow_core.verify.contract.isolated_node import IsolatedNode
from dataflow_core.verify.contract.report import CheckReport, report_from_json, report_to_json

_EFFORT = 128
# pandas takes time for each column, however few the rows. So beyond these, fewer bars are tried.
_COLUMNS_AT_FULL_EFFORT = 64
# A wide panel is checked on fewer bars, to bound time and memory, but on at least so many.
_MIN_BARS = 200


class NodeChecks:
    """Checks the nodes of one or many backtests. The same node on the same inputs is checked once.

    Args:
        store: The cache, which keeps each verdict for later runs.
    """

    def __init__(self, store: CacheStore | None) -> None:
        self._store = store
        self._reports: dict[str, CheckReport] = {}

    def run(self, experiment: Experiment, fitted: Graph) -> CheckReport | None:
        """Return the report on a backtest, or None if it is not to be checked or need not be."""
        if not experiment.setup.section.check:
            return None
        steps = [s for s in experiment.plan.steps if runs_own_code(s) and not s.is_sink]
        if not steps:
            return None
        reports = [self._check_node(experiment, fitted, step.id) for step in steps]
        return CheckReport(
            findings=[finding for report in reports for finding in report.findings],
            unchecked=[id for report in reports for id in report.unchecked],
            rounding=[id for report in reports for id in report.rounding],
            covered="; ".join(report.covered for report in reports),
            notes=[note for report in reports for note in report.notes],
        )

    def _check_node(self, experiment: Experiment, fitted: Graph, id: str) -> CheckReport:
        """Check one node. The backtest has its result by now, so no error here may cost it that."""
        definition = experiment.setup.definition
        tolerance = definition.spec.production.tolerance if definition else TOLERANCE
        try:
            plan = experiment.plan.derive(fitted, fitted.steps[id].streams)
            widest, tested = _choose_bars(plan, experiment)
            key, is_sound = _verdict_key(plan, experiment, widest, tested, tolerance)
            store = self._store if is_sound else None
            if key in self._reports:
                return self._reports[key]
            if store and key and (stored := store.get(key)) is not None:
                report = report_from_json(json.loads(bytes(stored)))
            else:
                report = _probe_either(plan, widest, tested, tolerance)
                if store and key:
                    store.put(key, json.dumps(report_to_json(report)).encode())
        except Exception as error:
            note = f"Node {id!r} could not be checked for leaks. {describe_error(error)}"
            return CheckReport(covered=f"{id!r} on no bar", notes=[note])
        if key:
            self._reports[key] = report
        return report


def _choose_bars(plan: Plan, experiment: Experiment) -> tuple[Span, Span]:
    """Return the bars of a node to check, and the tested ones among them.

    They include the training bars, except those whose warm-up reaches back before the data. The
    node may never have been given such padding.
    """
    name, grid, folds = plan.outputs[0], experiment.grid, experiment.folds
    end = grid.label(max(fold.test.stop for fold in folds))
    whole, tested = (
        plan.wanted(name, grid.label(first), end) & plan.extents[name]
        for first in (experiment.bars.start, min(fold.test.start for fold in folds))
    )

    def is_unpadded(bar: int) -> bool:
        spans = plan.spans({name: Span.bar(bar)})
        return all(spans[id].start >= plan.extents[id].start for id in plan.readers if id in spans)

    before_test = range(whole.start, tested.start if tested else whole.stop)
    first = whole.start + bisect.bisect_left(before_test, True, key=is_unpadded)
    widest = last_bars(plan, name, Span(first, whole.stop).or_previous_bar(), _MIN_BARS)
    widest = last_forecast_bars(plan, name, widest)
    return widest, (tested & widest) or widest


def _verdict_key(
    plan: Plan, experiment: Experiment, widest: Span, tested: Span, tolerance: float
) -> tuple[str, bool]:
    """Digest a node with all above it, and say whether the digest holds beyond this run.

    The digest is empty if a node hides its content, so that not even one run can rely on it.
    """
    steps = [step for step in plan.steps if not step.is_source]
    fitted = identify(step for step in steps if step.needs_fit)
    identities = [fitted.get(step.id) or experiment.identities[step.id] for step in steps]
    if any(identity.is_opaque for identity in identities):
        return "", False
    spans = plan.spans(plan.on(widest))
    stamps = {id: r.stamp(spans[id], plan.as_of) for id, r in plan.readers.items() if id in spans}
    wiring = [(step.id, step.inputs, step.input_names) for step in steps]
    bars = [plan.grid.label(bar) for bar in (widest.start, tested.start, widest.stop - 1)]
    parts = ["check", list(map(astuple, identities)), wiring, stamps, bars, tolerance]
    return fingerprint(parts), not any(identity.unsound for identity in identities)


def _probe_either(plan: Plan, widest: Span, tested: Span, tolerance: float) -> CheckReport:
    """Probe a node on the widest bars or, if it cannot run on those, on the tested ones."""
    copies = {step.id: _copy(step.node) for step in plan.steps if runs_own_code(step)}
    plan = plan.with_nodes(copies)
    # A node may use an object that the tasks of other configs use too, on their threads.
    is_shared = any(calls_must_take_turns(step) for step in plan.steps if runs_own_code(step))
    with take_turn() if is_shared else nullcontext(), _global_randomness_restored():
        try:
            return _probe(plan, widest, tolerance)
        except Exception:
            if tested == widest:
                raise
            return _probe(plan, tested, tolerance)


def _probe(plan: Plan, span: Span, tolerance: float) -> CheckReport:
    step = plan.graph.producers[plan.outputs[0]]
    needs = zip(step.inputs, step.input_spans(span, plan.grids), strict=True)
    wanted = {name: need.or_previous_bar() for name, need in needs}
    streams = run_with_warm_up(plan, wanted, keep=step.inputs)
    isolated = IsolatedNode.from_streams(plan, step, span, streams, tolerance)
    columns = sum(entity_count(b.entities) * len(b.fields) for b in isolated.call.inputs)
    effort = _EFFORT * _COLUMNS_AT_FULL_EFFORT // max(columns, _COLUMNS_AT_FULL_EFFORT)
    examination = Examination(isolated, np.random.default_rng(0), effort)
    # All the re-runs together should cost a fraction of the one run on all bars.
    examination.probe_on_real_inputs(most_bars=max(len(span) // 32, 64))
    return CheckReport(
        findings=examination.findings,
        unchecked=[step.id] if any(map(is_empty, isolated.baseline.outputs)) else [],
        rounding=[step.id] if isolated.saw_rounding else [],
        covered=f"{step.id!r} on {plural(len(span), 'bar')}",
    )


def _copy(node: Node) -> Node:
    """Copy a node, in case it writes to itself. One that holds a lock gets a shallow copy."""
    try:
        return copy.deepcopy(node)
    except Exception:
        return copy.copy(node)


@contextmanager
def _global_randomness_restored() -> Iterator[None]:
    """Undo the draws that a node makes from a global generator, so that later runs keep theirs."""
    states = random.getstate(), np.random.get_state()
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
