"""Fuse neighbouring formula nodes into one, so that values between them stay in the CPU cache."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.data.values import Array
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Builtin, Step
from dataflow_core.graph.windows import needed_spans
from dataflow_core.kernels.formula import source
from dataflow_core.kernels.programs import TileProgram
from dataflow_core.nodes.fieldwise import formula_of, is_formula_node


class _FusedNode(Builtin):
    """One node for steps that all stem from one stream, of which others read only the last."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self._steps = steps
        series = {steps[0].inputs[0]: source(0)}
        for step in steps:
            series[step.id] = formula_of(step.node, *(series[name] for name in step.inputs))
        self._program = TileProgram(series[steps[-1].id])
        self.window = series[steps[-1].id].history + 1

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        fields = {
            name: self._program(array) if array.dtype == np.float64 else self._run_apart(call, name)
            for name, array in x.fields.items()
        }
        return x.with_fields(fields, call.span)

    def _run_apart(self, call: Call, field: str) -> Array:
        """Compute a field step by step, since only a node itself keeps large integers exact."""
        first, last = self._steps[0], self._steps[-1]
        streams = {first.inputs[0]: call.inputs[0].select([field])}
        grids = dict.fromkeys([*streams, *(step.id for step in self._steps)], call.grid)
        spans = needed_spans(self._steps, grids, {last.id: call.span})
        for step in (step for step in self._steps if step.id in spans):
            needs = zip(step.inputs, step.input_spans(spans[step.id], grids), strict=True)
            inputs = tuple(streams[name].over(need) for name, need in needs)
            with blame_node(step.id):
                (streams[step.id],) = step.compute(
                    Call(step.id, call.grid, spans[step.id], inputs, step.input_names)
                )
        return streams[last.id].fields[field]


def fuse_steps(steps: Sequence[Step], keep: Collection[str]) -> list[Step]:
    """Return the steps with each run of formulas fused into one.

    The streams in `keep` stay outputs. The others inside a fused run are no longer computed apart.
    """
    rest, fused = list(steps), []
    while rest:
        count = _longest_run(rest, keep)
        run, rest = rest[:count], rest[count:]
        fused.append(
            Step(run[-1].id, _FusedNode(run), run[0].inputs[:1], (None,)) if run[1:] else run[0]
        )
    return fused


def _longest_run(steps: Sequence[Step], keep: Collection[str]) -> int:
    """Count the leading steps that can be fused. Only the last may be read from outside the run."""
    last_reader = {name: index for index, step in enumerate(steps) for name in step.inputs}
    available, longest, furthest_reader = set(steps[0].inputs[:1]), 1, 0
    for index, step in enumerate(steps):
        if not is_formula_node(step.node) or not available.issuperset(step.inputs):
            break
        if furthest_reader <= index:
            longest = index + 1
        if step.id in keep:
            break
        available.add(step.id)
        furthest_reader = max(furthest_reader, last_reader.get(step.id, 0))
    return longest
