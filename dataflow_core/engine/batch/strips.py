"""Run built-in nodes in strips of time that fit the CPU's cache, on all cores.

Their bits do not depend on the tile, so this changes no result. A user's node gets the whole tile.
"""

from __future__ import annotations

import itertools
import threading
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from dataflow_core.engine.batch.fusion import fuse_steps
from dataflow_core.engine.batch.step_runner import run_step
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.carry import CarryNode
from dataflow_core.graph.data.block import Block, entity_count
from dataflow_core.graph.data.values import Floats
from dataflow_core.graph.node import Step
from dataflow_core.graph.windows import needed_spans
from dataflow_core.kernels.buffers import reuse_buffers
from dataflow_core.threads import run_in_threads
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import EMPTY, Span

CELLS_PER_STRIP = 131_072
_MIN_STRIP_TO_WARM_UP_RATIO = 8


@dataclass(frozen=True)
class Strips:
    """Steps that run together, one strip of `bars` bars at a time."""

    steps: Sequence[Step]
    bars: int


def choose_strips(
    plan: Plan, steps: Sequence[Step], spans: Mapping[str, Span], streams: Mapping[str, Block]
) -> Strips | None:
    """Return the leading steps that are worth running in strips, or None if there are none.

    A plan with a node cache never runs in strips, since each node's whole tile is its entry.
    """
    first = steps[0]
    entities = [block.entities for name, block in streams.items() if name in first.inputs]
    if first.is_source:
        entities = [plan.readers[first.id].entities]
    bars = CELLS_PER_STRIP // max(map(entity_count, entities)) + 1
    if plan.cache or len(spans[first.id]) < 2 * bars:
        return None
    grid = plan.grids[first.streams[0]]
    chosen = list(itertools.takewhile(lambda step: _can_run_in_strips(plan, step, grid), steps))
    # Each strip computes its warm-up again, which must stay a small share of it.
    bars = max(bars, _MIN_STRIP_TO_WARM_UP_RATIO * sum(step.node.window - 1 for step in chosen))
    if all(step.is_source for step in chosen) or len(spans[first.id]) < 2 * bars:
        return None
    return Strips(chosen, bars)


def _can_run_in_strips(plan: Plan, step: Step, grid: Grid) -> bool:
    if not step.is_builtin or plan.grids[step.streams[0]] != grid:
        return False
    if step.is_source:
        return plan.readers[step.id].in_memory
    has_carry = isinstance(step.node, CarryNode)
    return not (step.needs_fit or step.changes_grid or step.is_sink or has_carry)


def run_strips(
    plan: Plan,
    strips: Strips,
    spans: Mapping[str, Span],
    given: Mapping[str, Block],
    keep: Collection[str],
) -> dict[str, Block]:
    """Run the strips' steps on the `given` streams, and return those of theirs in `keep`."""
    steps, size = fuse_steps(strips.steps, keep), strips.bars
    wanted = {name: spans[step.id] for step in steps for name in step.streams if name in keep}
    last_reader = {name: step for step in steps for name in step.inputs}
    whole, lock = EMPTY, threading.Lock()
    for span in wanted.values():
        whole |= span
    results: dict[str, Block] = {}

    def run(first: int) -> None:
        parts = {name: span & Span(first, first + size) for name, span in wanted.items()}
        needs, streams = needed_spans(steps, plan.grids, parts), dict(given)
        for step in (step for step in steps if step.id in needs):
            streams |= run_step(plan, step, needs[step.id], streams)
            for name in (name for name in step.streams if parts.get(name)):
                with lock:
                    if name not in results:
                        results[name] = streams[name].empty_like(wanted[name])
                for field, array in streams[name].over(parts[name]).fields.items():
                    results[name].fields[field][:, parts[name].slice_in(wanted[name])] = array
            for name in {name for name in step.inputs if last_reader[name] is step}:
                del streams[name]

    def run_in_own_buffers(first: int) -> None:
        with reuse_buffers(buffers[threading.get_ident()]):
            run(first)

    buffers: dict[int, list[Floats]] = defaultdict(list)
    run_in_threads(run_in_own_buffers, range(whole.start, whole.stop, size))
    return results
