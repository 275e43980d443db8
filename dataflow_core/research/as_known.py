"""The task that computes a backtest's bars from what was known at their decision times."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.batch.turns import take_turn
from dataflow_core.engine.cache.node_cache import NodeCache
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.parallel.task_builder import Fits, TaskGraphBuilder
from dataflow_core.engine.parallel.task_graph import cache_lookups
from dataflow_core.engine.parallel.worker_tasks import NodePayload
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.streaming.decision import blocks_of
from dataflow_core.engine.streaming.stream import Stream
from dataflow_core.engine.tiles import Tile
from dataflow_core.graph.data.block import Block, join_in_time
from dataflow_core.timeline.clocks import ReplayClock
from dataflow_core.timeline.span import Span


@dataclass(frozen=True)
class AsKnownRun:
    """What a worker needs to compute test bars from what was known at their decision times."""

    plan: Plan
    mode: str
    embargo: int
    tile: Tile
    store: CacheStore | None


def add_as_known_task(
    builder: TaskGraphBuilder,
    plan: Plan,
    mode: str,
    run_key: str,
    wanted: Mapping[str, Span],
    fits: Fits,
) -> str:
    """Add the task that gives these bars from what was known at their decision times."""
    nodes = {id: key for id, key in builder.payload_keys(fits).items() if id not in plan.readers}
    needs = [run_key, *nodes.values()]
    return builder.tasks.add(mode, wanted, _run_as_known, (wanted, list(nodes)), needs)


def _run_as_known(
    wanted: Mapping[str, Span], ids: Sequence[str], run: AsKnownRun, *payloads: NodePayload
) -> dict[str, Block]:
    """Simulate or stream some bars, in one task. `payloads` are the nodes with `ids`."""
    with take_turn() if any(payload.takes_turns for payload in payloads) else nullcontext():
        return _compute_as_known(wanted, run, dict(zip(ids, payloads, strict=True)))


def _compute_as_known(
    wanted: Mapping[str, Span], run: AsKnownRun, nodes: Mapping[str, NodePayload]
) -> dict[str, Block]:
    graph = run.plan.graph.copy({id: payload.node for id, payload in nodes.items()})
    plan = run.plan.derive(graph, list(wanted))
    if run.mode == "simulate":
        if run.store:
            identities = {id: payload.identity for id, payload in nodes.items()}
            plan = replace(plan, cache=NodeCache(run.store, identities, cache_lookups.get()))
        return compute_spans(plan, wanted, run.embargo, run.tile)
    span = wanted[plan.outputs[0]]
    interval = plan.grid.label(span.start), plan.grid.label(span.stop)
    streamed: dict[str, list[Block]] = {}
    for decision in Stream(plan, interval, run.embargo, ReplayClock()):
        for name, block in blocks_of(decision).items():
            streamed.setdefault(name, []).append(block)
    never_due = {name: span for name, span in wanted.items() if name not in streamed}
    joined = {name: join_in_time(blocks) for name, blocks in streamed.items()}
    return joined | compute_spans(plan, never_due, run.embargo)
