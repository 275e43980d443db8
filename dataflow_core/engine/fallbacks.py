"""Ask a plan's nodes where they fell back on a simpler method, so that none does so silently.

After a batch, a node is asked about its inputs, which are computed once more or taken from the
cache. So the notes are the same however the run was cut into tiles, cached or spread over workers.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from dataflow_core.engine.batch.run import compute_calls
from dataflow_core.engine.cache.node_cache import NodeCache
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.tiles import Tile
from dataflow_core.graph.call import Call, Fallback
from dataflow_core.graph.data.block import Entity
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.node import Step
from dataflow_core.timeline.span import Span


class FallbackNotes:
    """Collects the ways in which nodes fell back, each with all the entities that it concerned."""

    def __init__(self) -> None:
        self._entities: dict[tuple[str, Fallback], set[Entity | None]] = {}

    def add_call(self, step: Step, call: Call) -> None:
        """Add the fallbacks of one call of a node."""
        with blame_node(step.id):
            for fallback in step.fallbacks(call):
                kind = replace(fallback, entities=())
                self._entities.setdefault((step.id, kind), set()).update(fallback.entities)

    def add_run(
        self,
        plan: Plan,
        wanted: Mapping[str, Span],
        embargo: int | None = None,
        tile: Tile | None = None,
        store: CacheStore | None = None,
    ) -> None:
        """Add the fallbacks of the fitted nodes behind these bars, and those of their fits.

        With an embargo, each bar is judged by what was known at its decision time.
        """
        steps = [step for step in plan.steps if step.can_fall_back and step.is_fitted]
        if not steps:
            return
        spans = plan.spans(wanted)
        # A cache of its own, so that the run's table of hits and misses counts only the run.
        above = plan.graph.upstream(name for step in steps for name in step.inputs)
        plan = replace(plan, cache=NodeCache.of(store, above) if store else None)
        for step in (step for step in steps if step.id in spans):
            name, span = step.streams[0], spans[step.id]
            # The warm-up of a node below may begin before the data, where no forecast is missed.
            first = span.start
            if name not in wanted and plan.extents[name]:
                first = plan.extents[name].start
            if bars := span & Span(first, plan.stops[name]):
                for call in compute_calls(plan, step, bars, embargo, tile or Tile()):
                    self.add_call(step, call)

    def describe(self) -> list[str]:
        """Return one note for each node and kind of fallback."""
        return sorted(
            replace(kind, entities=tuple(sorted(entities, key=str))).describe(id)
            for (id, kind), entities in self._entities.items()
        )


def describe_fallbacks(
    plan: Plan,
    wanted: Mapping[str, Span],
    embargo: int | None = None,
    tile: Tile | None = None,
    store: CacheStore | None = None,
) -> list[str]:
    """Return the notes of one run. The arguments are those of `FallbackNotes.add_run`."""
    notes = FallbackNotes()
    notes.add_run(plan, wanted, embargo, tile, store)
    return notes.describe()
