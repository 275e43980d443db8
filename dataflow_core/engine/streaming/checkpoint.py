"""The checkpoint file, which saves where a run stood, so that a restart gives the same bits.

It is a zip of `manifest.json` (see `CheckpointManifest`) and a skops file for each saved node:

- For a node with a carry: `position`, its next bar; its `carry`; and `block`, its last outputs.
- For a source that was pushed to: `block`, its recent bars; and `waiting`, the rows not yet read.

Format 1 has the same layout without `wall_clock`, since all its bars have fixed edges. Its skops
files are those of state format 1.
"""

from __future__ import annotations

import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypedDict

import numpy as np

from dataflow_core.engine.batch.carries import Carries
from dataflow_core.engine.plan import Plan, with_fixed_edges
from dataflow_core.engine.serialization import skops_codec
from dataflow_core.engine.serialization.state_file import plain_settings
from dataflow_core.engine.streaming.inbox import Inbox
from dataflow_core.errors import DataFlowError, require_known_format, warn
from dataflow_core.graph.data.block import Block
from dataflow_core.graph.graph import blame_node
from dataflow_core.graph.source import steps_ahead
from dataflow_core.timeline.edges import find_wall_clock_grid, with_equal_bars
from dataflow_core.timeline.grid import Grid
from dataflow_core.timeline.span import Span

FORMAT = 2


class NodeEntry(TypedDict):
    """A node's entry in a checkpoint's manifest.

    Attributes:
        file: The name of its skops file in the zip.
        above: Its grid, and then `[id, class, inputs, plain settings]` for the node and each one
            upstream of it, sources aside; and then `[id, ahead]` for each such source with
            `ahead=`. A restart compares it with the present graph.
    """

    file: str
    above: list[Any]


class CheckpointManifest(TypedDict):
    """The content of a checkpoint's `manifest.json`.

    Attributes:
        format: The version of the file format.
        decided: The last decision time, in nanoseconds.
        wall_clock: Some bars follow the wall clock, and not fixed edges (see timeline/edges.py).
        nodes: The saved nodes, by id.
    """

    format: int
    decided: int
    wall_clock: bool
    nodes: dict[str, NodeEntry]


class SavedNode(NamedTuple):
    """A node as read from a checkpoint: `above` from its `NodeEntry`, and its skops file."""

    upstream: list[Any]
    content: bytes


def dump_checkpoint(
    plan: Plan, decided: int, carries: Carries, inboxes: Mapping[str, Inbox] | None = None
) -> bytes:
    """Return a checkpoint file of the carries and pushed rows after the decision at `decided`."""
    states: dict[str, dict[str, Any]] = {
        id: {"position": node.position, "carry": node.carry, "block": _pack_block(node.tail.block)}
        for id, node in carries.nodes.items()
        if node.tail
    }
    for id, inbox in (inboxes or {}).items():
        recent = inbox.tail.block.for_entities(inbox.entities)
        states[id] = {"block": _pack_block(recent), "waiting": sorted(inbox.waiting)}
    wall_clock = find_wall_clock_grid(plan.grids.values()) is not None
    manifest = CheckpointManifest(format=FORMAT, decided=decided, wall_clock=wall_clock, nodes={})
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, (id, state) in enumerate(states.items()):
            file = f"{number}.skops"
            manifest["nodes"][id] = NodeEntry(file=file, above=_describe_upstream(plan, id))
            with blame_node(id):
                member = skops_codec.dumps(plan.graph.steps[id], state)
            archive.writestr(file, member)
        archive.writestr("manifest.json", json.dumps(manifest, indent=1))
    return content.getvalue()


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint file that has been read. Its nodes are decoded only by `restore`.

    Attributes:
        name: What error messages call the file.
        decided: The last decision time, in nanoseconds.
    """

    name: str
    decided: int
    nodes: Mapping[str, SavedNode]
    wall_clock: bool

    @classmethod
    def load(cls, content: bytes, name: str) -> Checkpoint:
        """Read a checkpoint file's bytes, or raise if they are damaged or of a newer format."""
        try:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                manifest: CheckpointManifest = json.loads(archive.read("manifest.json"))
                require_known_format(name, "checkpoint", manifest["format"], FORMAT)
                nodes = {
                    id: SavedNode(entry["above"], archive.read(entry["file"]))
                    for id, entry in manifest["nodes"].items()
                }
                return cls(name, manifest["decided"], nodes, manifest.get("wall_clock", False))
        except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError) as error:
            raise DataFlowError(f"{name} is damaged or is no checkpoint ({error}).") from error

    def with_its_edges(self, plan: Plan) -> Plan:
        """Return the plan with the edges that this checkpoint has, and warn if they are others."""
        grid = find_wall_clock_grid(plan.grids.values())
        if grid is None or self.wall_clock:
            return plan
        warn(
            f"{self.name} was written with {grid.fixed}, so those are kept. A stream without it "
            f"has {grid}."
        )
        unchanged = {id: r for id, r in plan.readers.items() if not find_wall_clock_grid([r.grid])}
        return Plan.open(with_fixed_edges(plan.graph), plan.outputs, unchanged).at(plan.as_of)

    def restore(self, plan: Plan, carries: Carries, exact: bool = True) -> dict[str, Inbox]:
        """Put the saved carries into `carries`, and return an inbox for each saved source.

        Saved nodes that the plan lacks are skipped. If `exact`, it raises when a saved node, or
        one upstream of it, has changed.
        """
        inboxes = {}
        for id, saved in self.nodes.items():
            if id not in carries.nodes and id not in plan.readers:
                continue
            with blame_node(id, f"to go on from {self.name}"):
                if exact and saved.upstream != _describe_upstream(plan, id):
                    raise DataFlowError(
                        "It or a node above it has changed since. Restore them, or delete the "
                        "checkpoint to start again from the origin."
                    )
                state = skops_codec.loads(saved.content, plan.graph.steps[id])
            block = _unpack_block(state["block"], plan.grids[id])
            if id in carries.nodes:
                carries.nodes[id].restore(state["position"], state["carry"], block)
            elif "waiting" in state:
                inboxes[id] = Inbox(plan.graph.steps[id].node, block)
                for known_at, _, bar, cells in state["waiting"]:
                    inboxes[id].enqueue(bar, cells, known_at)
        return inboxes


def _describe_upstream(plan: Plan, id: str) -> list[Any]:
    """Return the `above` of a node's `NodeEntry`, in lists that JSON gives back unchanged."""
    steps = plan.graph.upstream([id])
    nodes: list[Any] = [
        [step.id, step.title, list(step.inputs), plain_settings(step)]
        for step in steps
        if not step.is_source
    ]
    nodes += [[step.id, ahead] for step in steps if (ahead := steps_ahead(step.node))]
    # A table may show only in summer whether it follows the clock, which renumbers no bar.
    return [str(with_equal_bars(plan.grids[id])), *nodes]


def _pack_block(block: Block) -> list[Any]:
    """Return a block without its grid, as `[start, stop, entities, fields]`."""
    fields = {name: np.array(array) for name, array in block.fields.items()}
    return [block.span.start, block.span.stop, block.entities, fields]


def _unpack_block(packed: list[Any], grid: Grid) -> Block:
    start, stop, entities, fields = packed
    return Block(grid, Span(start, stop), entities, fields)
