"""Each node's result on each tile, kept under a key of everything that it depends on."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import pandas as pd
import xxhash

from dataflow_core.engine.cache.identity import NodeIdentity
from dataflow_core.engine.cache.store import CacheStore, dump_blocks, load_blocks
from dataflow_core.engine.serialization import skops_codec
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.node import Step
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span

HIT = "hit"


@dataclass(frozen=True)
class NodeCache:
    """`outcomes` has, for each lookup, the node and HIT or why it was none."""

    store: CacheStore
    identities: Mapping[str, NodeIdentity]
    outcomes: list[tuple[str, str]] = field(default_factory=list)

    @classmethod
    def of(cls, store: CacheStore, steps: Iterable[Step]) -> NodeCache:
        return cls(store, {s.id: NodeIdentity.of(s) for s in steps if not s.is_source})

    def blocks(
        self, step: Step, call: Call, compute: Callable[[], tuple[Block, ...]]
    ) -> tuple[Block, ...]:
        key, found = (None, None) if step.is_sink else self._look_up(step.id, call, "")
        if found is not None:
            return load_blocks(found, call.grid, call.span)
        blocks = compute()
        if key:
            self.store.put(key, dump_blocks(blocks))
        return blocks

    def fit(self, step: Step, call: Call, learn: Callable[[], None]) -> NodeIdentity:
        """Fit the node, or give it the state that the same fit gave. Returns what it then is."""
        node, before = step.node, self.identities[step.id]
        key, found = self._look_up(step.id, call, " (fit)")
        # An entry with a type that may not be loaded counts as absent.
        with suppress(DataFlowError):
            if found is not None:
                node._restore(skops_codec.loads(bytes(found), node))
                return replace(before, state=xxhash.xxh3_128_hexdigest(found))
        learn()
        if key is None:
            return before
        try:
            content = skops_codec.dumps(node, node._state(), verify=False)
        except DataFlowError:
            self.outcomes[-1] = f"{step.id} (fit)", "not cached: its state cannot be saved"
            return replace(before, unsound="its state cannot be saved")
        self.store.put(key, content)
        return replace(before, state=xxhash.xxh3_128_hexdigest(content))

    def _look_up(self, id: str, call: Call, suffix: str) -> tuple[str | None, memoryview | None]:
        identity, name = self.identities[id], id + suffix
        if identity.unsound:
            self.outcomes.append((name, f"not cached: {identity.unsound}"))
            return None, None
        inputs = [(_bars(b.grid, b.span), b.entities, b.fields) for b in call.inputs]
        parts = {
            "libraries": identity.libraries,
            "code": identity.code,
            "settings": identity.settings,
            "fitted state": identity.state,
            "inputs": fingerprint([inputs, call.input_names]),
        }
        tile = fingerprint([name, _bars(call.grid, call.span), call.inputs[0].entities])
        key = fingerprint([tile, parts])
        found, note = self.store.get(key), self.store.get(tile)
        last = json.loads(bytes(note)) if note else None
        if last != parts:
            self.store.put(tile, json.dumps(parts).encode())
        self.outcomes.append((name, HIT if found is not None else _why_missed(last, parts)))
        return key, found


def _bars(grid: Grid, span: Span) -> object:
    """By their times, since a grid of a source's own timestamps can renumber them."""
    bars = span.positions()
    return grid.tz, grid.unit, grid.labels(bars), grid.completions(bars), grid.beginnings(bars)


def _why_missed(last: Mapping[str, str] | None, parts: Mapping[str, str]) -> str:
    if last is None:
        return "new tile"
    changed = [name for name in parts if last.get(name) != parts[name]]
    return f"{' and '.join(changed)} changed" if changed else "evicted or damaged"


def cache_table(outcomes: Iterable[tuple[str, str]]) -> pd.DataFrame:
    by_node: dict[str, Counter[str]] = {}
    for node, outcome in outcomes:
        by_node.setdefault(node, Counter())[outcome] += 1
    rows = {
        node: (hits, counts.total(), "; ".join(f"{why} ({n})" for why, n in counts.items()))
        for node, counts in by_node.items()
        for hits in [counts.pop(HIT, 0)]
    }
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="node"), ["hits", "misses", "why"])
