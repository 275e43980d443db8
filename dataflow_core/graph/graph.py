"""A graph's topology: which nodes there are and what feeds each."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from dataflow_core.errors import DataFlowError, NodeError, choices, listing, whole_number
from dataflow_core.graph.call import Ports
from dataflow_core.graph.node import Node, Step
from dataflow_core.graph.source import Source, declared_grid
from dataflow_core.timeline.grid import Grid


@contextmanager
def blame_node(node_id: str, doing: str = "") -> Iterator[None]:
    """Name the node in any error raised inside, and keep the error as the cause."""
    try:
        yield
    except NodeError:
        raise
    except Exception as error:
        ours = isinstance(error, DataFlowError)
        reason = str(error) if ours else f"{type(error).__name__}: {error}"
        failed = f" failed {doing}." if doing else ":"
        raise NodeError(f"Node {node_id!r}{failed} {reason}", node_id) from error


class Graph:
    """Nodes in the order they were added. Inputs must exist already, so there is no cycle."""

    def __init__(self) -> None:
        self.steps: dict[str, Step] = {}
        self.producers: dict[str, Step] = {}

    def add(self, id: str, node: Node, inputs: Sequence[str], named: Mapping[str, str]) -> None:
        if not isinstance(id, str) or not id.strip():
            raise DataFlowError(f"A node's id is {id!r}, but must be text: dag.add('id', node).")
        self._refuse_unusable(id, node)
        with blame_node(id):
            whole_number(node.window, "Its window")
            step = Step(id, node, *_bind(Step(id, node).ports(), inputs, named))
        self._insert(step)

    def include(self, prefix: str, other: Graph, feeds: Mapping[str, str]) -> None:
        """Copy another graph in under `prefix/`, with `feeds` in the place of its sources."""
        sources = [step.id for step in other.steps.values() if step.is_source]
        for name in feeds:
            if name not in sources:
                raise DataFlowError(
                    f"The graph included as {prefix!r} has no source {name!r}. "
                    f"It has: {choices(name, sources)}"
                )
        grown = self.copy()
        for step in other.steps.values():
            if step.id not in feeds:
                inputs = tuple(feeds.get(name, f"{prefix}/{name}") for name in step.inputs)
                # Each copy learns on its own.
                node = copy.deepcopy(step.node) if step.is_stateful else step.node
                grown._insert(Step(f"{prefix}/{step.id}", node, inputs, step.input_names))
        self.steps, self.producers = grown.steps, grown.producers

    def copy(self, nodes: Mapping[str, Node] | None = None) -> Graph:
        """The same topology, with some nodes replaced."""
        twin = Graph()
        for step in self.steps.values():
            twin._place(replace(step, node=(nodes or {}).get(step.id, step.node)))
        return twin

    def copy_for_fitting(self) -> Graph:
        """A copy that can be fitted without changing this one."""
        return self.copy({step.id: copy.deepcopy(step.node) for step in self.stateful_steps()})

    def subgraph(self, steps: Iterable[Step]) -> Graph:
        part = Graph()
        for step in steps:
            part._place(step)
        return part

    def cut_at(self, sources: Mapping[str, Source]) -> Graph:
        """The graph with these sources in the place of the streams with their names."""
        twin = Graph()
        for step in self.steps.values():
            replaced = [
                Step(name, sources[name], (), ()) for name in step.streams if name in sources
            ]
            for one in replaced or [step]:
                twin._place(one)
        return twin

    def _refuse_unusable(self, id: str, node: object) -> None:
        if not isinstance(node, Node):
            if isinstance(node, type) or hasattr(node, "__wrapped__"):
                advice = f"Call it: {getattr(node, '__name__', 'node')}(...)."
            elif hasattr(node, "fit"):
                advice = "Wrap an estimator in nodes.Model or nodes.Transform."
            elif callable(node):
                advice = "Decorate the function with @node, and call it."
            else:
                advice = "Wrap data in Table(...)."
            raise DataFlowError(f"Node {id!r} is a {type(node).__name__}, not a node. {advice}")
        for step in self.steps.values():
            if step.node is node and step.is_stateful:
                raise DataFlowError(
                    f"Node {id!r} is the same object as {step.id!r}, so fitting one would "
                    "overwrite the other. Build a second one."
                )

    def _insert(self, step: Step) -> None:
        for name in (step.id, *step.streams):
            if name in self.steps or name in self.producers:
                raise DataFlowError(f"The graph already has a node {name!r}. Choose another id.")
        for name in step.inputs:
            self._refuse_bad_input(step, name)
        if len(step.inputs) > 1 and not step.changes_grid:
            grids = self.declared_grids(step.inputs)
            if known := [grid for name in step.inputs if (grid := grids[name])]:
                with blame_node(step.id):
                    step.output_grid(known)
        self._place(step)

    def _place(self, step: Step) -> None:
        self.steps[step.id] = step
        self.producers.update(dict.fromkeys(step.streams, step))

    def _refuse_bad_input(self, step: Step, name: str) -> None:
        reads = f"Node {step.id!r} reads {name!r}"
        if name == step.id or name in step.streams:
            raise DataFlowError(f"{reads}, its own output. A graph cannot have a cycle.")
        if name in self.steps and name not in self.producers:
            ports = listing(self.steps[name].streams)
            raise DataFlowError(f"{reads}, which has several outputs. Name one of: {ports}.")
        if name not in self.producers:
            raise DataFlowError(
                f"{reads}, which is not in the graph. Add a node after its inputs; "
                f"so far there are: {choices(name, self.producers)}"
            )
        if self.producers[name].is_sink:
            raise DataFlowError(f"{reads}, which is a sink and has no output. Read its input.")

    def declared_grids(self, streams: Iterable[str]) -> dict[str, Grid | None]:
        """The grids of these streams and those above, where they can be told before a run."""
        grids: dict[str, Grid | None] = {}
        for step in self.upstream(streams):
            known = [grid for name in step.inputs if (grid := grids[name])]
            with blame_node(step.id):
                if isinstance(step.node, Source):
                    grid = declared_grid(step.node)
                else:
                    grid = step.output_grid(known) if len(known) == len(step.inputs) else None
            grids.update(dict.fromkeys(step.streams, grid))
        return grids

    def upstream(self, streams: Iterable[str]) -> list[Step]:
        """The steps that these streams need, their own included, inputs first."""
        needed = {self.producers[name].id for name in streams}
        for step in reversed(self.steps.values()):
            if step.id in needed:
                needed.update(self.producers[name].id for name in step.inputs)
        return [step for step in self.steps.values() if step.id in needed]

    def final_streams(self, sinks: bool = False) -> list[str]:
        """The streams that nothing reads. Without `sinks`, it is as if there were none."""
        if not self.steps:
            raise DataFlowError("The graph is empty. Begin with dag.add('id', Table(...)).")
        steps = [step for step in self.steps.values() if sinks or not step.is_sink]
        read = {name for step in steps for name in step.inputs}
        return [name for step in steps for name in step.streams if name not in read]

    def streams_named(self, names: str | Iterable[str]) -> list[str]:
        """The streams that users mean by node ids or stream names."""
        streams: list[str] = []
        for name in [names] if isinstance(names, str) else names:
            if name not in self.steps and name not in self.producers:
                raise DataFlowError(
                    f"The graph has no node {name!r}. It has: {choices(name, self.producers)}"
                )
            streams += self.steps[name].streams if name in self.steps else [name]
        if not streams:
            raise DataFlowError("outputs is empty. Name a node, or leave it out.")
        return list(dict.fromkeys(streams))

    def stateful_steps(self) -> list[Step]:
        return [step for step in self.steps.values() if step.is_stateful]


def _bind(
    ports: Ports, inputs: Sequence[str], named: Mapping[str, str]
) -> tuple[tuple[str, ...], tuple[str | None, ...]]:
    """The streams in the order of the node's ports, and the name that each was given."""
    for stream in (*inputs, *named.values()):
        if not isinstance(stream, str):
            raise DataFlowError(f"Its input is a {type(stream).__name__}. Give a node's id.")
    unfilled = ports.names[len(inputs) :]
    extra = [name for name in named if name not in unfilled]
    if extra and not ports.more_by_name:
        raise DataFlowError(
            f"It has no open input {extra[0]!r}. Its inputs are: {choices(extra[0], ports.names)}"
        )
    order = [name for name in unfilled if name in named]
    count = len(inputs) + len(order)
    too_many = count > len(ports.names) and not ports.more
    too_few = count < ports.required or tuple(order) != unfilled[: len(order)]
    if too_many or too_few or (ports.more and not count + len(extra)):
        wanted = listing([*ports.names, *["one or more frames"] * ports.more])
        raise DataFlowError(
            f"It was given {count} input{'s' * (count != 1)}, but takes: {wanted}. "
            "Name them after the node: dag.add(id, node, 'input')."
        )
    order += extra
    return (*inputs, *(named[name] for name in order)), (*[None] * len(inputs), *order)
