"""Neighbouring formulas as one, so that what passes between them stays in the CPU's first cache."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Builtin, Step
from dataflow_core.kernels.formula import source
from dataflow_core.kernels.programs import TileProgram
from dataflow_core.nodes.fieldwise import Fieldwise


class _Fused(Builtin):
    """Steps that all stem from one stream, of which only the last is read by others."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self._first = steps[0].id
        series = {steps[0].inputs[0]: source(0)}
        for step in steps:
            assert isinstance(step.node, Fieldwise)
            series[step.id] = step.node._formula(*(series[name] for name in step.inputs))
        self._program = TileProgram(series[steps[-1].id])
        self.window = series[steps[-1].id].history + 1

    def _apply(self, call: Call) -> Block:
        (x,) = call.inputs
        with blame_node(self._first):
            return x.with_fields({f: self._program(x.floats(f)) for f in x.fields}, call.span)


def fuse_steps(steps: Sequence[Step], keep: Collection[str]) -> list[Step]:
    """Steps that give the same bits for `keep`."""
    left, done = list(steps), []
    while left:
        count = _longest_run(left, keep)
        run, left = left[:count], left[count:]
        done.append(
            Step(run[-1].id, _Fused(run), run[0].inputs[:1], (None,)) if run[1:] else run[0]
        )
    return done


def _longest_run(steps: Sequence[Step], keep: Collection[str]) -> int:
    last_reader = {name: at for at, step in enumerate(steps) for name in step.inputs}
    known, longest, read_until = set(steps[0].inputs[:1]), 1, 0
    for at, step in enumerate(steps):
        is_formula = getattr(type(step.node), "_apply", None) is Fieldwise._apply
        if not is_formula or not known.issuperset(step.inputs):
            break
        if read_until <= at:
            longest = at + 1
        if step.id in keep:
            break
        known.add(step.id)
        read_until = max(read_until, last_reader.get(step.id, 0))
    return longest
