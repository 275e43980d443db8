"""A graph's fitted state as one file.

It is a zip of `manifest.json` and one skops file (by choice, a pickle) per stateful node. The
manifest has the format's version and, for each node, its class, its plain settings and the SHA-256
of its file.
"""

from __future__ import annotations

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Collection
from pickle import loads as unpickle
from typing import Any

from dataflow_core.engine.serialization import skops_codec
from dataflow_core.engine.serialization.code_transfer import pickle_value, user_code_by_value
from dataflow_core.errors import DataFlowError, listing, require_known_format
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.graph.node import Node, Step

FORMAT = 1


def dump_state(graph: Graph, pickle: bool = False) -> bytes:
    nodes = {}
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, step in enumerate(graph.stateful_steps()):
            with blame_node(step.id):
                if not step.is_fitted:
                    raise DataFlowError("It is not fitted. Call dag.fit(start, end) first.")
                state = step.state()
                member = _pickled(state) if pickle else skops_codec.dumps(step.node, state)
            file = f"{number}.{'pickle' if pickle else 'skops'}"
            nodes[step.id] = {
                "class": step.title,
                "settings": plain_settings(step.node),
                "file": file,
                "sha256": hashlib.sha256(member).hexdigest(),
            }
            archive.writestr(file, member)
        archive.writestr("manifest.json", json.dumps({"format": FORMAT, "nodes": nodes}, indent=1))
    return content.getvalue()


def _pickled(state: dict[str, Any]) -> bytes:
    with user_code_by_value():
        return pickle_value(state)


def load_state(
    graph: Graph, content: bytes, name: str, exact: bool = True, pickle: bool = False
) -> None:
    """Give every stateful node its state, or none if anything is wrong.

    Unless `exact`, a node may have other settings than when it was saved, and the file may
    hold nodes that the graph no longer has.
    """
    saved = _read(content, name)
    if not pickle and any(entry["file"].endswith(".pickle") for entry, _ in saved.values()):
        raise DataFlowError(
            f"{name} is pickled, so loading it can run any code. If you trust it, pass pickle=True."
        )
    stateful = {step.id: step for step in graph.stateful_steps()}
    if absent := [id for id in stateful if id not in saved]:
        raise DataFlowError(
            f"{name} has no state for node {listing(map(repr, absent))}. It has: "
            f"{listing(saved)}. Fit this graph and save again."
        )
    if exact and (spare := [id for id in saved if id not in stateful]):
        raise DataFlowError(
            f"{name} has state for node {listing(map(repr, spare))}, which this graph does not "
            "fit. Load it into the graph that saved it."
        )
    states = {id: _state_for(step, *saved[id], name, exact) for id, step in stateful.items()}
    for id, state in states.items():
        stateful[id].restore(state)


def _read(content: bytes, name: str) -> dict[str, tuple[dict[str, Any], bytes]]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            manifest = json.loads(archive.read("manifest.json"))
            require_known_format(name, "state", manifest["format"], FORMAT)
            saved = {id: (e, archive.read(e["file"])) for id, e in manifest["nodes"].items()}
        for entry, member in saved.values():
            if hashlib.sha256(member).hexdigest() != entry["sha256"]:
                raise ValueError(f"the checksum of {entry['file']} is wrong")
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError) as error:
        raise DataFlowError(
            f"{name} is damaged or is no DataFlow state ({error}). Restore it or fit again."
        ) from error
    return saved


def _state_for(
    step: Step, entry: dict[str, Any], member: bytes, name: str, exact: bool
) -> dict[str, Any]:
    with blame_node(step.id, f"to load its state from {name}"):
        if entry["class"] != step.title:
            raise DataFlowError(f"That is a {entry['class']}'s, not a {step.title}'s.")
        is_pickled = entry["file"].endswith(".pickle")
        state: dict[str, Any] = (
            unpickle(member) if is_pickled else skops_codec.loads(member, step.node)
        )
        for key, value in plain_settings(step.node, state).items() if exact else ():
            if entry["settings"].get(key, value) != value:
                raise DataFlowError(
                    f"It was fitted with {key}={entry['settings'][key]}, and now has "
                    f"{key}={value}. Restore the setting or fit again."
                )
    return state


def plain_settings(node: Node, learned: Collection[str] = ()) -> dict[str, str]:
    """Settings whose text is the same in every version of every library."""
    settings = {}
    for key, value in (vars(node) | getattr(node, "_given", {})).items():
        if not key.startswith("_") and key not in (*learned, *(node._learned or ())):
            try:
                settings[key] = json.dumps(value, sort_keys=True)
            except (TypeError, ValueError):
                continue
    return settings
