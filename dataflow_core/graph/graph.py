"""A graph's topology: which nodes there are and what feeds each."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

from dataflow_core.errors import (
    DataFlowError,
    NodeError,
    choices,
    describe_error,
    listing,
    plural,
    require_whole_number,
)
from dataflow_core.graph.call import Ports
from dataflow_core.graph.function_node import FunctionNode
from dataflow_core.graph.node import Node, Step
from dataflow_core.graph.source import Source, declared_grid, steps_ahead
from dataflow_core.timeline.edges import need_fixed_edges, with_equal_bars
from dataflow_core.timeline.grid import Grid


@contextmanager
def blame_node(node_id: str, doing: str = "") -> Iterator[None]:
    """Raise any error from inside as a `NodeError` that names the node, with the error as cause.

    `doing` completes "Node 'x' failed ...", as in "to start". A `NodeError` passes unchanged.
    """
    try:
        yield
    except NodeError:
        raise
    except Exception as error:
        failed = f" failed {doing}." if doing else ":"
        raise NodeError(f"Node {node_id!r}{failed} {describe_error(error)}", node_id) from error


class Graph:
    """The steps of a graph, and the streams that connect them. Users hold it through `Dag`.

    A step's inputs must exist before it is added, so there is no cycle.

    Attributes:
        steps: The steps by id, in the order in which they were added: each after its inputs.
        producers: The step that outputs each stream, by the stream's name.
    """

    def __init__(self) -> None:
        self.steps: dict[str, Step] = {}
        self.producers: dict[str, Step] = {}

    def add(self, id: str, node: Node, inputs: Sequence[str], named: Mapping[str, str]) -> None:
        """Add a node that reads these streams, given in order or `named` by the node's ports.

        It raises, and adds nothing, if the id, the node or its inputs do not fit.
        """
        if not isinstance(id, str) or not id.strip():
            raise DataFlowError(f"A node's id is {id!r}, but must be text: dag.add('id', node).")
        self._require_usable_node(id, node)
        with blame_node(id):
            require_whole_number(node.window, "Its window")
            unbound = Step(id, node)
            _require_an_input(unbound, len(inputs) + len(named))
            step = Step(id, node, *_bind_inputs(unbound.ports(), inputs, named))
        self._insert(step)

    def include(self, prefix: str, other: Graph, feeds: Mapping[str, str]) -> None:
        """Copy another graph in, with `prefix/` before its ids.

        `feeds` maps sources of `other` to the streams of this graph that take their place.
        """
        sources = [step.id for step in other.steps.values() if step.is_source]
        for name in feeds:
            if name not in sources:
                raise DataFlowError(
                    f"The graph included as {prefix!r} has no source {name!r}. "
                    f"It has: {choices(name, sources)}"
                )
            self._require_known_ahead(feeds[name], steps_ahead(other.steps[name].node), name)
        # Work on a copy, so that an error leaves this graph as it was.
        extended = self.copy()
        for step in other.steps.values():
            if step.id not in feeds:
                inputs = tuple(feeds.get(name, f"{prefix}/{name}") for name in step.inputs)
                # Each copy learns on its own.
                node = copy.deepcopy(step.node) if step.needs_fit else step.node
                included = Step(f"{prefix}/{step.id}", node, inputs, step.input_names)
                with blame_node(included.id):
                    # An unpickled graph has not been through the checks of `add`.
                    _require_an_input(included, len(inputs))
                extended._insert(included)  # noqa: SLF001
        self.steps, self.producers = extended.steps, extended.producers

    def copy(self, nodes: Mapping[str, Node] | None = None) -> Graph:
        """Return a graph of the same shape and nodes, but for those that `nodes` replaces by id."""
        graph = Graph()
        for step in self.steps.values():
            graph._insert_unchecked(replace(step, node=(nodes or {}).get(step.id, step.node)))
        return graph

    def copy_for_fitting(self) -> Graph:
        """Return a copy with its own stateful nodes, so that fitting it leaves this one alone."""
        return self.copy({step.id: copy.deepcopy(step.node) for step in self.stateful_steps()})

    def subgraph(self, steps: Iterable[Step]) -> Graph:
        """Return a graph of only these steps, which must include all that feed them."""
        part = Graph()
        for step in steps:
            part._insert_unchecked(step)
        return part

    def cut_at(self, sources: Mapping[str, Source]) -> Graph:
        """Return a copy in which each of these sources replaces the stream that has its name.

        The step that gave such a stream is dropped, with any other outputs. The steps above stay.
        """
        graph = Graph()
        for step in self.steps.values():
            replaced = [
                Step(name, sources[name], (), ()) for name in step.streams if name in sources
            ]
            for new_step in replaced or [step]:
                graph._insert_unchecked(new_step)
        return graph

    def _require_known_ahead(self, stream: str, steps: int, source: str) -> None:
        """Raise if a stream that is to replace a source with `ahead=` is not known so far ahead."""
        if not steps or stream not in self.producers:
            return
        if all(steps_ahead(step.node) < steps for step in self.upstream([stream])):
            raise DataFlowError(
                f"{source!r} has ahead={steps}, but {stream!r}, which takes its place, is not "
                f"known so far ahead. Give the source of {stream!r} ahead={steps} or more."
            )

    def _require_usable_node(self, id: str, node: object) -> None:
        """Raise unless `node` is a node, and not a stateful one that is in the graph already."""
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
            if step.node is node and step.needs_fit:
                raise DataFlowError(
                    f"Node {id!r} is the same object as {step.id!r}, so fitting one would "
                    "overwrite the other. Build a second one."
                )

    def _insert(self, step: Step) -> None:
        """Add a step, after checking its id, its inputs and their grids."""
        for name in (step.id, *step.streams):
            if name in self.steps or name in self.producers:
                raise DataFlowError(f"The graph already has a node {name!r}. Choose another id.")
        for name in step.inputs:
            self._require_readable_input(step, name)
        if len(step.inputs) > 1 and not step.changes_grid:
            grids = self.declared_grids(step.inputs)
            if known := [grid for name in step.inputs if (grid := grids[name])]:
                with blame_node(step.id):
                    _declared_output(step, known)
        self._insert_unchecked(step)

    def _insert_unchecked(self, step: Step) -> None:
        self.steps[step.id] = step
        self.producers.update(dict.fromkeys(step.streams, step))

    def _require_readable_input(self, step: Step, name: str) -> None:
        """Raise unless `name` is a stream of this graph that the step may read."""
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
        """Return the grids of these streams and all that feed them, as known before a run.

        A grid is None if it depends on data that is not there yet.
        """
        grids: dict[str, Grid | None] = {}
        for step in self.upstream(streams):
            known = [grid for name in step.inputs if (grid := grids[name])]
            with blame_node(step.id):
                if isinstance(step.node, Source):
                    grid = declared_grid(step.node)
                else:
                    grid = _declared_output(step, known) if len(known) == len(step.inputs) else None
            grids.update(dict.fromkeys(step.streams, grid))
        return grids

    def upstream(self, streams: Iterable[str]) -> list[Step]:
        """Return the steps that these streams need, their own included, each after its inputs."""
        needed = {self.producers[name].id for name in streams}
        for step in reversed(self.steps.values()):
            if step.id in needed:
                needed.update(self.producers[name].id for name in step.inputs)
        return [step for step in self.steps.values() if step.id in needed]

    def final_streams(self, sinks: bool = False) -> list[str]:
        """Return the streams that nothing reads, or raise if the graph is empty.

        Without `sinks`, sinks are ignored, so that a stream which only they read is final.
        """
        if not self.steps:
            raise DataFlowError("The graph is empty. Begin with dag.add('id', Table(...)).")
        steps = [step for step in self.steps.values() if sinks or not step.is_sink]
        read = {name for step in steps for name in step.inputs}
        return [name for step in steps for name in step.streams if name not in read]

    def streams_named(self, names: str | Iterable[str]) -> list[str]:
        """Return the streams that a user's names mean. A node's id means all of its outputs."""
        streams: list[str] = []
        if isinstance(names, str):
            names = [names]
        for name in names:
            if name not in self.steps and name not in self.producers:
                raise DataFlowError(
                    f"The graph has no node {name!r}. It has: {choices(name, self.producers)}"
                )
            streams += self.steps[name].streams if name in self.steps else [name]
        if not streams:
            raise DataFlowError("outputs is empty. Name a node, or leave it out.")
        return list(dict.fromkeys(streams))

    def stateful_steps(self) -> list[Step]:
        """Return the steps whose nodes must be fitted, each after its inputs."""
        return [step for step in self.steps.values() if step.needs_fit]


def _declared_output(step: Step, grids: Sequence[Grid]) -> Grid:
    """Return a step's grid, with the fixed edges that `Plan.open` gives inputs that need them."""
    if not step.changes_grid and need_fixed_edges(grids):
        grids = [with_equal_bars(grid) for grid in grids]
    return step.output_grid(grids)


def _require_an_input(step: Step, given: int) -> None:
    """Raise if a node that is not a source takes no input, or is given none.

    A node gets its grid and its bars from its inputs, so it cannot run without one.
    """
    if step.is_source:
        return
    ports = step.ports()
    if ports.names or ports.more or ports.more_by_name:
        if given:
            return
        problem = "It was given 0 inputs"
        repair = f"It takes: {_describe_ports(ports)}. Name them after the node"
    else:
        problem = "It takes no input"
        if isinstance(step.node, FunctionNode):
            repair = (
                f"Give {step.title}() a parameter that has no default and is not given as a setting"
            )
        else:
            repair = "Give its predict a positional parameter, as in `def predict(self, x)`"
        repair += ", and name the input after the node"
    raise DataFlowError(
        f"{problem}, but a node needs at least one input frame. {repair}: "
        "dag.add(id, node, 'input'). Data comes into a graph through a source such as Table."
    )


def _describe_ports(ports: Ports) -> str:
    more = ["one or more frames"] if ports.more else []
    return listing([*ports.names, *more, *(f"{name}=" for name in ports.keywords)])


def _bind_inputs(
    ports: Ports, inputs: Sequence[str], named: Mapping[str, str]
) -> tuple[tuple[str, ...], tuple[str | None, ...]]:
    """Match the given streams to a node's ports, or raise if they do not match.

    Return the streams in the order of the ports, and the keyword of each, or None if it had none.
    """
    for stream in (*inputs, *named.values()):
        if not isinstance(stream, str):
            raise DataFlowError(f"Its input is a {type(stream).__name__}. Give a node's id.")
    unfilled = ports.names[len(inputs) :]
    extra = [name for name in named if name not in unfilled]
    unknown = [name for name in extra if name not in ports.keywords]
    if unknown and not ports.more_by_name:
        raise DataFlowError(
            f"It has no open input {unknown[0]!r}. Its inputs are: "
            f"{choices(unknown[0], [*ports.names, *ports.keywords])}"
        )
    order = [name for name in unfilled if name in named]
    count = len(inputs) + len(order)
    too_many = count > len(ports.names) and not ports.more
    too_few = count < ports.required or tuple(order) != unfilled[: len(order)]
    if too_many or too_few:
        raise DataFlowError(
            f"It was given {plural(count, 'input')}, but takes: {_describe_ports(ports)}. "
            "Name them after the node: dag.add(id, node, 'input')."
        )
    order += extra
    return (*inputs, *(named[name] for name in order)), (*[None] * len(inputs), *order)
