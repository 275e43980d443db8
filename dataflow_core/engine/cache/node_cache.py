"""Keep each node's result on each tile under a key of everything that it depends on."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xxhash

from dataflow_core.engine.cache.block_codec import dump_blocks, load_blocks
from dataflow_core.engine.cache.identity import NodeIdentity, identify
from dataflow_core.engine.cache.store import CacheStore
from dataflow_core.engine.serialization import skops_codec
from dataflow_core.errors import DataFlowError
from dataflow_core.graph.call import Call
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.hashing.fingerprint import fingerprint
from dataflow_core.graph.node import Step
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span

HIT = "hit"
# The key of a carry that has consumed nothing.
AT_ORIGIN = "origin"
_UNSAVABLE = "its state cannot be saved"
_T = TypeVar("_T")


class CacheLookup(NamedTuple):
    """One look into the cache. `outcome` is HIT, or says why it was a miss."""

    node: str
    outcome: str


@dataclass(frozen=True)
class NodeCache:
    """The cache as one run uses it.

    Attributes:
        identities: The digests of each node that is no source, by id.
        lookups: What has happened so far, for the result's `.cache` table.
    """

    store: CacheStore
    identities: Mapping[str, NodeIdentity]
    lookups: list[CacheLookup] = field(default_factory=list)

    @classmethod
    def of(cls, store: CacheStore, steps: Iterable[Step]) -> NodeCache:
        """Digest these steps' nodes as they are now."""
        return cls(store, identify(step for step in steps if not step.is_source))

    def blocks(
        self, step: Step, call: Call, compute: Callable[[], tuple[Block, ...]]
    ) -> tuple[Block, ...]:
        """Return a node's cached outputs for a call, or compute and store them."""
        if step.is_sink:
            return compute()
        key, found = self._look_up(step.id, self.identities[step.id], call)
        if found is not None:
            return load_blocks(found, call.grid, call.span)
        blocks, is_repeatable = self._run(self.identities[step.id], compute)
        if key and is_repeatable:
            self.store.put(key, dump_blocks(blocks))
        return blocks

    def fit(self, step: Step, call: Call, learn: Callable[[], list[str]]) -> NodeIdentity:
        """Give a node the state that the same fit gave, or fit it. Return its new identity.

        `learn` returns the names of the variables outside the node in which it left its state.
        """
        name, before = f"{step.id} (fit)", self.identities[step.id]
        key, found = self._look_up(name, before, call)
        # An entry with a type that may not be loaded counts as absent.
        with suppress(DataFlowError):
            if found is not None:
                step.restore(skops_codec.loads(bytes(found), step))
                return replace(before, state=xxhash.xxh3_128_hexdigest(found))
        variables, is_repeatable = self._run(before, learn)
        if key is None:
            return before
        if variables:
            self._note_uncached(why := f"its fit changes the variable {variables[0]}")
            return replace(before, unsound=why)
        content = self._dump_state(step, step.state())
        if content is None:
            return replace(before, unsound=_UNSAVABLE)
        if is_repeatable:
            self.store.put(key, content)
        return replace(before, state=xxhash.xxh3_128_hexdigest(content))

    def consume(
        self, step: Step, call: Call, carry_key: str, compute: Callable[[], tuple[Block, Any]]
    ) -> tuple[Block, Any, str | None]:
        """Return a node's output and next carry, cached or computed, and that carry's key.

        `carry_key` stands for the carry that the node has now, and so for all that it consumed.
        """
        key, found = self._look_up(
            step.id, replace(self.identities[step.id], state=carry_key), call
        )
        with suppress(DataFlowError):
            if found is not None:
                size = int.from_bytes(found[:8])
                (block,) = load_blocks(found[8 : 8 + size], call.grid, call.span)
                return block, skops_codec.loads(bytes(found[8 + size :]), step)["carry"], key
        (block, carry), is_repeatable = self._run(self.identities[step.id], compute)
        key = key if is_repeatable else None
        if key and (state := self._dump_state(step, {"carry": carry})):
            output = dump_blocks([block])
            self.store.put(key, len(output).to_bytes(8) + output + state)
        return block, carry, key

    def _dump_state(self, step: Step, state: dict[str, Any]) -> bytes | None:
        """Serialize what a node learned, or note in the last lookup that this cannot be done."""
        try:
            return skops_codec.dumps(step, state, verify=False)
        except DataFlowError:
            self._note_uncached(_UNSAVABLE)
            return None

    def _run(self, identity: NodeIdentity, work: Callable[[], _T]) -> tuple[_T, bool]:
        """Return the result of some work, and whether it was free of unseeded random numbers."""
        if identity.unsound or not identity.chance:
            return work(), True
        before = fingerprint(np.random.get_state())
        result = work()
        if fingerprint(np.random.get_state()) == before:
            return result, True
        self._note_uncached(f"it drew random numbers; give {identity.chance} a random_state")
        return result, False

    def _note_uncached(self, why: str) -> None:
        """Say in the last lookup why its result is not stored."""
        self.lookups[-1] = self.lookups[-1]._replace(outcome=f"not cached: {why}")

    def _look_up(
        self, name: str, identity: NodeIdentity, call: Call
    ) -> tuple[str | None, memoryview | None]:
        """Return a call's key, or None if it may not be cached, and the entry if there is one.

        Each tile also keeps a note of its last key's parts, from which a miss is explained.
        """
        if identity.unsound:
            self.lookups.append(CacheLookup(name, f"not cached: {identity.unsound}"))
            return None, None
        inputs = [(_bar_times(b.grid, b.span), b.entities, b.fields) for b in call.inputs]
        parts = {
            "libraries": identity.libraries,
            "code": identity.code,
            "settings": identity.settings,
            "fitted state": identity.state,
            "depends_on": identity.dependencies,
            "inputs": fingerprint([inputs, call.input_names]),
        }
        tile = fingerprint([name, _bar_times(call.grid, call.span), call.inputs[0].entities])
        key = fingerprint([tile, parts])
        found, note = self.store.get(key), self.store.get(tile)
        last_parts = json.loads(bytes(note)) if note else None
        if last_parts != parts:
            self.store.put(tile, json.dumps(parts).encode())
        outcome = HIT if found is not None else _explain_miss(last_parts, parts)
        self.lookups.append(CacheLookup(name, outcome))
        return key, found


def _bar_times(grid: Grid, span: Span) -> object:
    """Describe bars by their times, since a grid of a source's own timestamps can renumber them."""
    bars = span.positions()
    return grid.tz, grid.unit, grid.labels(bars), grid.completions(bars), grid.beginnings(bars)


def _explain_miss(last_parts: Mapping[str, str] | None, parts: Mapping[str, str]) -> str:
    if last_parts is None:
        return "new tile"
    changed = [name for name in parts if last_parts.get(name) != parts[name]]
    return f"{' and '.join(changed)} changed" if changed else "evicted or damaged"


def cache_table(lookups: Iterable[CacheLookup]) -> pd.DataFrame:
    """Count each node's hits and misses, with the reasons for the misses."""
    by_node: dict[str, Counter[str]] = {}
    for node, outcome in lookups:
        by_node.setdefault(node, Counter())[outcome] += 1
    rows = {}
    for node, counts in by_node.items():
        hits = counts.pop(HIT, 0)
        rows[node] = hits, counts.total(), "; ".join(f"{why} ({n})" for why, n in counts.items())
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="node"), ["hits", "misses", "why"])
