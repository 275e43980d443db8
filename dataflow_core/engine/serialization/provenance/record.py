"""The record of a graph that a state file keeps: each stateful node, and all that feed it."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, TypedDict

import pandas as pd

from dataflow_core.engine.serialization.provenance.descriptions import (
    Describer,
    Description,
    constructor_arguments,
)
from dataflow_core.graph.function_node import FunctionNode
from dataflow_core.graph.graph import Graph, blame_node
from dataflow_core.graph.node import Step
from dataflow_core.graph.source import declared_grid

# A source's settings that say where its rows are, how many there are, or how the file is written.
_STORAGE_SETTINGS = frozenset(
    """dataset encoding end entities entity_from_name footer header path_or_frame separator start
    table time_format url""".split()
)
# Among the settings of a source that was given a frame: the zone of that frame's bars.
FRAME_ZONE = "zone of its frame"


class InputRecord(TypedDict):
    """One input of a node.

    Attributes:
        node: The id of the node that gives it.
        output: A dot and the output's name if that node has several, else "".
        keyword: The keyword under which it was given, if that names a field, as in `Join`.
    """

    node: str
    output: str
    keyword: str | None


class NodeRecord(TypedDict):
    """A node as it was when a state was saved: its settings and code, and what it reads."""

    node: Description
    inputs: list[InputRecord]


# Each node by its id. It is None for a node that neither learns nor feeds one that does.
GraphRecord = dict[str, NodeRecord | None]


def record_graph(graph: Graph, learned: Mapping[str, Collection[str]]) -> GraphRecord:
    """Return the record of a graph. `learned` names each stateful node's state, by its id."""
    record: GraphRecord = dict.fromkeys(graph.steps)
    for step in graph.upstream(graph.steps[id].streams[0] for id in learned):
        inputs = [
            InputRecord(
                node=graph.producers[stream].id,
                output=stream.removeprefix(graph.producers[stream].id),
                keyword=None if keyword in step.ports().names else keyword,
            )
            for stream, keyword in zip(step.inputs, step.input_names, strict=True)
        ]
        with blame_node(step.id):
            node = _describe_node(step, {*learned.get(step.id, ()), *step.state()})
        record[step.id] = NodeRecord(node=node, inputs=inputs)
    return record


def _describe_node(step: Step, learned: Collection[str]) -> Description:
    if isinstance(step.node, FunctionNode):
        return _describe_function_node(step)
    return _describe_source(step) if step.is_source else Describer().instance(step.node, learned)


def _describe_function_node(step: Step) -> Description:
    """Describe the function, with the settings that it was given in place of its defaults."""
    code: Any = step.code()
    declaration, describer, given = code[1], Describer(), step.settings()
    keywords = {name: given.pop(name) for name in given.keys() - declaration.parameters.keys()}
    settings = {"window": step.node.window, "form": declaration.form, "keywords": keywords} | given
    described = describer.code(declaration.function)
    described["settings"] |= describer.settings(settings)
    return described


def _describe_source(step: Step) -> Description:
    """Describe the settings that decide what a source's numbers mean. No file is opened."""
    arguments = constructor_arguments(step.node)
    arguments |= arguments.pop("reading", {})
    settings = {name: item for name, item in arguments.items() if name not in _STORAGE_SETTINGS}
    has_frame = isinstance(arguments.get("path_or_frame"), pd.DataFrame)
    if has_frame and (grid := declared_grid(step.node)):
        settings[FRAME_ZONE] = grid.tz
    return Describer().constructed(type(step.node), settings)
