"""Record which tiles of a run its sinks already hold, so that a killed run can go on."""

from __future__ import annotations

import json
import uuid
from collections.abc import Mapping

from dataflow_core.engine.cache.identity import identify
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.tiles import Tile
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.source import Sink, sink_digest
from dataflow_core.home import home
from dataflow_core.timeline.span import Span

FORMAT = 1


class Journal:
    """A file with a line for each tile that a run has written.

    A tile is skipped only if the graph, its sources' rows and the sinks' content are the same.
    The file goes when the run ends, so that the next one computes everything.
    """

    def __init__(self, plan: Plan, wanted: Mapping[str, Span], tile: Tile) -> None:
        self._plan = plan
        # A source counts by its rows, tile by tile.
        identities = identify(step for step in plan.steps if not step.is_source)
        steps = [(s.id, s.inputs, s.input_names, identities.get(s.id)) for s in plan.steps]
        key = fingerprint([FORMAT, steps, wanted, tile.time, plan.as_of])
        if any(identity.unsound or identity.is_opaque for identity in identities.values()):
            # Nobody can tell whether such a graph would still give what it gave before the kill.
            key = uuid.uuid4().hex
        self._path = home() / "unfinished" / f"{key}.jsonl"
        self._done: dict[str, dict[str, str]] = {}
        self._tile_key = ""
        lines = self._path.read_text().splitlines() if self._path.exists() else []
        for line in lines:
            try:
                self._done |= json.loads(line)
            except ValueError:
                # The kill cut it short.
                continue

    def is_done(self, spans: Mapping[str, Span]) -> bool:
        """Return whether the sinks still hold what an earlier run wrote for this tile."""
        plan = self._plan
        read = plan.spans(spans)
        stamps = [r.stamp(read[id], plan.as_of) for id, r in plan.readers.items() if id in read]
        self._tile_key = fingerprint([spans, stamps])
        if self._tile_key not in self._done:
            return False
        sinks = {name: plan.graph.producers[name].node for name in spans}
        return self._done[self._tile_key] == {
            name: sink_digest(sink, plan.grids[name], spans[name])
            for name, sink in sinks.items()
            if isinstance(sink, Sink)
        }

    def mark_done(self, digests: Mapping[str, str]) -> None:
        """Record the tile that `is_done` was last asked about, with what its sinks now hold."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with self._path.open("a") as file:
                file.write(f"\n{json.dumps({self._tile_key: digests})}")
        except OSError as error:
            raise DataFlowError(
                f"Cannot note progress in {self._path.parent}: {error.strerror}. Set DATAFLOW_HOME "
                "to a folder that you can write to."
            ) from error

    def close(self) -> None:
        """Delete the file, since the run is complete."""
        self._path.unlink(missing_ok=True)
