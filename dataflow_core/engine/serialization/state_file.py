"""A graph's fitted state as one file.

It is a zip of `manifest.json` (see `StateManifest`) and one file for each stateful node: a skops
file or, if the user chooses, a pickle.
"""

from __future__ import annotations

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Collection
from pickle import loads as unpickle
from typing import Any, NamedTuple, NotRequired, TypedDict

from dataflow_core.engine.serialization import skops_codec
from dataflow_core.engine.serialization.code_transfer import pickle_value, user_code_by_value
from dataflow_core.engine.serialization.provenance.changes import find_changes
from dataflow_core.engine.serialization.provenance.descriptions import may_hold_secret
from dataflow_core.engine.serialization.provenance.record import GraphRecord, record_graph
from dataflow_core.errors import DataFlowError, listing, require_known_format, warn
from dataflow_core.graph.function_node import FunctionNode
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.graph.node import Step

# Version 2 added the manifest's `graph`, and the tree of JSON that `packing.py` describes.
FORMAT = 2
_MAX_CHANGES_SHOWN = 12

# A node's entry in the manifest. It is declared by a call because `class` is a keyword.
NodeEntry = TypedDict(
    "NodeEntry",
    {
        "class": str,  # The name of the node's class or function.
        "settings": dict[str, str],  # As `plain_settings` gives them, without secrets.
        "file": str,  # The name of its file in the zip, which ends in .skops or .pickle.
        "sha256": str,  # The checksum of that file.
    },
)


class StateManifest(TypedDict):
    """The content of a state file's `manifest.json`.

    Attributes:
        format: The version of the file format.
        nodes: The stateful nodes, by id.
        graph: Those nodes and all that feed them, as they were. Version 1 lacks it.
    """

    format: int
    nodes: dict[str, NodeEntry]
    graph: NotRequired[GraphRecord]


class _SavedNode(NamedTuple):
    """A node's entry in the manifest, and the content of its file."""

    entry: NodeEntry
    content: bytes

    @property
    def is_pickled(self) -> bool:
        return self.entry["file"].endswith(".pickle")


def dump_state(graph: Graph, pickle: bool = False) -> bytes:
    """Return the state file of a graph, or raise if a stateful node is not fitted."""
    manifest = StateManifest(format=FORMAT, nodes={})
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, step in enumerate(graph.stateful_steps()):
            with blame_node(step.id):
                if not step.is_fitted:
                    raise DataFlowError("It is not fitted. Call dag.fit(start, end) first.")
                state = step.state()
                member = _pickle_state(state) if pickle else skops_codec.dumps(step, state)
            file = f"{number}.{'pickle' if pickle else 'skops'}"
            settings = plain_settings(step).items()
            manifest["nodes"][step.id] = {
                "class": step.title,
                "settings": {key: text for key, text in settings if not may_hold_secret(key, text)},
                "file": file,
                "sha256": hashlib.sha256(member).hexdigest(),
            }
            archive.writestr(file, member)
        manifest["graph"] = record_graph(graph, dict.fromkeys(manifest["nodes"], ()))
        archive.writestr("manifest.json", json.dumps(manifest, indent=1))
    return content.getvalue()


def load_state(
    graph: Graph, content: bytes, name: str, exact: bool = True, pickle: bool = False
) -> None:
    """Give every stateful node its state, or none if anything is wrong.

    It warns if anything that decides what those nodes learn has changed since they were saved.

    Args:
        content: The bytes of a state file.
        name: What error messages call the file.
        exact: If False, the graph may have changed without a warning or an error, and the file may
            hold nodes that the graph no longer has.
        pickle: Accept pickled nodes, although loading them can run any code.
    """
    saved, saved_graph = _read_archive(content, name)
    if not pickle and any(node.is_pickled for node in saved.values()):
        raise DataFlowError(
            f"{name} is pickled, so loading it can run any code. If you trust it, pass pickle=True."
        )
    stateful = {step.id: step for step in graph.stateful_steps()}
    if absent := [id for id in stateful if id not in saved]:
        raise DataFlowError(
            f"{name} has no state for node {listing(map(repr, absent))}. It has: "
            f"{listing(saved)}. Fit this graph and save again."
        )
    if exact and (extra := [id for id in saved if id not in stateful]):
        raise DataFlowError(
            f"{name} has state for node {listing(map(repr, extra))}, which this graph does not "
            "fit. Load it into the graph that saved it."
        )
    states = {id: _decode_state(step, saved[id], name, exact) for id, step in stateful.items()}
    if exact and saved_graph:
        _warn_of_changes(find_changes(saved_graph, record_graph(graph, states), states), name)
    for id, state in states.items():
        stateful[id].restore(state)


def plain_settings(step: Step, learned: Collection[str] = ()) -> dict[str, str]:
    """Return those of a node's settings that JSON can hold, each as JSON text.

    Such text is the same in every version of every library. Private attributes are left out, and
    so is the node's state: what it has learned, and the attributes named in `learned`.
    """
    attributes = dict(vars(step.node))
    if isinstance(step.node, FunctionNode):
        # A function's settings are not attributes of its node.
        attributes |= step.settings()
    state_names = {*learned, *step.state()}
    settings = {}
    for key, value in attributes.items():
        if not key.startswith("_") and key not in state_names:
            try:
                settings[key] = json.dumps(value, sort_keys=True)
            except (TypeError, ValueError):
                continue
    return settings


def _warn_of_changes(changes: list[str], name: str) -> None:
    if changes:
        left_out = len(changes) - _MAX_CHANGES_SHOWN
        more = f" There are {left_out} more changes." if left_out > 0 else ""
        warn(
            f"The graph has changed since {name} was fitted, so its predictions may be wrong. "
            f"{' '.join(changes[:_MAX_CHANGES_SHOWN])}{more} Restore the graph or fit again."
        )


def _pickle_state(state: dict[str, Any]) -> bytes:
    with user_code_by_value():
        return pickle_value(state)


def _read_archive(content: bytes, name: str) -> tuple[dict[str, _SavedNode], GraphRecord | None]:
    """Return a state file's nodes by id and its graph, having checked its format and checksums."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            manifest: StateManifest = json.loads(archive.read("manifest.json"))
            require_known_format(name, "state", manifest["format"], FORMAT)
            saved = {
                id: _SavedNode(entry, archive.read(entry["file"]))
                for id, entry in manifest["nodes"].items()
            }
        for node in saved.values():
            if hashlib.sha256(node.content).hexdigest() != node.entry["sha256"]:
                raise ValueError(f"the checksum of {node.entry['file']} is wrong")
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError) as error:
        raise DataFlowError(
            f"{name} is damaged or is no DataFlow state ({error}). Restore it or fit again."
        ) from error
    return saved, manifest.get("graph")


def _decode_state(step: Step, saved: _SavedNode, name: str, exact: bool) -> dict[str, Any]:
    """Return a saved state, or raise if the node's class or, if `exact`, a setting has changed."""
    with blame_node(step.id, f"to load its state from {name}"):
        if saved.entry["class"] != step.title:
            raise DataFlowError(f"That is a {saved.entry['class']}'s, not a {step.title}'s.")
        state: dict[str, Any]
        if saved.is_pickled:
            state = unpickle(saved.content)
        else:
            state = skops_codec.loads(saved.content, step)
        if exact:
            _require_same_settings(saved.entry, plain_settings(step, learned=state))
    return state


def _require_same_settings(entry: NodeEntry, settings: dict[str, str]) -> None:
    """Raise if a setting differs from the saved one. One that was not saved may be anything."""
    for key, value in settings.items():
        if entry["settings"].get(key, value) != value:
            raise DataFlowError(
                f"It was fitted with {key}={entry['settings'][key]}, and now has "
                f"{key}={value}. Restore the setting or fit again."
            )
