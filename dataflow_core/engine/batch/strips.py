"""Running built-in nodes in strips of time that fit the CPU's cache, on all cores.

Their bits do not depend on the tile, so nobody can tell. A user's node gets the whole tile.
"""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence

from dataflow_core.engine.batch.fusion import fuse_steps
from dataflow_core.engine.batch.step_runner import run_step
from dataflow_core.engine.plan import Plan
from dataflow_core.graph.carry import CarryNode
from dataflow_core.graph.data.block import Block, width
from dataflow_core.graph.data.values import Floats
from dataflow_core.graph.node import Step
from dataflow_core.graph.windows import needed_spans
from dataflow_core.kernels.buffers import reuse_buffers
from dataflow_core.threads import run_in_threads
from dataflow_core.timeline.span import EMPTY, Span

CELLS_A_STRIP = 131_072
_BARS_PER_WARM_UP = 8


def in_strips(
    plan: Plan, steps: Sequence[Step], spans: Mapping[str, Span], streams: Mapping[str, Block]
) -> tuple[list[Step], int]:
    """The leading steps that are worth running in strips, if any, and the strips' length."""
    grid, batch = plan.grids[steps[0].streams[0]], []
    entities = [block.entities for name, block in streams.items() if name in steps[0].inputs]
    entities += [reader.entities for id, reader in plan.readers.items() if id == steps[0].id]
    size = CELLS_A_STRIP // max(map(width, entities)) + 1
    if plan.cache or len(spans[steps[0].id]) < 2 * size:
        return [], 0
    for step in steps:
        node, reader = step.node, plan.readers.get(step.id)
        is_plain = not (
            node._stateful or node._changes_grid or step.is_sink or isinstance(node, CarryNode)
        )
        in_memory = reader is None or reader.in_memory
        if not (
            node._is_builtin and is_plain and in_memory and plan.grids[step.streams[0]] == grid
        ):
            break
        batch.append(step)
    size = max(size, _BARS_PER_WARM_UP * sum(step.node.window - 1 for step in batch))
    worthwhile = not all(step.is_source for step in batch) and len(spans[steps[0].id]) >= 2 * size
    return (batch, size) if worthwhile else ([], 0)


def run_strips(
    plan: Plan,
    steps: Sequence[Step],
    spans: Mapping[str, Span],
    given: Mapping[str, Block],
    keep: Collection[str],
    size: int,
) -> dict[str, Block]:
    steps = fuse_steps(steps, keep)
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
                    results[name].fields[field][:, parts[name].within(wanted[name])] = array
            for name in {name for name in step.inputs if last_reader[name] is step}:
                del streams[name]

    def run_in_own_buffers(first: int) -> None:
        with reuse_buffers(buffers[threading.get_ident()]):
            run(first)

    buffers: dict[int, list[Floats]] = defaultdict(list)
    run_in_threads(run_in_own_buffers, range(whole.start, whole.stop, size))
    return results
