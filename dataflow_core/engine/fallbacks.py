"""Ask a plan's nodes where they fell back on a simpler method, so that none does so silently.

A node is asked about its inputs, which are computed once more or taken from the cache. So the notes
are the same however the run itself was cut into tiles, cached or spread over workers.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from dataflow_core.engine.batch.run import compute_spans
from dataflow_core.engine.batch.step_runner import build_call
from dataflow_core.engine.cache.node_cache import NodeCache
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.planner import input_spans
from dataflow_core.engine.tiles import Tile, time_tiles
from dataflow_core.graph.call import Fallback
from dataflow_core.graph.data.block import Entity
from dataflow_core.graph.graph import blame_node
from dataflow_core.timeline.span import Span


def describe_fallbacks(
    plan: Plan,
    wanted: Mapping[str, Span],
    tile: Tile | None = None,
    store: CacheStore | None = None,
) -> list[str]:
    """Return the notes of the fitted nodes behind these bars, on their fit and on these bars."""
    return merge_fallbacks(find_fallbacks(plan, wanted, tile, store))


def find_fallbacks(
    plan: Plan,
    wanted: Mapping[str, Span],
    tile: Tile | None = None,
    store: CacheStore | None = None,
) -> list[tuple[str, Fallback]]:
    """Return each node's id with each way in which it falls back for these bars."""
    steps = [step for step in plan.steps if step.can_fall_back and step.is_fitted]
    if not steps:
        return []
    spans, found = plan.spans(wanted), []
    # A cache of its own, so that the run's table of hits and misses counts only the run.
    above = plan.graph.upstream(name for step in steps for name in step.inputs)
    plan, tile = replace(plan, cache=NodeCache.of(store, above) if store else None), tile or Tile()
    for step in (step for step in steps if step.id in spans):
        name = step.streams[0]
        complete = spans[step.id] & Span(spans[step.id].start, plan.stops[name])
        for bars in time_tiles({name: complete}, plan.grids, tile.time) if complete else ():
            inputs = compute_spans(plan, input_spans(plan, step, bars[name]))
            with blame_node(step.id):
                call = build_call(plan, step, bars[name], inputs)
                found += [(step.id, fallback) for fallback in step.fallbacks(call)]
    return found


def merge_fallbacks(found: Iterable[tuple[str, Fallback]]) -> list[str]:
    """Return one note for each node and kind of fallback, which names all its entities."""
    entities: dict[tuple[str, Fallback], dict[Entity | None, None]] = {}
    for id, fallback in found:
        kind = replace(fallback, entities=())
        entities.setdefault((id, kind), {}).update(dict.fromkeys(fallback.entities))
    notes = (
        replace(kind, entities=tuple(sorted(named, key=str))).describe(id)
        for (id, kind), named in entities.items()
    )
    return sorted(notes)
