"""Where a run stood, as one file, so that a restart gives the same bits.

It is a zip of `manifest.json` and skops files. The manifest has the format's version, the last
decision time, and for each node with a carry what the graph above it was. A skops file holds a
node's next bar, carry and last outputs, or the rows that were pushed to a source.
"""

from __future__ import annotations

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.plan import Plan
from dataflow_core.engine.serialization import skops_codec
from dataflow_core.engine.serialization.state_file import plain_settings
from dataflow_core.engine.streaming.inbox import Inbox
from dataflow_core.errors import DataFlowError, require_known_format
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.graph import blame_node
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span

FORMAT = 1


def dump_checkpoint(
    plan: Plan, decided: int, carries: Carries, inboxes: Mapping[str, Inbox] | None = None
) -> bytes:
    states: dict[str, dict[str, Any]] = {
        id: {"position": node.position, "carry": node.carry, "block": _plain(node.tail.block)}
        for id, node in carries.nodes.items()
        if node.tail
    }
    for id, inbox in (inboxes or {}).items():
        held = inbox.tail.block.for_entities(inbox.entities)
        states[id] = {"block": _plain(held), "waiting": sorted(inbox.waiting)}
    content, nodes = io.BytesIO(), {}
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, (id, state) in enumerate(states.items()):
            nodes[id] = {"file": f"{number}.skops", "above": _above(plan, id)}
            with blame_node(id):
                member = skops_codec.dumps(plan.graph.steps[id].node, state)
            archive.writestr(f"{number}.skops", member)
        manifest = {"format": FORMAT, "decided": decided, "nodes": nodes}
        archive.writestr("manifest.json", json.dumps(manifest, indent=1))
    return content.getvalue()


@dataclass(frozen=True)
class Checkpoint:
    name: str
    decided: int
    nodes: Mapping[str, tuple[Any, bytes]]

    @classmethod
    def load(cls, content: bytes, name: str) -> Checkpoint:
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                manifest = json.loads(archive.read("manifest.json"))
                require_known_format(name, "checkpoint", manifest["format"], FORMAT)
                entries = manifest["nodes"].items()
                nodes = {id: (e["above"], archive.read(e["file"])) for id, e in entries}
                return cls(name, manifest["decided"], nodes)
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError) as error:
            raise DataFlowError(f"{name} is damaged or is no checkpoint ({error}).") from error

    def restore(self, plan: Plan, carries: Carries, exact: bool = True) -> dict[str, Inbox]:
        """Give the nodes their carries. Returns the inboxes."""
        inboxes = {}
        for id, (above, member) in self.nodes.items():
            if id not in carries.nodes and id not in plan.readers:
                continue
            with blame_node(id, f"to go on from {self.name}"):
                if exact and above != _above(plan, id):
                    raise DataFlowError(
                        "It or a node above it has changed since. Restore them, or delete the "
                        "checkpoint to start again from the origin."
                    )
                state = skops_codec.loads(member, plan.graph.steps[id].node)
            block = _block(state["block"], plan.grids[id])
            if id in carries.nodes:
                carries.nodes[id].restore(state["position"], state["carry"], block)
            elif "waiting" in state:
                inboxes[id] = Inbox(block)
                for known_at, _, bar, cells in state["waiting"]:
                    inboxes[id].wait_for(bar, cells, known_at)
        return inboxes


def _above(plan: Plan, id: str) -> list[Any]:
    steps = [step for step in plan.graph.upstream([id]) if not step.is_source]
    described = [[s.id, s.title, list(s.inputs), plain_settings(s.node)] for s in steps]
    return [str(plan.grids[id]), *described]


def _plain(block: Block) -> list[Any]:
    fields = {name: np.array(array) for name, array in block.fields.items()}
    return [block.span.start, block.span.stop, block.entities, fields]


def _block(plain: list[Any], grid: Grid) -> Block:
    return Block(grid, Span(plain[0], plain[1]), plain[2], plain[3])
