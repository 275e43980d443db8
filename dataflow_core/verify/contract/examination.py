"""Takes one node through the probes, on its real inputs and on made-up ones."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from dataflow_core.errors import NodeError, listing, plural
from dataflow_core.graph.data import values
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.node import Step
from dataflow_core.verify.contract.altered_inputs import with_gaps, with_outliers
from dataflow_core.verify.contract.isolated_node import IsolatedNode
from dataflow_core.verify.contract.probes import Probes
from dataflow_core.verify.contract.violations import Violation, format_value

MIN_EFFORT = 16
# Their estimators work on each row alone.
_LIBRARIES = ("dataflow_core", "sklearn", "lightgbm", "xgboost", "numpy", "scipy", "builtins")
# With fewer bars, the report says that there were too few.
_FEW_BARS = 10


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence a node's warnings, which would be about the probes and not about the user's data."""
    with warnings.catch_warnings(action="ignore"):
        yield


class Examination:
    """The check of one node.

    Attributes:
        findings: The violations that were found.
    """

    def __init__(self, isolated: IsolatedNode, random: np.random.Generator, effort: int) -> None:
        self._isolated, self._random, self._effort = isolated, random, effort
        self.findings: list[Violation] = []
        self._refused: list[str] = []

    @_quietly()
    def probe_on_real_inputs(self, most_bars: int | None = None) -> None:
        """Probe the node on parts of its inputs, with no made-up gaps or outliers.

        Args:
            most_bars: Re-run no more bars than this at once, unless a difference calls for it.
                Single bars are still taken from all of the input.
        """
        probes = replace(self._probes(self._isolated, self._effort), longest_tile=most_bars)
        part = self._isolated.on_last_bars(most_bars) if most_bars else None
        on_part = self._probes(part, self._effort) if part and _runs(part) else probes
        mutation, nondeterminism = on_part.find_side_effects()
        found = [mutation, nondeterminism]
        # The other probes compare two runs, which proves nothing if the node never repeats itself.
        if not nondeterminism:
            found += [probes.find_by_cutting(), on_part.find_column_mixing()]
        self.findings += filter(None, found)

    @_quietly()
    def probe_thoroughly(self, earlier: Sequence[IsolatedNode]) -> None:
        """Probe the node on its real inputs, on altered ones, and on those of `earlier` runs."""
        self.probe_on_real_inputs()
        kinds = {finding.kind for finding in self.findings}
        if kinds & {"nondeterministic", "future_peeking"}:
            return
        probes = self._probes(self._isolated, self._effort)
        violation = None if "short_window" in kinds else self._probe_further(probes, earlier)
        if not violation or violation.kind == "short_window":
            peeking = _seen_with("later values", probes.find_peeking_at_another_future())
            violation = peeking or violation
        if violation:
            # A node that looks both ways is reported for looking ahead.
            others = [finding for finding in self.findings if finding.kind != "short_window"]
            self.findings = [*others, violation]

    @property
    def notes(self) -> list[str]:
        """Sentences on what the probes could not try, and on rounding beyond the tolerance."""
        isolated, notes = self._isolated, []
        if self.findings or not runs_own_code(isolated.step):
            return []
        if len(isolated.span) < _FEW_BARS:
            notes.append(f"was tried on only {plural(len(isolated.span), 'bar')}.")
        empty = [name for block in isolated.baseline.outputs for name in _empty_fields(block)]
        if empty:
            notes.append(f"gave only missing values in {listing(empty)}, which proves nothing.")
        if self._refused:
            refused = " or ".join(self._refused)
            notes.append(f"raised on made-up {refused}, so it was not tried with those.")
        if isolated.largest_rounding:
            example = isolated.example(isolated.largest_rounding.cell)
            notes.append(
                f"rounds by more than the tolerance. At {example.time}, column {example.column!r} "
                f"is {format_value(example.expected)} in a batch and "
                f"{format_value(example.actual)} in a shorter run, as production's are."
            )
        return [f"Node {isolated.step.id!r} {note}" for note in notes]

    def _probe_further(self, probes: Probes, earlier: Sequence[IsolatedNode]) -> Violation | None:
        violation = probes.find_by_replacing()
        violation = violation or self._probe_with_gaps() or self._probe_with_outliers()
        for variant in earlier:
            if not violation and _runs(variant):
                violation = self._probes(variant, self._effort // 12).find_by_cutting()
        return violation

    def _probe_with_gaps(self) -> Violation | None:
        window, inputs = self._isolated.step.node.window, self._isolated.call.inputs
        if probes := self._probes_with(
            "gaps", [with_gaps(b, window, self._random) for b in inputs]
        ):
            return _seen_with("gaps", probes.find_by_cutting() or probes.find_by_replacing())
        return None

    def _probe_with_outliers(self) -> Violation | None:
        """Look only for peeking: a window that serves for real data need not outlast an outlier."""
        if not runs_own_code(self._isolated.step):
            return None
        inputs = [with_outliers(block, self._random) for block in self._isolated.call.inputs]
        if probes := self._probes_with("outliers", inputs):
            return _seen_with("outliers", probes.find_peeking_at_unusual_bars())
        return None

    def _probes_with(self, what: str, inputs: Sequence[Block]) -> Probes | None:
        """Return probes on made-up inputs, or None if the node refuses them, as it may."""
        if _runs(variant := self._isolated.with_inputs(inputs)):
            return self._probes(variant, self._effort // 2)
        self._refused.append(what)
        return None

    def _probes(self, isolated: IsolatedNode, effort: int) -> Probes:
        return Probes(isolated, self._random, max(effort, MIN_EFFORT))


def runs_own_code(step: Step) -> bool:
    """Return whether a node runs a user's code: its own, or a part of a built-in's estimator."""
    if step.is_source or not step.is_builtin:
        return not step.is_source
    parts = [step.node, *step.settings().values()]
    for estimator in [part for part in parts if hasattr(part, "get_params")]:
        parts += estimator.get_params(deep=True).values()
    return any(map(_is_own_code, parts))


def is_empty(block: Block) -> bool:
    """Return whether a block holds only missing values, so that no probe can change it."""
    return all(values.is_missing(array).all() for array in block.fields.values())


def _is_own_code(part: object) -> bool:
    """Return whether an object is a function, or a node or estimator of a class of the user's."""
    if hasattr(part, "fit") or hasattr(part, "window"):
        return type(part).__module__.partition(".")[0] not in _LIBRARIES
    return callable(part) and not (inspect.isclass(part) or isinstance(part, np.ufunc))


def _runs(isolated: IsolatedNode) -> bool:
    try:
        return bool(isolated.baseline)
    except NodeError:
        return False


def _seen_with(what: str, violation: Violation | None) -> Violation | None:
    """Say that a violation's example comes from made-up inputs, so that nobody seeks it in vain."""
    if violation is None:
        return None
    return replace(
        violation, advice=f"That is with made-up {what} in its input. {violation.advice}"
    )


def _empty_fields(block: Block) -> list[str]:
    """Return the fields that hold no value, unless none does, which fails the check."""
    empty = [name for name, array in block.fields.items() if values.is_missing(array).all()]
    return empty if len(empty) < len(block.fields) else []
